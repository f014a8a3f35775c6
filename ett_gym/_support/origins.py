"""What must surround a call of a user's object, by where that object came from.

Whoever turns a name such as ``v2/mine.py:rule`` into an object notes a context here, within which
that file's imports work. Whoever calls the object enters it, and need know no more.
"""

import contextlib
import functools
import weakref
from types import FunctionType, MethodType
from typing import TypeAlias

Origin: TypeAlias = contextlib.AbstractContextManager[None]

_OF_OBJECTS: dict[int, Origin] = {}
"""By the object's id."""


def note(value: object, origin: Origin) -> None:
    """For one object, whoever wrote its code."""
    with contextlib.suppress(TypeError):  # Not every object can tell when its id is free again.
        weakref.finalize(value, _OF_OBJECTS.pop, id(value), None)
        _OF_OBJECTS[id(value)] = origin


def origin_of(value: object) -> Origin | None:
    """That of the object itself, or else of the module that has its code.

    Such a module's loader has the attribute ``origin_of_its_code``.
    """
    if id(value) in _OF_OBJECTS:
        return _OF_OBJECTS[id(value)]
    if type(value) is FunctionType:
        return getattr(value.__globals__.get("__loader__"), "origin_of_its_code", None)
    if type(value) is MethodType:
        return origin_of(value.__self__)
    if type(value) is functools.partial:
        return origin_of(value.func)
    if not _OF_OBJECTS:
        return None
    own_class = value if isinstance(value, type) else type(value)
    for kind in own_class.__mro__:
        for part in vars(kind).values():
            if type(part) is FunctionType and (origin := origin_of(part)):
                return origin
    return None


def around(value: object) -> Origin:
    """The context in which to call it."""
    return origin_of(value) or contextlib.nullcontext()


class Link:
    """Gives :func:`around` for one object, quickly. A copy in another process finds its own."""

    def __init__(self, value: object) -> None:
        self._value, self._origin = value, around(value)

    def __call__(self) -> Origin:
        return self._origin

    def __getstate__(self) -> tuple[object]:
        return (self._value,)

    def __setstate__(self, state: tuple[object]) -> None:
        self._value, self._origin = state[0], around(state[0])
