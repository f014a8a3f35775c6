"""From the name of a user's learner or policy to the object."""

import contextlib
import functools
import inspect
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple, TypeAlias

from ett_gym._agents import is_policy
from ett_gym._support import origins
from ett_gym._workers import projects
from ett_gym.policies import PolicyLike

Learn: TypeAlias = Callable[..., PolicyLike | Iterator[tuple[int, PolicyLike]]]
"""``learn(problem, steps, seed)``."""

_REFERENCE = re.compile(r"(.+\.py|[^\W\d][\w.]*):([^\W\d][\w.]*)")


def names_code(text: str) -> bool:
    return bool(_REFERENCE.fullmatch(text)) and not text.endswith(".npz")


class Imported(NamedTuple):
    value: Any
    module: ModuleType
    project: projects.Project


def _import(reference: str, folder: Path) -> Imported:
    found = _REFERENCE.fullmatch(reference)
    if not found:
        raise ValueError(f"code is named as module:name or file.py:name; got {reference!r}")
    source, name = found.groups()
    names_a_file = source.endswith(".py")
    path = folder / (source if names_a_file else f"{source}.py")
    try:
        if names_a_file or path.is_file():
            file = str(path.resolve(strict=True))
            module, project = projects.loaded(os.path.dirname(file), source, file)
        else:
            module, project = projects.loaded(os.path.abspath(folder), source, None)
        with project:
            value = functools.reduce(getattr, name.split("."), module)
    except (Exception, SystemExit) as error:  # Importing runs the user's code.
        raise ValueError(f"cannot import {reference!r}: {error!r}") from None
    origins.note(value, project)
    return Imported(value, module, project)


def imported(reference: str, folder: Path = Path()) -> Any:
    """What ``module:name`` or ``file.py:name`` names. This runs that file, and runs it again
    if it, or a file beside it that it imports, has been edited since."""
    return _import(reference, folder).value


def _as_a_policy(reference: str, found: Imported) -> PolicyLike:
    """A class stands for its instance, if that needs no arguments."""
    if not isinstance(found.value, type):
        return found.value
    try:
        with found.project:
            return found.value()
    except TypeError as error:
        raise ValueError(
            f"{reference!r} is a class that needs arguments ({error}). Name an instance of it"
        ) from None


def imported_policy(reference: str, folder: Path) -> PolicyLike:
    return _as_a_policy(reference, _import(reference, folder))


def _why_it_cannot_take(function: Callable[..., object], *arguments: str) -> str | None:
    with contextlib.suppress(ValueError):  # Compiled code may not show its parameters.
        try:
            inspect.signature(function).bind(*arguments)
        except TypeError as error:
            return str(error)
    return None


def why_no_learner(value: object) -> str | None:
    if not callable(value) or isinstance(value, type) or is_policy(value):
        return "it is no such function"
    return _why_it_cannot_take(value, "problem", "steps", "seed")


class CodeName(NamedTuple):
    """``module:name`` or ``file.py:name``, which has not been imported."""

    reference: str
    folder: Path = Path()
    role: Literal["policy", "learner", "either"] = "policy"
    """With "either", a function that could take an observation alone is a policy."""

    def load(self) -> Imported:
        found = _import(self.reference, self.folder)
        return found._replace(value=_as_a_policy(self.reference, found))

    def is_a_learner(self, value: Any) -> bool:
        if self.role == "policy" or why_no_learner(value) is not None:
            return False
        return self.role == "learner" or _why_it_cannot_take(value, "observation") is not None
