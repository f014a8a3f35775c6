"""Pickling a user's objects. As with joblib, what a worker can import travels as its name, and only
the rest travels by value."""

import contextlib
import functools
import importlib
import io
import linecache
import sys
import threading
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import IO, Any

import cloudpickle

from ett_gym._workers import sources
from ett_gym._workers.definitions import (
    CACHED,
    closure_of,
    home_of,
    is_half_imported,
    is_importable,
)

_PROTOCOL = 3
"""The last in which a pickle numbers what it remembers, so that a part of one can be skipped."""
_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}
_OF_A_FUNCTION = "__defaults__", "__kwdefaults__", "__qualname__", "__module__", "__doc__"


@contextlib.contextmanager
def the_rest_by_value() -> Iterator[None]:
    """For a ``Pickler``, which otherwise takes every module in ``sys.modules`` to be importable."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name, module in sources.own_modules().items():
            if is_half_imported(module) and name not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _in_file(code: CodeType, file: str) -> CodeType:
    inner = [_in_file(c, file) if isinstance(c, CodeType) else c for c in code.co_consts]
    return code.replace(co_filename=file, co_consts=tuple(inner))


def _code(pickled: bytes, file: str) -> CodeType:
    """cloudpickle drops the file's name, which tracebacks and ``inspect`` need."""
    return _in_file(cloudpickle.loads(pickled), file)


def _function(code: CodeType, module: ModuleType, name: str) -> FunctionType:
    cells = tuple(CellType() for _ in code.co_freevars)
    return FunctionType(code, vars(module), name, None, cells)


def _fill(function: FunctionType, state: tuple[dict[str, Any], dict[int, object]]) -> None:
    for name, value in state[0].items():
        setattr(function, name, value)
    for place, value in state[1].items():
        (function.__closure__ or ())[place].cell_contents = value


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


def _lock(is_reentrant: bool) -> object:
    return threading.RLock() if is_reentrant else threading.Lock()


def _made_anew(value: Any) -> Any:
    """How to make a lock or a script's log file again, or None for anything else."""
    if type(value) in _LOCKS:
        return _lock, (_LOCKS[type(value)] is threading.RLock,)
    is_log = type(value) is io.TextIOWrapper and getattr(value, "mode", "") in ("w", "a")
    if is_log and isinstance(value.name, str) and not value.name.startswith("<"):
        return open, (value.name, "a", 1, value.encoding)
    return None


class Pickler(cloudpickle.Pickler):
    """Also notes what the pickle needs."""

    def __init__(self, file: IO[bytes], recipe_for: Callable[[Any], Any] = lambda _: None) -> None:
        """``recipe_for`` may give the recipe for an object that could not travel as it is."""
        super().__init__(file, _PROTOCOL)
        self._recipe_for = recipe_for
        self.modules: dict[str, None] = {}
        """The names of those that it refers to, in order."""
        self.lines: dict[str, str] = {}
        """The text of the files and notebook cells whose code it holds."""
        self.of_the_script: list[Any] = []
        """The functions and classes in it that the running script or notebook defines."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and value.__module__ == "__main__":
            self.of_the_script.append(value)
        found = self._recipe_for(value)
        if found:
            return found
        if isinstance(value, ModuleType) and sys.modules.get(value.__name__) is value:
            self.modules[value.__name__] = None
            if type(value) is not ModuleType:  # As are torch's backends.
                return importlib.import_module, (value.__name__,)
        elif type(value) is CodeType:
            self.lines[value.co_filename] = "".join(linecache.getlines(value.co_filename))
            return _code, (cloudpickle.dumps(value), value.co_filename)
        elif isinstance(value, type | FunctionType | CACHED) and is_importable(value):
            self.modules[value.__module__] = None
        elif type(value) is CACHED:
            return _cached, (value.__wrapped__, value.cache_parameters())
        elif type(value) is FunctionType and (module := home_of(value)):
            # A closure or a lambda keeps the globals of its module, as the worker imports it.
            attributes = {name: getattr(value, name) for name in _OF_A_FUNCTION} | vars(value)
            made = value.__code__, module, value.__name__
            return _function, made, (attributes, closure_of(value)), None, None, _fill
        return super().reducer_override(value)


def _script_by_value(pickler: object, value: object) -> Any:
    if isinstance(value, type | FunctionType) and value.__module__ == "__main__":
        return cloudpickle.loads, (cloudpickle.dumps(value),)
    return NotImplemented


def send_the_script_to_children_by_value() -> None:
    """A process that a run spawns has no script in which to find a function by its name. A pool
    would lose that task, and wait for it for ever."""
    from multiprocessing.reduction import ForkingPickler

    ForkingPickler.reducer_override = _script_by_value  # type: ignore[method-assign]


def with_locks_and_logs(recipe_for: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: recipe_for(value) or _made_anew(value)
