"""Compilation with numba, and a cache on disk that cannot go stale."""

import hashlib
import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

_F = TypeVar("_F", bound=Callable[..., Any])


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


def compiled(function: _F) -> _F:
    """Compile on first call, and keep the result on disk where some folder is writable.

    numba drops a cached function only when its own file changes. It files the cache under the
    function's name, so a digest of what comes from other files goes into that name.
    """
    import numba

    digest = hashlib.sha256("\n".join(_borrowed(function.__globals__)).encode())
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"
    try:
        return cast(_F, numba.njit(function, error_model="numpy", cache=True))
    except RuntimeError:  # A read-only install with no writable home: compile in each process.
        return cast(_F, numba.njit(function, error_model="numpy"))
