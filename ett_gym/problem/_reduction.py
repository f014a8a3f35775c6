"""The one reduction of a weighted norm, a sensor and a delay to the basic problem.

Everything here is in the coordinates W^½x, where the weighted norm is the plain one. ξ_k is the
sensor's prediction of x_{k+d}. It moves as the basic problem's state does, and for every policy
E‖x_{k+d}‖² = E‖ξ_k‖² + F (docs/proofs.md).
"""

import dataclasses

import numpy as np

from ett_gym._support import Array
from ett_gym.problem._noise import mixing_matrix
from ett_gym.problem._sensor import Sensor, kalman_filter


@dataclasses.dataclass(frozen=True)
class Reduction:
    root: Array
    """W^½, from the user's coordinates to these."""
    inverse_root: Array
    plant: Array
    filter_gain: Array | None
    """K, in the user's coordinates. None without a sensor."""
    filter_cov: Array
    """P, the covariance of what the sensor does not know about x_k."""
    filter_root: Array
    """Turns unit draws into that unknown part at k = 0."""
    news: Array
    """From (the unknown part, unit process noise, unit sensor noise) to the filter's correction."""
    unknown: Array
    """From the same to the next unknown part."""
    noise_cov: Array
    """Σ', which drives ξ."""
    spreads: tuple[Array, ...]
    """The covariance of the part of x_k that no policy affects, for k = 0 … d."""
    offsets: tuple[float, ...]
    """The noise's share of E‖x_k‖² for k = 0 … d, which no policy affects. The last is F."""


def reduce(
    a: Array, noise_cov: Array, weight: Array | None, sensor: Sensor | None, delay: int
) -> Reduction:
    n = len(a)
    identity = np.eye(n)
    root = identity if weight is None else mixing_matrix(weight)
    inverse = np.asarray(np.linalg.inv(root), np.float64)
    mixing, gain, unknown_cov = mixing_matrix(noise_cov), None, np.zeros((n, n))
    surprise = np.hstack([a @ inverse, mixing])
    if sensor is None:
        news, news_cov, unknown = surprise, noise_cov, 0 * surprise
    else:
        gain, unknown_cov = kalman_filter(a, noise_cov, sensor)
        c, sensed = sensor.output_matrix, gain @ mixing_matrix(sensor.noise_cov)
        news = np.hstack([gain @ c @ surprise, sensed])
        unknown = np.hstack([(identity - gain @ c) @ surprise, -sensed])
        innovation_cov = c @ (a @ unknown_cov @ a.T + noise_cov) @ c.T + sensor.noise_cov
        news_cov = gain @ innovation_cov @ gain.T

    with np.errstate(over="ignore", invalid="ignore"):
        spreads = [unknown_cov]
        for _ in range(delay):
            spreads.append(a @ spreads[-1] @ a.T + noise_cov)
        spreads = [root @ spread @ root for spread in spreads]
        ahead = root @ np.linalg.matrix_power(a, delay)
        driving = ahead @ news_cov @ ahead.T
        return Reduction(
            root=root,
            inverse_root=inverse,
            plant=root @ a @ inverse,
            filter_gain=gain,
            filter_cov=root @ unknown_cov @ root,
            filter_root=root @ mixing_matrix(unknown_cov),
            news=root @ news,
            unknown=root @ unknown,
            noise_cov=(driving + driving.T) / 2,
            spreads=tuple(spreads),
            offsets=tuple(float(np.trace(spread)) for spread in spreads),
        )
