"""What the user's modules, classes and functions hold, and where those are defined."""

import argparse
import contextlib
import dataclasses
import functools
import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, TypeAlias

from ett_gym._workers import sources

Place: TypeAlias = tuple[str, ...]
"""A module's name, and the attributes or keys that lead from it to a value."""

CACHED = type(functools.cache(int))
WITH_SETTINGS = ("ett_gym.training",)
"""Those of our own modules that have public settings."""
_DEFAULTS = "__defaults__", "__kwdefaults__"


def is_importable(value: Any) -> bool:
    """Whether its name, in another process, gives this function or class."""
    found: object = sys.modules.get(getattr(value, "__module__", None) or "__main__")
    if found is sys.modules.get("__main__") or is_half_imported(found):
        return False
    for name in getattr(value, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is value


def is_half_imported(module: object) -> bool:
    """Its own top-level code has called us, and would do so again in a worker."""
    return getattr(getattr(module, "__spec__", None), "_initializing", False)


def importable_modules() -> dict[str, ModuleType]:
    return {n: m for n, m in sources.own_modules().items() if not is_half_imported(m)}


def closure_of(function: FunctionType) -> dict[int, object]:
    """By place, without the cells that are still empty."""
    found = {}
    for place, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):
            found[place] = cell.cell_contents
    return found


def home_of(function: FunctionType) -> ModuleType | None:
    """The importable module of the user's whose globals it uses, if there is one."""
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    is_home = sources.own_file(module) and vars(module) is function.__globals__
    is_script = module is sys.modules.get("__main__")
    return module if is_home and not is_script and not is_half_imported(module) else None


def is_setting(module: ModuleType, name: str) -> bool:
    """Of our own modules, only the public settings count."""
    return name.endswith("_SETTINGS") and name in vars(module).get("__all__", ())


def held_by(holder: Any) -> dict[Any, Any]:
    if type(holder) is FunctionType:
        return vars(holder) | {name: getattr(holder, name) for name in _DEFAULTS}
    return dict(holder if type(holder) is dict else getattr(holder, "__dict__", {}))


def is_defined_at(value: object, place: Place) -> bool:
    if type(value) is not FunctionType and not issubclass(type(value), type):
        return False
    return (value.__module__, *value.__qualname__.split(".")) == place  # type: ignore[attr-defined]


def is_a_record(value: object) -> bool:
    """Whether it is no more than its named fields, as settings usually are."""
    kind = type(value)
    return dataclasses.is_dataclass(kind) or issubclass(kind, argparse.Namespace | SimpleNamespace)


def places_in(holder: object, place: Place) -> Iterator[tuple[Place, Any]]:
    """A module's values, and those of the classes and functions that it defines."""
    is_ours = isinstance(holder, ModuleType) and not sources.own_file(holder)
    for name, value in held_by(holder).items():
        is_special = str(name).startswith("__") and str(name).endswith("__")
        if not isinstance(name, str) or (is_special and name not in _DEFAULTS):
            continue
        if not is_ours or is_setting(holder, name):  # type: ignore[arg-type]
            yield (*place, name), value
            if is_defined_at(value, (*place, name)):
                yield from places_in(value, (*place, name))
