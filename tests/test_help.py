"""`help()` is enough: every public name documents what it takes and gives, with real types."""

import dataclasses
import importlib
import inspect
import typing

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate
from test_layout import PUBLIC

NAMES = {
    f"ett_gym{suffix}.{name}": value
    for suffix in (*PUBLIC, ".envs.contention_v0")
    for name in importlib.import_module(f"ett_gym{suffix}").__all__
    if inspect.isfunction(value := getattr(importlib.import_module(f"ett_gym{suffix}"), name))
    or inspect.isclass(value)
}
NO_DOCSTRING, MISSING, UNKNOWN, NO_RETURNS = "GL08", "PR01", "PR02", "RT01"


@pytest.mark.parametrize("path", NAMES)
def test_the_docstring_is_complete(path):
    value, errors = NAMES[path], dict(validate(path)["errors"])
    sections = NumpyDocString(value.__doc__)
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    fields = getattr(value, "_fields", [field.name for field in fields])
    if inspect.isclass(value) and issubclass(value, Exception) and "__init__" not in vars(value):
        assert value.__doc__
    elif fields and not sections["Parameters"]:  # A result, which users read and do not build.
        assert [each.name for each in sections["Attributes"]] == list(fields)
    elif not getattr(value, "_is_protocol", False):
        assert not errors.keys() & {NO_DOCSTRING, MISSING, UNKNOWN, NO_RETURNS}, errors


@pytest.mark.parametrize("path", [path for path in NAMES if not path.endswith(".Policy")])
def test_no_named_parameter_or_result_is_any(path):
    members = inspect.getmembers(NAMES[path], inspect.isroutine)
    for name, function in [("", NAMES[path]), *members]:
        is_public = name == "__init__" or not name.startswith("_")
        if is_public and inspect.isfunction(function) and function.__module__.startswith("ett_gym"):
            signature = inspect.signature(function)
            named = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
            types = [signature.return_annotation, *(p.annotation for p in named)]
            assert typing.Any not in types
            assert "Any" not in types
            assert len(str(signature)) <= 800, name  # Ten lines of help().


@pytest.mark.parametrize("path", NAMES)
def test_every_argument_and_attribute_is_explained(path):
    sections = NumpyDocString(NAMES[path].__doc__)
    for entry in (*sections["Parameters"], *sections["Attributes"]):
        assert entry.desc and not entry.desc[0].startswith("Of "), entry.name


@pytest.mark.parametrize(
    "path",
    [
        *(
            f"evaluation.{name}"
            for name in ("evaluate", "calibrate", "shield", "benchmark", "compare")
        ),
        *("evaluation.frontier", "evaluation.tune", "evaluation.sweep", "training.train"),
        *("analysis.check", "analysis.suggest", "loop.rollout", "wrappers.trade_off"),
    ],
)
def test_a_main_function_has_an_example_and_points_to_others(path):
    sections = NumpyDocString(NAMES[f"ett_gym.{path}"].__doc__)
    assert sections["Examples"] and sections["See Also"]
