"""From the models that control toolboxes make to a discrete plant and its LQR gain."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._files import matrices
from ett_gym._support import Array, checks, spectral_radius
from ett_gym.problem import _riccati


class StateSpace(Protocol):
    """A model of python-control or SciPy."""

    A: ArrayLike
    B: ArrayLike
    dt: float | bool | None


SystemLike: TypeAlias = StateSpace | Sequence[ArrayLike]


def checked_square(state_matrix: Any) -> Array:
    given = matrices.resolved("state_matrix", state_matrix)
    a = checks.matrix("state_matrix", given)
    n = len(a)
    if a.shape != (n, n):
        raise ValueError(f"state_matrix must be square; got shape {np.shape(given)}")
    return a


def checked_pair(state_matrix: Any, input_matrix: Any) -> tuple[Array, Array]:
    a = checked_square(state_matrix)
    n = len(a)
    b = matrices.resolved("input_matrix", input_matrix, size=(n, n))
    return a, checks.matrix("input_matrix", b, n)


def discrete_plant(system: Any, dt: float | None) -> tuple[Array, Array, Any]:
    """A, B and the model's C, which is I if it has none."""
    if dt is not None:
        dt = checks.positive("dt", dt)
    if isinstance(system, tuple | list) and len(system) in (2, 4, 5):
        a, b = checked_pair(*system[:2])
        outputs = system[2] if len(system) > 2 else np.eye(len(a))
        # SciPy's cont2discrete returns (A, B, C, D, dt).
        continuous = dt is not None if len(system) < 5 else _is_continuous(system[4], dt)
    elif all(hasattr(system, name) for name in ("A", "B", "dt")):
        a, b = checked_pair(system.A, system.B)
        outputs = getattr(system, "C", np.eye(len(a)))
        continuous = _is_continuous(_sampling_period(system), dt)
    else:
        is_transfer = hasattr(system, "num") or hasattr(system, "zeros")
        is_tuple = isinstance(system, tuple | list)
        raise ValueError(
            "sys must be a python-control or SciPy state-space model, (A, B) or (A, B, C, D); got "
            + (f"{len(system)} items." if is_tuple else f"{type(system).__name__}.")
            + (" Convert a transfer function with control.ss or .to_ss()." if is_transfer else "")
        )
    if not continuous:
        return a, b, outputs
    if dt is None:
        raise ValueError(
            "dt, the sampling period, is needed for a continuous-time system; got None"
        )
    import scipy.linalg  # Only now, so that `import ett_gym` stays quick.

    n, m = b.shape
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(np.block([[a, b], [np.zeros((m, n + m))]]) * dt)
    if not np.isfinite(held).all():
        raise ValueError(f"dt must be short enough to sample the plant; it overflows at {dt:g}")
    return held[:n, :n], held[:n, n:], outputs


def _sampling_period(system: Any) -> Any:
    """0 for continuous time, and True for discrete time with an unknown period."""
    # SciPy tells the two apart by class. python-control uses dt=0, and None for "either".
    if any(kind.__name__ == "dlti" for kind in type(system).__mro__):
        return system.dt or True
    if system.dt is None and hasattr(system, "isdtime"):
        raise ValueError(
            "sys must be continuous or discrete; got one with dt=None, which may be either. "
            "Build it with dt=0 or with its sampling period."
        )
    return system.dt or 0


def _is_continuous(period: Any, dt: float | None) -> bool:
    if period == 0:
        return True
    if (
        dt is not None
        and period is not None
        and period is not True
        and not math.isclose(dt, period)
    ):
        raise ValueError(f"dt must be left out, as sys is discrete with dt={period}; got {dt:g}")
    return False


def lqr_gain(
    a: Array,
    b: Array,
    state_weight: Any,
    input_weight: Any,
    names: tuple[str, str] = ("state_weight", "input_weight"),
) -> Array:
    """The discrete LQR gain, signed for u = +Lx. Errors call the two weights by ``names``."""
    q, r = (
        check(name, matrices.resolved(name, 1.0 if weight is None else weight, size=b.shape), size)
        for check, name, weight, size in (
            (checks.semidefinite, names[0], state_weight, len(a)),
            (checks.definite, names[1], input_weight, b.shape[1]),
        )
    )
    rough: list[Array] = []
    for cost in _riccati.solutions(a, b, q, r):
        with contextlib.suppress(np.linalg.LinAlgError):
            gain = -np.asarray(np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a), np.float64)
            closed = a + b @ gain
            residual = np.abs(closed.T @ cost @ closed + gain.T @ r @ gain + q - cost).max()
            if spectral_radius(closed) < 1:
                if residual <= 1e-6 * np.abs(cost).max():
                    return gain
                rough.append(gain)
    if rough:
        return rough[0]
    raise ValueError(
        "LQR finds no stabilising gain. It needs input_matrix to reach every unstable mode of "
        f"state_matrix, and {names[0]} to weigh every mode on the unit circle."
    )
