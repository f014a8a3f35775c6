"""How release 0.4.0 told a changed learner. It only checks the folders that release began.

It misses many changes, and must stay as it is.
"""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import numbers
import os
import textwrap
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

import numpy as np


def _source(value: Any) -> str:
    """Without comments and layout. Where there is no source, the compiled code stands in."""
    with contextlib.suppress(OSError, TypeError, SyntaxError):
        if getattr(value, "__name__", "") != "<lambda>":  # Its line may hold anything else.
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(value))))
    return "".join(code.co_code.hex() + repr(_constants(code)) for code in _codes(value.__code__))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _constants(code: CodeType) -> list[object]:
    plain = (each for each in code.co_consts if not isinstance(each, CodeType))
    return [
        *code.co_names,
        *(sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in plain),
    ]


def _described(value: Any, home: str, seen: dict[int, object]) -> Iterator[str]:
    """The text of a value, and of all that it uses from the module ``home``."""
    if value is None or isinstance(value, str | bytes | numbers.Number | os.PathLike | range):
        yield repr(value)
        return
    if id(value) in seen:
        return
    seen[id(value)] = value  # Kept, so that no later value gets its id.
    parts: list[object] = []
    if isinstance(value, np.ndarray):
        parts = [value.tolist()]
    elif isinstance(value, set | frozenset):
        parts = [*sorted(map(repr, value))]
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, Mapping):
        parts = [part for pair in value.items() for part in pair]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif inspect.ismethod(value):
        parts = [value.__func__, value.__self__]
    elif inspect.ismodule(value) or inspect.isclass(value) or inspect.isroutine(value):
        yield getattr(value, "__qualname__", value.__name__)
        if getattr(value, "__module__", None) == home:
            parts = _definition(value)
    else:
        parts = [type(value)]
        if type(value).__module__ == home or dataclasses.is_dataclass(value):
            parts.append(getattr(value, "__dict__", None))
    for part in parts:
        yield from _described(part, home, seen)


def _definition(value: Any) -> list[object]:
    if inspect.isclass(value):
        members = {
            name: part for name, part in vars(value).items() if callable(part) or name[0] != "_"
        }
        return [members, value.__bases__]
    if not inspect.isfunction(value):
        return []
    names = sorted({name for code in _codes(value.__code__) for name in code.co_names})
    used = [value.__globals__[name] for name in names if name in value.__globals__]
    enclosed = inspect.getclosurevars(value).nonlocals
    return [_source(value), value.__defaults__, value.__kwdefaults__, used, enclosed]


def _home(learn: Any) -> str:
    while isinstance(learn, functools.partial):
        learn = learn.func
    return learn.__module__


def old_digest(learn: object) -> str | None:
    """None for a learner that it cannot describe."""
    with contextlib.suppress(Exception):
        return hashlib.sha256("\n".join(_described(learn, _home(learn), {})).encode()).hexdigest()
    return None
