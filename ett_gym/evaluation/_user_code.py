"""A user's learner or policy: from its name to the object, and on to a worker as it is now."""

import contextlib
import functools
import inspect
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

from ett_gym._agents import is_policy
from ett_gym._workers import identity, payloads, projects
from ett_gym.evaluation._digest_0_4 import old_digest
from ett_gym.policies import PolicyLike

Learn: TypeAlias = Callable[..., PolicyLike | Iterator[tuple[int, PolicyLike]]]
"""``learn(problem, steps, seed)``."""

_REFERENCE = re.compile(r"(.+\.py|[^\W\d][\w.]*):([^\W\d][\w.]*)")


def names_code(text: str) -> bool:
    return bool(_REFERENCE.fullmatch(text)) and not text.endswith(".npz")


def imported(reference: str, folder: Path = Path()) -> Any:
    """What ``module:name`` or ``file.py:name`` names. This runs that file, and runs it again
    if it, or a file beside it that it imports, has been edited since."""
    if not (found := _REFERENCE.fullmatch(reference)):
        raise ValueError(f"code is named as module:name or file.py:name; got {reference!r}")
    source, name = found.groups()
    beside = folder / f"{source}.py"
    path = folder / source if source.endswith(".py") else beside if beside.is_file() else None
    try:
        file = None if path is None else str(path.resolve(strict=True))
        home = os.path.abspath(folder) if file is None else os.path.dirname(file)
        module, project = projects.loaded(home, source, file)
        with project:
            value = functools.reduce(getattr, name.split("."), module)
    except Exception as error:  # Importing runs the user's code.
        raise ValueError(f"cannot import {reference!r}: {error!r}") from None
    projects.adopt(value, project)
    return value


def imported_policy(reference: str, folder: Path) -> PolicyLike:
    """A class stands for its instance, if that needs no arguments."""
    if not isinstance(found := imported(reference, folder), type):
        return found
    try:
        with projects.within(projects.owner_of(found)):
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

    payload: payloads.Payload
    given: identity.Digests
    """Of the object itself."""
    old_digest: str | None
    calibrate: bool

    @classmethod
    def of(cls, label: str, value: object, calibrate: bool = False) -> Self:
        try:
            payload = payloads.Payload.of(value)
        except payloads.OutdatedModule:
            raise
        except Exception as error:
            raise ValueError(
                f"{label!r} uses something that cannot be sent to a worker ({error}). Make that "
                "inside the function that uses it"
            ) from None
        with projects.within(projects.owner_of(value)):
            return cls(payload, identity.of_the_object(value), old_digest(value), calibrate)

    @property
    def digest(self) -> str:
        """What a study has in place of a file's digest. Each run has a record of its own."""
        return "code"
