"""A sensor that measures outputs with noise, and its steady-state Kalman filter."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._files import matrices
from ett_gym._support import Array, checks, spectral_radius
from ett_gym.problem import _riccati


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Sensor:
    """A sensor that sees the state only in part, or through noise.

    It measures C x_k + w_k, and estimates the state with the steady-state Kalman filter, which is
    the best linear estimator. A packet carries that estimate.

    Parameters
    ----------
    output_matrix : (q, n) array_like
        The matrix C, which gives the q measured outputs from the state. A flat list is one row.
    noise_cov : (q, q) array_like
        The covariance R of the Gaussian measurement noise w_k. One number is that multiple of I,
        and a flat list is the diagonal. It may be zero where the filter exists.
    """

    __module__ = "ett_gym.problem"

    output_matrix: Array
    noise_cov: Array

    def __init__(self, output_matrix: "ArrayLike", noise_cov: "ArrayLike") -> None:
        given = checks.real_array(
            "output_matrix", matrices.resolved("output_matrix", output_matrix)
        )
        outputs = checks.matrix("output_matrix", np.atleast_2d(given))
        name = "the sensor's noise_cov"
        noise = checks.semidefinite(name, matrices.resolved(name, noise_cov), len(outputs))
        for field, value in (("output_matrix", outputs), ("noise_cov", noise)):
            value.flags.writeable = False
            object.__setattr__(self, field, value)

    def to_dict(self) -> dict[str, Any]:
        """The sensor as the ``[sensor]`` table of a problem file."""
        return {name: value.tolist() for name, value in vars(self).items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sensor) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((*self.output_matrix.flat, *self.noise_cov.flat))

    def __reduce__(self) -> tuple[Any, ...]:
        return Sensor, (self.output_matrix, self.noise_cov)


def as_sensor(value: Any, folder: Path = Path()) -> Sensor | None:
    """A sensor, from itself or from the table that ``to_dict`` gives."""
    if value is None or isinstance(value, Sensor):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(
            "sensor must be Sensor(output_matrix, noise_cov), or in a file a [sensor] table; "
            f"got {checks.shown(value)}"
        )
    keys = ("output_matrix", "noise_cov")
    checks.reject_unknown(value, keys, "[sensor] key")
    checks.require_keys(value, keys, "a sensor")
    return Sensor(*(matrices.resolved(key, value[key], folder) for key in keys))


def unseen_mode(a: Array, c: Array) -> complex | None:
    """An eigenvalue on or outside the unit circle that fails the Hautus test, if there is one."""
    outputs = c / np.maximum(np.linalg.norm(c, axis=1, keepdims=True), 1e-300)
    for value in np.linalg.eigvals(a):
        if abs(value) >= 1 - 1e-9:
            sizes = np.linalg.svd(
                np.vstack([a - value * np.eye(len(a)), outputs]), compute_uv=False
            )
            if sizes[-1] <= 1e-7 * max(sizes[0], 1.0):
                return value
    return None


def kalman_filter(a: Array, process_cov: Array, sensor: Sensor) -> tuple[Array, Array]:
    """The gain K in s = prediction + K·innovation, and the covariance P of x − s."""
    import scipy.linalg

    c, r, identity = sensor.output_matrix, sensor.noise_cov, np.eye(len(a))
    if c.shape[1] != len(a):
        raise ValueError(
            f"output_matrix must have {len(a)} columns, one per state; got shape {c.shape}"
        )
    if not r.any() and np.linalg.matrix_rank(c) == len(a):
        return scipy.linalg.pinv(c), np.zeros_like(a)
    size = (
        max(np.abs(process_cov).max(), 1e-300)
        if process_cov.any()
        else max(np.abs(r).max(), 1e-300)
    )
    for predicted in _riccati.solutions(a.T, c.T, process_cov, r, size):
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            gain = scipy.linalg.solve(c @ predicted @ c.T + r, c @ predicted, assume_a="pos").T
            kept = identity - gain @ c
            covariance = kept @ predicted @ kept.T + gain @ r @ gain.T
            # The reduction is exact only for a true solution, which the solver does not promise.
            residual = np.abs(a @ covariance @ a.T + process_cov - predicted).max()
            if spectral_radius(kept @ a) < 1 - 1e-12 and residual <= 1e-7 * np.abs(predicted).max():
                return gain, (covariance + covariance.T) / 2
    mode = unseen_mode(a, c)
    if mode is not None:
        raise ValueError(
            "the plant is not detectable from this sensor: output_matrix does not see its mode "
            f"with |λ| = {abs(mode):.6g} ≥ 1, so no filter can follow it"
        )
    raise ValueError(
        "no steady-state Kalman filter was found for this sensor. It needs process noise on every "
        "mode on the unit circle, and noise of some kind in every combination of the outputs. "
        "Add a little to noise_cov or to the sensor's."
    )
