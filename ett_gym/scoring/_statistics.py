"""Running sums over episodes, and the intervals and bands that follow from them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ett_gym._support import Array, compiled

RISK = 0.05
"""Every interval, and the band as a whole, is at the 95% level."""

RATIO_CAP = 25.0


class Estimate(float):
    """A mean that acts as a float and carries its 95% interval as ``low`` and ``high``."""

    low: float
    high: float

    def __new__(cls, value: float, low: float | None = None, high: float | None = None) -> Any:
        if low is None or high is None:
            return float(value)  # statistics.mean and its kin cast their result to our type.
        estimate = super().__new__(cls, value)
        estimate.low, estimate.high = float(low), float(high)
        return estimate

    def __getnewargs__(self) -> tuple[float, float, float]:  # type: ignore[override]
        return float(self), self.low, self.high

    @property
    def half_width(self) -> float:
        """Half the length of the interval."""
        return (self.high - self.low) / 2

    def to_dict(self) -> dict[str, float]:
        """``mean``, ``low`` and ``high``."""
        return {"mean": float(self), "low": self.low, "high": self.high}


@compiled
def _add_powers(values: np.ndarray, scale: float, first: bool, sums: np.ndarray) -> None:
    # Powers are taken about the first value, so a spread far below the mean survives rounding.
    if first:
        sums[0] = values[0] * scale
    origin, capped_origin = sums[0], min(sums[0], RATIO_CAP)
    linear = square = cube = capped_linear = capped_square = 0.0
    for j in range(len(values)):
        value = values[j] * scale
        offset, capped = value - origin, min(value, RATIO_CAP) - capped_origin
        linear += offset
        square += offset * offset
        cube += offset * offset * offset
        capped_linear += capped
        capped_square += capped * capped
    sums[1] += linear
    sums[2] += square
    sums[3] += cube
    sums[4] += capped_linear
    sums[5] += capped_square


class Band(NamedTuple):
    mean: Array
    low: Array
    high: Array


class Tally:
    """Sums of powers for several quantities, in memory that does not grow with the samples."""

    def __init__(self, size: int) -> None:
        self._sums = np.zeros((size, 6))
        self._counts = [0] * size

    def add(self, index: int, values: Array, scale: float = 1.0) -> None:
        _add_powers(values, scale, self._counts[index] == 0, self._sums[index])
        self._counts[index] += len(values)

    def estimate(self, index: int) -> Estimate:
        """The mean of one quantity with Student's interval."""
        count = self._counts[index]
        origin, linear, square = self._sums[index, :3]
        mean = origin + linear / count
        reach = _quantile(count, RISK / 2) * _standard_error(linear, square, count)
        return Estimate(mean, mean - reach, mean + reach)

    def band(self) -> Band:
        """The means of non-negative quantities, with limits that hold for all of them at once.

        Bonferroni's rule shares the risk among the quantities. Squared norms are skewed to the
        right, which makes Student's upper limit too low, so it gets the Cornish–Fisher term.
        The lower limit must hold even with infinite variance. It is the better of two that do:
        Student's for the values capped at ``RATIO_CAP``, and Markov's inequality.
        """
        count, risk = self._counts[0], RISK / (2 * len(self._counts))
        origin, linear, square, cube, capped_linear, capped_square = self._sums.T
        shift = linear / count
        mean = np.maximum(origin + shift, 0.0)
        variance = np.maximum(square / count - shift**2, 0.0)
        third = np.maximum(cube / count - 3 * shift * square / count + 2 * shift**3, 0.0)
        skew = np.divide(third, variance**1.5, out=np.zeros_like(third), where=variance > 1e-200)
        normal = -scipy.special.ndtri(risk)
        factor = _quantile(count, risk) + skew * (2 * normal**2 + 1) / (6 * np.sqrt(count))
        high = mean + factor * _standard_error(linear, square, count)
        capped_low = np.minimum(origin, RATIO_CAP) + capped_linear / count
        capped_low -= _quantile(count, risk / 2) * _standard_error(
            capped_linear, capped_square, count
        )
        return Band(mean, np.maximum(capped_low, mean * risk / 2), high)


def _quantile(count: int, risk: float) -> float:
    return -float(scipy.special.stdtrit(count - 1, risk))


def _standard_error(linear: Array, square: Array, count: int) -> Array:
    return np.sqrt(np.maximum(square - linear**2 / count, 0.0) / (count * (count - 1)))
