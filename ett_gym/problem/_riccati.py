"""The discrete Riccati equation behind LQR and the Kalman filter, in whatever units it comes."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from ett_gym._support import Array


def _rescaled(a: Array, b: Array, q: Array, r: Array, size: float, units: Array) -> Array:
    import scipy.linalg  # Only now, so that `import ett_gym` stays quick.

    weight = r / np.outer(units, units) / size
    return size * scipy.linalg.solve_discrete_are(a, b / units, q / size, weight)


def _doubled(a: Array, b: Array, q: Array, r: Array) -> Array:
    """The cost over 1, 2, 4, … steps, which needs no eigenvalues to be told apart."""
    reach, cost = b @ np.linalg.solve(r, b.T), q
    for _ in range(60):
        ahead, spread = np.hsplit(
            np.linalg.solve(np.eye(len(a)) + reach @ cost, np.hstack([a, reach])), 2
        )
        a, reach, cost = a @ ahead, reach + a @ spread @ a.T, cost + a.T @ cost @ ahead
        if np.abs(a).max() < 1e-20:
            break
    return (cost + cost.T) / 2


def solutions(a: Array, b: Array, q: Array, r: Array, size: float = 1.0) -> Iterator[Array]:
    """Candidates for X = AᵀXA − AᵀXB(R + BᵀXB)⁻¹BᵀXA + Q. The caller must check each.

    The solver is tried with the weights divided by ``size``, then by the larger of the two, then
    with B's columns of length 1 as well.
    """
    ones, lengths = np.ones(len(r)), np.linalg.norm(b, axis=0)
    lengths[lengths == 0] = 1.0
    ways: list[Callable[..., Array]] = [functools.partial(_rescaled, size=size, units=ones)]
    for units in (ones, lengths):
        larger = max(np.abs(q).max(), np.abs(r / np.outer(units, units)).max(), 1e-300)
        ways.append(functools.partial(_rescaled, size=larger, units=units))
    for way in (*ways, _doubled):
        found = None
        with (
            contextlib.suppress(np.linalg.LinAlgError, ValueError),
            warnings.catch_warnings(action="ignore"),
        ):
            found = way(a, b, q, r)
        if found is not None and np.isfinite(found).all():
            yield found
