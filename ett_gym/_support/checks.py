"""Coercion of user input. Each error names the field, what was given and what is needed."""

import difflib
import functools
import inspect
import numbers
import re
import reprlib
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

MAX_DIMENSION = 256
# With inputs inside this magnitude, no product in a transition can overflow a float64.
MAX_MAGNITUDE = 1e30

_SYMBOLS = {
    "a": "Use state_matrix.",
    "b": (
        "B has two meanings: the input matrix in control toolboxes (use input_matrix) "
        "and the ultimate bound in the paper (use bound)."
    ),
    "q": (
        "Q has two meanings: the input matrix in the paper (use input_matrix) and, in control "
        "toolboxes, the LQR state weight (use state_weight) or the noise (use noise_cov)."
    ),
    "c": "The decay rate is called rate. An output matrix belongs to the sensor.",
    "k": "Use gain. It means u = +gain·x̂, so give the negative of what dlqr returns.",
    "l": "Use gain.",
    "p": "Use the channel's success_prob.",
    "x0": "Use initial_state.",
}

# Names whose nearest neighbour among ours means something else, so that renaming would mislead.
_FALSE_FRIENDS = {
    r"los[st]|drop|fail|eras|error_(prob|rate)|outage": (
        "A link is given by its chance of success, which is 1 minus the chance of a loss: "
        "for 10% lost, write success_prob = 0.9."
    ),
    r"std|sigma|deviation": (
        "noise_cov is a variance, so give it the square of a standard deviation."
    ),
    r"(sampl|freq).*(rate|freq)|^(fs|freq\w*)$": (
        "dt is the sampling period; rate is the decay per step."
    ),
}

_P = ParamSpec("_P")
_R = TypeVar("_R")


class UnknownNameError(ValueError, TypeError):
    """An unknown keyword or key: a TypeError by Python's custom, a ValueError by ours."""


class FixedSettingError(AttributeError, ValueError):
    """An attempt to change a setting that could not take effect."""


def shown(value: object) -> str:
    """A short ``repr`` for an error message."""
    return reprlib.repr(value.item() if isinstance(value, np.generic) else value)


def shown_apart(value: float, limit: float, digits: int) -> tuple[str, str]:
    """Both numbers, with more than ``digits`` where unequal ones would read as the same."""
    while value != limit and digits < 17 and f"{value:.{digits}g}" == f"{limit:.{digits}g}":
        digits += 1
    return f"{value:.{digits}g}", f"{limit:.{digits}g}"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name and lists them all."""
    names = list(known)
    if not names:
        return "There is nothing to choose from."
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from: {', '.join(names)}."


def _special_hint(name: str, known: list[str]) -> str | None:
    if "rate" in known and name in _SYMBOLS:
        return _SYMBOLS[name]
    if {"noise_cov", "success_prob", "good_success"}.isdisjoint(known):
        return None
    return next(
        (hint for pattern, hint in _FALSE_FRIENDS.items() if re.search(pattern, name)), None
    )


def reject_unknown(given: Iterable[object], known: Iterable[str], what: str = "keyword") -> None:
    names = list(known)
    for name in given:
        if name not in names:
            symbol = _special_hint(str(name).lower(), names)
            # TorchRL drops its own keywords only when it meets Python's wording for a bad one.
            opening = (
                "got an unexpected keyword argument" if what == "keyword" else f"unknown {what}"
            )
            raise UnknownNameError(f"{opening} {name!r}. {symbol or suggestion(name, names)}")


def require_keys(given: Iterable[str], needed: Iterable[str], where: str) -> None:
    present = set(given)
    missing = [name for name in needed if name not in present]
    if missing:
        raise ValueError(f"{where} needs {', '.join(missing)}")


def explains_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make a constructor of problems explain a keyword such as ``B=`` before it binds."""
    known = list(inspect.signature(function).parameters)[1:]

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        reject_unknown(kwargs, known)
        return function(*args, **kwargs)

    return checked


def choice(name: str, value: object, known: Iterable[str]) -> str:
    names = list(known)
    if isinstance(value, str) and value.strip().lower() in names:
        return value.strip().lower()
    raise ValueError(f"unknown {name} {shown(value)}. {suggestion(value, names)}")


def _holds_boolean(value: Any) -> bool:
    """NumPy would quietly read a boolean among numbers as 0 or 1."""
    return any(map(_holds_boolean, value)) if isinstance(value, list) else isinstance(value, bool)


def _is_masked(value: Any) -> bool:
    """NumPy would quietly take the number under the mask."""
    if isinstance(value, list | tuple):
        return any(_is_masked(each) for each in value if type(each) is not float)
    return isinstance(value, np.ndarray) and bool(np.any(getattr(value, "_mask", False)))


def real_array(name: str, value: Any) -> Array:
    """A new float64 array of finite real numbers."""
    if hasattr(value, "toarray"):
        within_limit(name, value.shape)
        value = value.toarray()
    if _is_masked(value):
        raise ValueError(f"{name} has a masked entry, whose hidden number must not be used")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} needs rows of equal length; got {shown(value)}") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real; got complex numbers")
    if array.dtype.kind == "O" and all(isinstance(v, numbers.Real) for v in array.flat):
        array = np.array(np.clip(array, -1e300, 1e300), dtype=np.float64)
    if array.dtype.kind not in "iuf" or _holds_boolean(value):
        raise ValueError(f"{name} must be numeric; got {shown(value)}")
    array = np.array(array, dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {array[~np.isfinite(array)][0]}")
    return array


def within_limit(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 2 or not all(1 <= size <= MAX_DIMENSION for size in shape):
        raise ValueError(
            f"{name} must be a matrix with 1 to {MAX_DIMENSION} rows and columns; "
            f"got shape {tuple(shape)}"
        )


def _moderate(name: str, array: Array) -> Array:
    largest = np.abs(array).max()
    if largest > MAX_MAGNITUDE:
        raise ValueError(
            f"{name} must be at most {MAX_MAGNITUDE:g} in magnitude; got {largest:g}. "
            "Rescale the units."
        )
    return array


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """A 2-D array. A number is 1×1, and a flat list is the row or column that fits."""
    array = real_array(name, value)
    given = array.shape
    within_limit(name, given)
    if array.ndim < 2:
        array = array.reshape((1, -1) if rows == 1 else (-1, 1))
    if rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        raise ValueError(
            f"{name} must have shape ({rows}, {columns or 'm'}) to fit the plant; "
            f"got {f'shape {given}' if given else 'a single number'}"
        )
    return _moderate(name, array)


def vector(name: str, value: Any, size: int) -> Array:
    array = real_array(name, value)
    if array.shape not in ((size,), (size, 1), (1, size)) and not array.size == size == 1:
        raise ValueError(f"{name} must have {size} entries, one per state; got shape {array.shape}")
    return _moderate(name, array.reshape(size))


def semidefinite(name: str, value: Any, size: int) -> Array:
    """A symmetric positive semi-definite matrix, up to rounding.

    One number is that multiple of the identity, and a flat list is the diagonal.
    """
    array = real_array(name, value)
    if array.shape in ((), (1,), (1, 1), (size,), (size, 1), (1, size)):
        array = np.diag(np.broadcast_to(array.ravel(), size))
    array = matrix(name, array, size, size)
    need = f"{name} must be symmetric positive semi-definite"
    tolerance = 1e-10 * np.abs(array).max()
    asymmetry = np.abs(array - array.T)
    if asymmetry.max() > tolerance:
        i, j = np.unravel_index(asymmetry.argmax(), array.shape)
        raise ValueError(f"{need}; got [{i}, {j}] = {array[i, j]} and [{j}, {i}] = {array[j, i]}")
    array = (array + array.T) / 2
    lowest = np.linalg.eigvalsh(array)[0]
    if lowest < -tolerance:
        raise ValueError(f"{need}; got an eigenvalue of {lowest:g}")
    return array


def definite(name: str, value: Any, size: int) -> Array:
    """As :func:`semidefinite`, but positive definite, however different its units are."""
    array = semidefinite(name, value, size)
    diagonal = np.diag(array)
    if (
        diagonal.min() <= 0
        or np.linalg.eigvalsh(array / np.sqrt(np.outer(diagonal, diagonal)))[0] < 1e-12
    ):
        lowest = np.linalg.eigvalsh(array)[0]
        raise ValueError(f"{name} must be positive definite; got an eigenvalue of {lowest:g}")
    return array


def number(name: str, value: Any) -> float:
    array = real_array(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number; got shape {array.shape}")
    return float(_moderate(name, array).item())


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {shown(value)}")
    return bool(value)


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be positive; got {result:g}")
    return result


def non_negative(name: str, value: Any) -> float:
    result = number(name, value)
    if result < 0:
        raise ValueError(f"{name} must be zero or more; got {result:g}")
    return result


def probability(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 <= result <= 1:
        hint = f". For {result:g}%, write {result / 100:g}." if 1 < result <= 100 else ""
        raise ValueError(f"{name} must be a probability between 0 and 1; got {result:g}{hint}")
    return result


def integer(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {shown(value)}")
    if most is not None and value > most:
        raise ValueError(f"{name} must be at most {most:,}; got {int(value):,}")
    return int(value)


def refuse_overrides(value: object, base: type, instead: str, allowed: Iterable[str] = ()) -> None:
    """Refuse a subclass that changes what ``base`` computes.

    The compiled code and the stored files work from the fields, so they would ignore the change.
    """
    if type(value) is base:
        return
    harmless = {"save", "load", "fit", "replace", "map", "summary", "from_dict", "from_system"}
    harmless |= {"from_loss", "grid", "near"}
    computed = {name for name in dir(base) if name[0] != "_"} - harmless - set(allowed)
    for kind in type(value).__mro__:
        if kind not in base.__mro__:
            for name in sorted(computed & vars(kind).keys()):
                member = vars(kind)[name]
                if (
                    callable(member)
                    or hasattr(member, "__get__")
                    or isinstance(getattr(base, name), property)
                ):
                    raise ValueError(
                        f"{kind.__name__} overrides {base.__name__}.{name}, which could take "
                        f"effect only in part. {instead}"
                    )
