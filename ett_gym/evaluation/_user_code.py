"""A user's learner or policy: from its name to the object, and on to a worker as it is now."""

import contextlib
import hashlib
import importlib
import importlib.util
import inspect
import json
import os
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeAlias

from ett_gym._agents import is_policy
from ett_gym._support import identity, parcels, sources
from ett_gym.evaluation._digest_0_4 import old_digest
from ett_gym.policies import PolicyLike

Learn: TypeAlias = Callable[..., PolicyLike | Iterator[tuple[int, PolicyLike]]]
"""``learn(problem, steps, seed)``."""

_REFERENCE = re.compile(r"(.+\.py|[^\W\d][\w.]*):([^\W\d][\w.]*)")


def names_code(text: str) -> bool:
    return bool(_REFERENCE.fullmatch(text)) and not text.endswith(".npz")


def _module_of_file(path: Path) -> ModuleType:
    """Two folders may have files of the same names, and each must get its own."""
    path = path.resolve(strict=True)
    if module := sources.own_modules().get(str(path)):
        return module
    for name, other in list(sys.modules.items()):
        file = sources.own_file(getattr(other, "__dict__", {}))
        own = path.parent / name.split(".")[0]
        is_shadowed = own.with_suffix(".py").is_file() or (own / "__init__.py").is_file()
        if file and is_shadowed and not Path(file).is_relative_to(path.parent):
            del sys.modules[name]
    name = path.stem
    if name in sys.modules or name in sys.stdlib_module_names or not name.isidentifier():
        name = re.sub(r"\W", "_", f"{name}_of_the_user")
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        # From the text, as a cached compilation misses an edit within the same second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module


def imported(reference: str, folder: Path = Path()) -> Any:
    """What ``module:name`` or ``file.py:name`` names. This runs that file."""
    if not (found := _REFERENCE.fullmatch(reference)):
        raise ValueError(f"code is named as module:name or file.py:name; got {reference!r}")
    source, name = found.groups()
    beside = folder / f"{source}.py"
    path = folder / source if source.endswith(".py") else beside if beside.is_file() else None
    first = os.path.abspath(folder if path is None else path.parent)
    sys.path[:] = [first, *(each for each in sys.path if each != first)]
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(source) if path is None else _module_of_file(path)
        return pkgutil.resolve_name(f"{module.__name__}:{name}")
    except Exception as error:  # Importing runs the user's code.
        raise ValueError(f"cannot import {reference!r}: {error!r}") from None


def imported_policy(reference: str, folder: Path) -> PolicyLike:
    """A class stands for its instance, if that needs no arguments."""
    if not isinstance(found := imported(reference, folder), type):
        return found
    try:
        return found()
    except TypeError as error:
        raise ValueError(
            f"{reference!r} is a class that needs arguments ({error}). Name an instance of it"
        ) from None


def why_no_learner(value: object) -> str | None:
    if not callable(value) or isinstance(value, type) or is_policy(value):
        return "it is no such function"
    with contextlib.suppress(ValueError):  # Compiled code may not show its parameters.
        try:
            inspect.signature(value).bind("problem", "steps", "seed")
        except TypeError as error:
            return str(error)
    return None


class Packed(NamedTuple):
    """A learner or a policy, as it was when a study began."""

    parcel: parcels.Parcel
    record: identity.Record
    old_digest: str | None
    calibrate: bool

    @classmethod
    def of(cls, label: str, value: object, calibrate: bool = False) -> Self:
        try:
            parcel = parcels.Parcel.of(value)
        except Exception as error:
            raise ValueError(
                f"{label!r} uses something that cannot be sent to a worker ({error}). Make that "
                "inside the function that uses it"
            ) from None
        return cls(parcel, identity.record_of(value, parcel.files), old_digest(value), calibrate)

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.record, sort_keys=True).encode()).hexdigest()
