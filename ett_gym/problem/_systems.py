"""From the models that control toolboxes make to a discrete plant and its LQR gain."""

import math
from typing import Any

import numpy as np

from ett_gym._support import Array, checks, spectral_radius


def discrete_plant(system: Any, dt: float | None) -> tuple[Array, Array]:
    if dt is not None:
        dt = checks.positive("dt", dt)
    if isinstance(system, tuple | list) and len(system) == 2:
        a, b = checks.plant(*system)
        continuous = dt is not None
    elif all(hasattr(system, name) for name in ("A", "B", "dt")):
        a, b = checks.plant(system.A, system.B)
        continuous = _is_continuous(system, dt)
    else:
        raise ValueError(
            "sys must be a python-control or SciPy state-space model, or an (A, B) pair; got "
            f"{type(system).__name__}. Convert a transfer function with control.ss or .to_ss()."
        )
    if not continuous:
        return a, b
    if dt is None:
        raise ValueError(
            "dt, the sampling period, is needed for a continuous-time system; got None"
        )
    import scipy.linalg  # Here and below, so that `import ett_gym` stays quick.

    n, m = b.shape
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(np.block([[a, b], [np.zeros((m, n + m))]]) * dt)
    if not np.isfinite(held).all():
        raise ValueError(f"dt must be short enough to sample the plant; it overflows at {dt:g}")
    return held[:n, :n], held[:n, n:]


def _is_continuous(system: Any, dt: float | None) -> bool:
    # SciPy marks continuous time with dt=None. python-control uses 0, and None for "either".
    if system.dt is None and hasattr(system, "isdtime"):
        raise ValueError(
            "sys must be continuous or discrete; got one with dt=None, which may be either. "
            "Build it with dt=0 or with its sampling period."
        )
    if not system.dt:
        return True
    if dt is not None and system.dt is not True and not math.isclose(dt, system.dt):
        raise ValueError(f"dt must be left out, as sys is discrete with dt={system.dt}; got {dt:g}")
    return False


def scaled_identity(name: str, value: Any, size: int) -> Array:
    """A semi-definite matrix, where one number stands for that multiple of the identity."""
    array = checks.real_array(name, value)
    return checks.semidefinite(name, array * np.eye(size) if array.ndim == 0 else array, size)


def lqr_gain(a: Array, b: Array, state_weight: Any, input_weight: Any) -> Array:
    """The discrete LQR gain, signed for u = +Lx."""
    import scipy.linalg

    q = scaled_identity("state_weight", 1.0 if state_weight is None else state_weight, len(a))
    r = scaled_identity("input_weight", 1.0 if input_weight is None else input_weight, b.shape[1])
    if (lowest := np.linalg.eigvalsh(r)[0]) <= 0:
        raise ValueError(f"input_weight must be positive definite; got an eigenvalue of {lowest:g}")
    failure = ValueError(
        "LQR finds no stabilising gain. It needs input_matrix to reach every unstable mode of "
        "state_matrix, and state_weight to weigh every mode on the unit circle."
    )
    try:
        cost = scipy.linalg.solve_discrete_are(a, b, q, r)
        gain = -np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
    except (np.linalg.LinAlgError, ValueError):
        raise failure from None
    if spectral_radius(a + b @ gain) >= 1:
        raise failure
    return gain
