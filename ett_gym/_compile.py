"""Compilation with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Compile on first call, and keep the result on disk where some folder is writable."""
    try:
        return cast(_F, numba.njit(function, error_model="numpy", cache=True))
    except RuntimeError:  # A read-only install with no writable home: compile in each process.
        return cast(_F, numba.njit(function, error_model="numpy"))
