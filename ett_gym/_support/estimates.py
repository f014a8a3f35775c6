"""The mean of one number per episode, with its interval."""

import math
from typing import Any

from ett_gym._support.checks import Array

RISK = 0.05
"""Every interval, and the band as a whole, is at the 95% level."""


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

    def shown(self, decimals: int) -> str:
        """The mean ± the half-width, with more decimals if that would read as zero."""
        if self.half_width <= 1e-12 * abs(self):  # The same in every episode.
            return f"{self:.{decimals}f} ± 0{'':{decimals + 1}}"
        decimals = min(max(decimals, -math.floor(math.log10(self.half_width))), 12)
        return f"{self:.{decimals}f} ± {self.half_width:.{decimals}f}"

    def to_dict(self) -> dict[str, float]:
        """``mean``, ``low`` and ``high``."""
        return {"mean": float(self), "low": self.low, "high": self.high}


class RunningMean:
    """Takes values in batches, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self._count, self._origin, self._linear, self._square = 0, 0.0, 0.0, 0.0

    def add(self, values: Array) -> None:
        # Powers are taken about the first value, so a spread far below the mean survives rounding.
        if not self._count:
            self._origin = float(values[0])
        offsets = values - self._origin
        self._count += len(values)
        self._linear += float(offsets.sum())
        self._square += float((offsets * offsets).sum())

    def estimate(self) -> Estimate:
        """The mean with Student's interval."""
        count, mean = self._count, self._origin + self._linear / self._count
        variance = max(self._square - self._linear**2 / count, 0.0) / (count - 1)
        reach = student_quantile(count, RISK / 2) * math.sqrt(variance / count)
        return Estimate(mean, mean - reach, mean + reach)


def mean_of(values: Array) -> Estimate:
    (mean := RunningMean()).add(values)
    return mean.estimate()


def student_quantile(count: int, risk: float) -> float:
    import scipy.special  # Only now, so that `import ett_gym` stays quick.

    return -float(scipy.special.stdtrit(count - 1, risk))
