"""Whether a user's object is still the one that stored results came from.

Its record has a digest of each of the user's own source files that it imports, and of each value
that it reaches. A value is taken apart as pickle would. What cannot be taken apart has no digest,
and so never counts as the same.
"""

import copyreg
import dis
import functools
import hashlib
import pkgutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeAlias

import cloudpickle
import numpy as np

from ett_gym._support import parcels, sources

Record: TypeAlias = dict[str, str | None]

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_BOOKKEEPING = {"__dict__", "__weakref__", "__slotnames__", "__module__", "_abc_impl", "__doc__"}
_BOOKKEEPING |= {"__firstlineno__", "__static_attributes__", "__annotations__"}
_LOOKS_UP_NAMES = {"globals", "vars", "eval", "exec"}


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()


def _within(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _within(constant)


@functools.lru_cache(maxsize=64)
def _compiled(text: str) -> list[CodeType]:
    try:
        return list(_within(compile(text, "", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return []


def _is_installed(value: Any) -> bool:
    """Whether a function or a class is installed, and found again by its name."""
    name = getattr(value, "__module__", None) or "builtins"
    if name == "__main__" or name not in sys.modules or sources.own_file(vars(sys.modules[name])):
        return False
    try:
        return name == "builtins" or pkgutil.resolve_name(f"{name}:{value.__qualname__}") is value
    except (AttributeError, ValueError):
        return False


class _Walk:
    def __init__(self) -> None:
        self.record: Record = {}
        self._digests: dict[int, tuple[object, str]] = {}
        """Each value is kept beside its digest, so that no other gets its id."""

    def named(self, name: str, value: object) -> str:
        """Give the value an entry of its own. Several may share a name."""
        earlier = self.record.setdefault(name, "")
        try:
            own = self.digest(value)
        except Exception:  # Taking a user's object apart can raise anything.
            self.record[name] = None
        if earlier is not None and self.record[name] is not None:
            self.record[name] = _digest(self.record[name], own)
        return name

    def _globals(self, namespace: Mapping[str, Any], names: Iterable[str]) -> list[str]:
        prefix = "" if namespace.get("__name__") == "__main__" else f"{namespace.get('__name__')}."
        wanted = (name for name in sorted(names) if name in namespace and name[:2] != "__")
        return [self.named(prefix + name, namespace[name]) for name in wanted]

    def digest(self, value: object) -> str:
        if type(value) in _PLAIN:
            return _digest(value)
        if id(value) not in self._digests:
            self._digests[id(value)] = value, "itself"
            try:
                self._digests[id(value)] = value, _digest(type(value).__name__, *self._parts(value))
            except Exception:
                del self._digests[id(value)]
                raise
        return self._digests[id(value)][1]

    def _parts(self, value: Any) -> Iterable[object]:
        if type(value) in (list, tuple):
            return map(self.digest, value)
        if type(value) is dict:
            return [self.digest(part) for pair in value.items() for part in pair]
        if type(value) in (set, frozenset):
            return sorted(map(self.digest, value))
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return value.dtype.descr, value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, ModuleType):
            is_own = sources.own_file(vars(value))
            return self._globals(vars(value), vars(value)) if is_own else [value.__name__]
        if isinstance(value, FunctionType | type):
            if _is_installed(value):
                return [value.__module__.partition(".")[0], value.__qualname__]
            return self._class(value) if isinstance(value, type) else self._function(value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, self.digest(value.co_consts)
        return [self.digest(self._taken_apart(value))]

    def _taken_apart(self, value: Any) -> object:
        # The pickles of these two hold an address and a random number.
        if hasattr(type(value), "untyped_storage"):  # A torch tensor.
            return str(value.dtype), np.array(value.detach().cpu().tolist())
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return value.py_func
        reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
        reducer = reducer or copyreg.dispatch_table.get(type(value))
        found = parcels.reduced(value) or (reducer(value) if reducer else value.__reduce_ex__(4))
        if isinstance(found, str):
            return found
        return [list(part) if isinstance(part, Iterator) else part for part in found]

    def _class(self, kind: type) -> list[object]:
        own = {name: part for name, part in vars(kind).items() if name not in _BOOKKEEPING}
        entries = [self.named(f"{kind.__qualname__}.{name}", own[name]) for name in sorted(own)]
        return [kind.__qualname__, self.digest(kind.__bases__), *entries]

    def _function(self, function: FunctionType) -> list[object]:
        code, namespace, name = function.__code__, function.__globals__, function.__qualname__
        # Code that is as its file has it is known by its place there, in any version of Python.
        source = sources.read("", sources.own_file(namespace) or "")
        in_file = [] if source is None else _compiled(source.text)
        alike = [own for own in in_file if own.co_name == code.co_name]
        parts: list[object] = [name, alike.index(code) if code in alike else self.digest(code)]
        parts.append(self.digest([function.__defaults__, function.__kwdefaults__, vars(function)]))
        for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            parts.append(self.named(variable, cell.cell_contents))
        if source is None and namespace.get("__name__") != "__main__":
            return parts
        used = [each for own in _within(code) for each in dis.get_instructions(own)]
        names = {each.argval for each in used if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        parts += self._globals(namespace, namespace if names & _LOOKS_UP_NAMES else names)
        for module in sorted({each.argval for each in used if each.opname == "IMPORT_NAME"}):
            if module in sys.modules and sources.own_file(vars(sys.modules[module])):
                parts.append(self.digest(sys.modules[module]))
        return parts


def record_of(value: object, files: Iterable[sources.Source]) -> Record:
    (walk := _Walk()).named("the object itself", value)
    names = {"__main__": "the script"}
    texts = {names.get(own.name, f"the file of {own.name}"): _digest(own.text) for own in files}
    return {**texts, **walk.record}


def differences(stored: Record, current: Record) -> list[str]:
    """What differs or cannot be compared, in words."""
    return [
        name if stored.get(name, "") is not None else f"{name} (which cannot be compared)"
        for name in {**current, **stored}
        if stored.get(name) is None or stored.get(name) != current.get(name)
    ]
