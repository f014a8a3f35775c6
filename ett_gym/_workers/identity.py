"""Digests of the plain values that a user's code works with, to tell whether stored runs are its.

Plain values are numbers, text, paths and arrays, and lists, mappings, dataclasses and namespaces
of those. A function or a class counts by its name, and any other object by its type alone.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import numbers
import os
from collections.abc import Mapping, MutableSequence
from types import FunctionType, MethodType, ModuleType
from typing import Any, TypeAlias

import numpy as np

from ett_gym._workers import definitions, sources

Digests: TypeAlias = dict[str, str]
"""By the name that the user knows each value by."""

_PLAIN = type(None), numbers.Number, str, bytes, range, os.PathLike, np.bool_, enum.Enum
_ITSELF = "what was given"
ITEMS = " (its items)"
"""Ends the name of a second digest, of the collections in a value that are no dicts or lists. Runs
that 0.6.0 stored have only the first."""


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()


def _name_of(value: Any) -> str:
    """A library may move a class between its own modules."""
    return f"{str(value.__module__).partition('.')[0]}:{value.__qualname__}"


def _fields(value: object) -> dict[str, object]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    return dict(getattr(value, "__dict__", {}))


def _items_of(value: object) -> list[object] | None:
    """Of a collection such as Hydra's configuration, or None for anything else."""
    if value is os.environ or not isinstance(value, Mapping | MutableSequence):
        return None
    found: list[object] = []
    with contextlib.suppress(Exception):  # Its file may be closed.
        for key in list(value) if isinstance(value, Mapping) else range(len(value)):
            try:
                found.append((key, value[key]))
            except Exception:  # A setting may be marked as missing.
                found.append((key,))
    return found


class Walk:
    """Code that has no file to stand for it, as a script's, is followed into its parts."""

    def __init__(self) -> None:
        self.found: Digests = {}
        self.modules: set[str] = set()
        """Those that it has met, or whose functions and classes it has."""
        self.names: set[str] = set()
        """Those that the followed code uses."""
        self.script_files: set[str] = set()
        """Of that code."""
        self._open: set[int] = set()
        self._items: list[object] = []

    def add(self, name: str, value: object) -> None:
        if name in self.found:
            return
        self.found[name] = ""  # A function may name itself.
        outer_items, self._items = self._items, []
        self.found[name] = digest(self.described(value))[:16]
        if self._items:
            self.found[name + ITEMS] = digest(self._items)[:16]
        self._items = outer_items

    def described(self, value: Any) -> object:
        if issubclass(type(value), _PLAIN):
            return os.fspath(value) if isinstance(value, os.PathLike) else repr(value)
        if id(value) in self._open:
            return "itself"
        self._open.add(id(value))
        try:
            return type(value).__name__, self._parts(value)
        finally:
            self._open.remove(id(value))

    def _parts(self, value: Any) -> object:
        kind = type(value)
        if issubclass(kind, list | tuple):
            return [*map(self.described, value)]
        if issubclass(kind, dict):
            return [*map(self.described, value.items())]
        if issubclass(kind, set | frozenset):
            return sorted(repr(self.described(each)) for each in value)
        if issubclass(kind, np.ndarray):
            content = self.described(value.tolist()) if value.dtype.hasobject else value.tobytes()
            return value.dtype.str, value.shape, content
        if issubclass(kind, ModuleType):
            self.modules.add(value.__name__)
            return value.__name__
        if kind is functools.partial:
            return self.described((value.func, value.args, value.keywords))
        if kind is MethodType:
            return self.described((value.__func__, value.__self__, _fields(value.__self__)))
        if kind in (staticmethod, classmethod, definitions.CACHED):
            return self.described(value.__wrapped__)
        if kind is FunctionType or issubclass(kind, type):
            self.modules.add(str(value.__module__))
            return _name_of(value) if definitions.is_importable(value) else self._definition(value)
        items = _items_of(value)
        if items is not None:
            self._items.append(self.described(items))
        fields = _fields(value) if definitions.is_a_record(value) else {}
        if callable(getattr(kind, "_arguments", None)):  # One of our policies.
            fields = _arguments_of(value)
        return self.described(kind), self.described(fields)

    def _definition(self, value: Any) -> object:
        if isinstance(value, type):
            if value.__module__ != "__main__" and "<locals>" not in value.__qualname__:
                return _name_of(value)
            body = {n: part for n, part in vars(value).items() if _is_written(n, part)}
            return self.described((value.__qualname__, value.__bases__, body))
        code, namespace = value.__code__, value.__globals__
        parts = value.__defaults__, value.__kwdefaults__, definitions.closure_of(value), vars(value)
        if definitions.home_of(value) is not None:  # Its file's text counts.
            self.modules.add(namespace["__name__"])
            return _name_of(value), code.co_firstlineno, self.described(parts)
        if not sources.is_own(code.co_filename):
            return _name_of(value), self.described(parts)
        self.script_files.add(code.co_filename)
        for name in (name for inner in sources.code_within(code) for name in inner.co_names):
            self.names.add(name)
            if name in namespace and not name.startswith("__"):
                self.add(name, namespace[name])
        return sources.meaning(code), self.described(parts)


def _is_written(name: str, part: object) -> bool:
    """Whether the user wrote this part of a class, as Python and libraries add others."""
    if type(part) is FunctionType:
        return part.__code__.co_filename != "<string>"
    return not name.startswith("__")


def _arguments_of(policy: Any) -> dict[str, object]:
    try:
        return policy._arguments()
    except AttributeError:  # A user's subclass need not keep its arguments under their names.
        return _fields(policy)


def walk_of_object(value: object) -> Walk:
    """Of a learner or a policy, with its own attributes and the script's values that it names."""
    is_code = isinstance(value, FunctionType | type) or hasattr(type(value), "_is_built_in")
    walk = Walk()
    walk.add(_ITSELF, (value, {} if is_code else _fields(value)))
    return walk


def walk_of_module(module: ModuleType) -> Walk:
    """Apart from what it defines and the modules that it imports, for which its text stands."""
    walk = Walk()
    for place, value in definitions.places_in(module, (module.__name__,)):
        is_code = definitions.is_defined_at(value, place) or isinstance(value, ModuleType)
        is_no_default = value is None and place[-1].startswith("__")
        if not is_code and not is_no_default:
            walk.add(".".join(place), value)
    return walk


def values_of(module: ModuleType) -> Digests:
    return walk_of_module(module).found


def changed(stored: Mapping[str, str], current: Mapping[str, str]) -> list[str]:
    """The names of the values that differ."""
    found = []
    for name in {**current, **stored}:
        is_unknown = name.endswith(ITEMS) and name not in stored
        if stored.get(name) != current.get(name) and not is_unknown:
            found.append(name.removesuffix(ITEMS))
    return list(dict.fromkeys(found))
