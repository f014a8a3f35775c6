"""Sending a user's object to another process as it is now.

Pickle sends a function as its name, and the other process then imports its file afresh. That misses
whatever the caller has set since, and sees whatever has been edited since. A parcel instead holds
the user's own modules by value, with all that is in them.
"""

import contextlib
import functools
import importlib.abc
import importlib.machinery
import importlib.util
import io
import pickle
import random
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from ett_gym._support import sources
from ett_gym._support.sources import Source

_PROTOCOL = 3
"""The last in which a pickle numbers what it remembers, so that a part of one can be skipped."""
_ABOUT_MODULE = ("__name__", "__file__", "__package__", "__path__", "__doc__")
_CACHED = type(functools.cache(int))
_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}


def _empty_module(about: dict[str, Any]) -> ModuleType:
    vars(module := ModuleType(about["__name__"])).update(about)
    return module


def _same(module: ModuleType) -> ModuleType:
    return module


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


def _lock(is_reentrant: bool) -> object:
    return threading.RLock() if is_reentrant else threading.Lock()


def reduced(value: Any) -> Any:
    """How to rebuild some ordinary things that cloudpickle cannot, or None for any other."""
    if type(value) is _CACHED and (value.__module__ == "__main__" or _is_own(value.__wrapped__)):
        return _cached, (value.__wrapped__, value.cache_parameters())
    if type(value) in _LOCKS:
        return _lock, (_LOCKS[type(value)] is threading.RLock,)
    is_log = type(value) is io.TextIOWrapper and getattr(value, "mode", "") in ("w", "a")
    if is_log and isinstance(value.name, str) and not value.name.startswith("<"):
        return open, (value.name, "a", 1, value.encoding)
    return None


def _is_own(function: object) -> bool:
    return isinstance(function, FunctionType) and bool(sources.own_file(function.__globals__))


class _Made:
    """Is pickled as the result of a call."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


class _Pickler(cloudpickle.Pickler):
    """A module of the user's becomes an empty one, whose namespace its functions then share."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, _PROTOCOL)
        self.homes: dict[int, tuple[dict[str, Any], _Made]] = {}
        """Each namespace that has been met, and what stands for its module."""

    def module_of(self, namespace: dict[str, Any]) -> _Made:
        if id(namespace) not in self.homes:
            about = {name: namespace[name] for name in _ABOUT_MODULE if name in namespace}
            about |= {"__path__": list(about["__path__"])} if "__path__" in about else {}
            self.homes[id(namespace)] = namespace, (module := _Made(_empty_module, about))
            self.globals_ref[id(namespace)] = _Made(vars, module)
        return self.homes[id(namespace)][1]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType) and sources.own_file(vars(value)):
            return _same, (self.module_of(vars(value)),)
        if _is_own(value):
            self.module_of(value.__globals__)
        return reduced(value) or super().reducer_override(value)


@contextlib.contextmanager
def _by_value(modules: Sequence[ModuleType]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in modules:
            name = module.__name__
            if name in sys.modules and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _can_travel(value: object) -> bool:
    try:
        _Pickler(io.BytesIO()).dump(value)
    except Exception:
        return False
    return True


def _not_sent(module: str, names: set[str], name: str) -> None:
    cause = "cannot be sent to a worker. Make it inside the function that uses it"
    raise AttributeError(f"{module}.{name} {cause if name in names else 'does not exist'}")


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):
    """Serves files that had not been imported yet, from their text as it was."""

    def __init__(self, files: Sequence[Source]) -> None:
        self._files = {source.name: source for source in files}

    def find_spec(self, name: str, *_: object, **__: object) -> Any:
        return importlib.util.spec_from_loader(name, self) if name in self._files else None

    def get_filename(self, name: str) -> str:
        return self._files[name].path

    def get_data(self, path: str) -> bytes:
        return next(each.text for each in self._files.values() if each.path == path).encode()

    def source_to_code(self, data: Any, path: Any, **_: object) -> Any:  # type: ignore[override]
        return compile(data.decode(), path, "exec", dont_inherit=True)


class Parcel(NamedTuple):
    """A series of pickles with one memory: the object, then each value of its modules."""

    content: bytes
    entries: tuple[tuple[int, str, int], ...]
    """For each of those values: its module's number, its name, and where its pickle begins. That is
    −1 for one that cannot travel."""
    modules_at: int
    files: tuple[Source, ...]
    """All of the user's own that the object's modules import."""

    @classmethod
    def of(cls, value: object) -> "Parcel":
        """Raises whatever pickling does, if the object or something that it uses cannot travel."""
        loaded, file = sources.own_modules(), io.BytesIO()
        pickler, entries, done, files = _Pickler(file), [], 0, []
        with _by_value(list(loaded.values())):
            pickler.dump(value)
            while done < len(pickler.homes):
                namespace = list(pickler.homes.values())[done][0]
                own = sources.read(namespace["__name__"], sources.own_file(namespace) or "")
                new = sources.with_imports([own]) if own and own not in files else []
                for source in (source for source in new if source not in files):
                    files.append(source)
                    if source.path in loaded and source != own:
                        pickler.module_of(vars(loaded[source.path]))
                # A script or a notebook holds much else, so only what the object uses is sent.
                is_script = namespace["__name__"] == "__main__"
                for name, held in [] if is_script else list(namespace.items()):
                    if not (name.startswith("__") and name.endswith("__")) or name == "__all__":
                        can_travel = _can_travel(held)
                        entries.append((done, name, file.tell() if can_travel else -1))
                        if can_travel:
                            pickler.dump(held)
                done += 1
            modules_at = file.tell()
            pickler.dump([module for _, module in pickler.homes.values()])
        return cls(file.getvalue(), tuple(entries), modules_at, tuple(files))

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """Gives the object. Meanwhile its modules are the ones that their names import."""
        file = io.BytesIO(self.content)
        unpickler = pickle.Unpickler(file)
        value, values = unpickler.load(), {}
        for number, name, place in self.entries:
            with contextlib.suppress(Exception):  # It is missed only if it is used.
                file.seek(place)
                values[number, name] = unpickler.load()
        file.seek(self.modules_at)
        modules = unpickler.load()
        for number, module in enumerate(modules):
            names = {name for own, name, _ in self.entries if own == number}
            vars(module).update({n: values[number, n] for n in names if (number, n) in values})
            vars(module).setdefault(
                "__getattr__", functools.partial(_not_sent, module.__name__, names)
            )

        names = {each.name for each in self.files} | {module.__name__ for module in modules}
        names.discard("__main__")
        before, importer = {n: sys.modules.pop(n, None) for n in names}, _Importer(self.files)
        sys.modules.update({m.__name__: m for m in modules if m.__name__ in names})
        sys.meta_path.insert(0, importer)
        try:
            yield value
        finally:
            sys.meta_path.remove(importer)
            for name, module in before.items():
                sys.modules.pop(name, None)
                sys.modules.update({name: module} if module else {})


def footprint(value: object) -> tuple[object, ...] | None:
    """What differs afterwards if running it changes it or draws from a global generator.

    None if it cannot travel.
    """
    coins = [random.getstate(), pickle.dumps(np.random.get_state())]  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        coins.append(torch.get_rng_state().numpy().tobytes())
    try:
        return Parcel.of(value).content, *coins
    except Exception:
        return None
