"""Compilation with numba, and a cache on disk that cannot go stale."""

import contextlib
import gc
import hashlib
import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

_F = TypeVar("_F", bound=Callable[..., Any])


def collect_garbage_seldom() -> None:
    """For processes of our own. numba makes very many objects, and searching them for garbage
    costs up to half a second."""
    gc.set_threshold(10_000)


def _borrowed(names: Mapping[str, Any], follow_modules: bool = True) -> Iterator[str]:
    """What numba may freeze into a function that sees these names, wherever it was defined."""
    for name, value in names.items():
        if isinstance(value, numbers.Number | tuple):
            yield f"{name}={value!r}"
        elif inspect.ismodule(value):
            if follow_modules and value.__name__.startswith("ett_gym"):
                yield from _borrowed(vars(value), follow_modules=False)
        elif inspect.isfunction(inner := getattr(value, "py_func", None)):
            yield inner.__qualname__
            source = Path(inner.__code__.co_filename)
            if inner.__globals__ is not names and source.is_file():
                yield source.read_bytes().hex()


class _Forgiving:
    """numba's cache of one function, made so that a fault in it costs only time."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def _forget(self) -> None:
        with contextlib.suppress(Exception):
            self._cache.flush()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = self._cache.load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            return self._forget()
        # Two processes that save at once can leave one's index pointing at the other's code.
        if found is not None and tuple(found.signature.args) != tuple(signature):
            return self._forget()
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            self._cache.save_overload(signature, result)
        except Exception:
            self._forget()


def compiled(
    function: _F, allocates: bool = False, nogil: bool = False, reorders: bool = False
) -> _F:
    """Compile on first call, and keep the result on disk where some folder is writable.

    numba knows a cached function only by its name and its own file's date, and writes its index
    before the code. So a digest of the function's file, and of what comes from other files, goes
    into that name.

    Unless it ``allocates``, it goes without numba's counting of references. It then compiles in
    less time and a call costs less, but it can neither make an array nor return one. With
    ``nogil``, other threads run meanwhile. One that ``reorders`` may add up the terms of a sum in
    any order, which lets it vectorise.
    """
    import numba

    known = numba.core.cpu.CPUTargetOptions
    wanted = {"error_model": "numpy", "_nrt": allocates, "no_cfunc_wrapper": True}
    options: dict[str, Any] = {key: value for key, value in wanted.items() if hasattr(known, key)}

    options |= {"nogil": nogil, "fastmath": {"reassoc"} if reorders else False}
    source = Path(function.__code__.co_filename)
    digest = hashlib.sha256("\n".join(_borrowed(function.__globals__)).encode())
    digest.update(source.read_bytes() if source.is_file() else function.__code__.co_code)
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"
    try:
        dispatcher: Any = numba.njit(function, cache=True, **options)
    except RuntimeError:  # A read-only install with no writable home: compile in each process.
        return cast(_F, numba.njit(function, **options))
    if hasattr(dispatcher, "_cache"):  # Not so under NUMBA_DISABLE_JIT.
        dispatcher._cache = _Forgiving(dispatcher._cache)
    return cast(_F, dispatcher)
