"""The mean of one number per episode, with its interval."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ett_gym._support.checks import Array

RISK = 0.05
"""Every interval, and the band as a whole, is at the 95% level."""


class Estimate(float):
    """A mean that acts as a float and carries its 95% interval as ``low`` and ``high``.

    Parameters
    ----------
    value : float
        The mean.
    low : float
        The lower end of the interval.
    high : float
        The upper end of the interval.
    """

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
        if not (math.isfinite(self.high) and abs(self) < 1e9):
            return self.shown_at_any_size()
        if self.half_width <= 1e-12 * abs(self):  # The same in every episode.
            return f"{self:.{decimals}f} ± 0{'':{decimals + 1}}"
        decimals = min(max(decimals, -math.floor(math.log10(self.half_width))), 12)
        return f"{self:.{decimals}f} ± {self.half_width:.{decimals}f}"

    def shown_at_any_size(self) -> str:
        """The same to five significant digits, for a cost in the user's own units."""
        if not math.isfinite(self):
            return "unknown" if math.isnan(self) else "infinite"
        if math.isinf(self.high):
            return f"{self:.5g} or more"
        return f"{self:.5g} ± {self.half_width:.2g}"

    def shown_with_limits(self, decimals: int) -> str:
        """The mean and both ends, for an interval that need not be even."""
        return f"{self:.{decimals}f} ({self.low:.{decimals}f} to {self.high:.{decimals}f})"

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


class ClusteredMean:
    """The same for values that come in clusters, and are independent only between those."""

    def __init__(self) -> None:
        self._clusters, self._origin, self._sums = 0, 0.0, np.zeros(5)

    def add(self, values: Array, clusters: int) -> None:
        """Value j is in cluster j mod ``clusters``."""
        if not self._clusters:
            self._origin = float(values[0])
        cluster = np.arange(len(values)) % clusters
        sizes, totals = np.bincount(cluster), np.bincount(cluster, values - self._origin)
        self._clusters += clusters
        self._sums += sizes.sum(), totals.sum(), sizes @ sizes, sizes @ totals, totals @ totals

    def estimate(self) -> Estimate:
        """The mean of all the values, with Student's interval from the clusters' residuals."""
        (count, total, sizes, mixed, squares), clusters = self._sums.tolist(), self._clusters
        shift = total / count
        residuals = max(squares - 2 * shift * mixed + shift**2 * sizes, 0.0)
        error = math.sqrt(residuals * clusters / (clusters - 1)) / count
        mean, reach = self._origin + shift, student_quantile(clusters, RISK / 2) * error
        return Estimate(mean, mean - reach, mean + reach)


def mean_of(values: Array) -> Estimate:
    mean = RunningMean()
    mean.add(values)
    return mean.estimate()


def skew_allowance(skew: Array | float, risk: float) -> Array:
    """What a mean's limit must reach further, in standard errors, on the side that it is skewed to.

    This is the Cornish–Fisher term. ``skew`` is the mean's own, and not that of its values.
    """
    import scipy.special

    return np.clip(skew, 0.0, 1.0) * (2 * scipy.special.ndtri(risk) ** 2 + 1) / 6


def skewed_mean_of(values: Array, sizes: Array | None = None) -> Estimate:
    """The mean of groups' means, with Student's interval widened for their skew."""
    shares = np.full(len(values), 1 / len(values)) if sizes is None else sizes / sizes.sum()
    mean = float(shares @ values)
    variance = float(shares @ (values - mean) ** 2)
    if not variance > (1e-14 * mean) ** 2:
        return Estimate(mean, mean, mean)
    skew = shares @ ((values - mean) / math.sqrt(variance)) ** 3 / math.sqrt(len(values))
    error, reach = math.sqrt(variance / (len(values) - 1)), student_quantile(len(values), RISK / 2)
    below, above = (reach + skew_allowance(side * skew, RISK / 2) for side in (-1, 1))
    return Estimate(mean, mean - float(below) * error, mean + float(above) * error)


def mean_of_estimates(each: Sequence[Estimate]) -> Estimate:
    """With the mean of their intervals, which is wide enough however their errors go together."""
    return Estimate(
        *np.mean([(estimate, estimate.low, estimate.high) for estimate in each], axis=0)
    )


def sum_of_estimates(each: Sequence[Estimate]) -> Estimate:
    """With the sum of their intervals, for the same reason."""
    return Estimate(*np.sum([(estimate, estimate.low, estimate.high) for estimate in each], axis=0))


def student_quantile(count: int, risk: float) -> float:
    import scipy.special  # Only now, so that `import ett_gym` stays quick.

    return -float(scipy.special.stdtrit(count - 1, risk))


def gaffke_limit(
    values: Array, worst: float, count: float | None = None, unlucky: int = 0
) -> float:
    """A lower limit on the mean that holds at 97.5% even if bad values are too rare to be seen.

    This is Gaffke's bound. One more value, the ``worst`` possible, joins the sample. The limit is
    the 2.5% quantile of their mean under weights from a flat Dirichlet law. With ``count``, it is
    the limit that a like sample of that size would give, if it also had ``unlucky`` of the worst.
    """
    import scipy.optimize
    import scipy.special

    points, repeats = np.unique(values, return_counts=True)
    shapes = np.append(repeats * (count or len(values)) / len(values), 1.0 + unlucky)
    points = np.append(points, worst)
    lowest, span = points.min(), np.ptp(points)
    points = (points - lowest) / (span or 1.0)
    mean = np.average(points, weights=shapes)
    spread = math.sqrt(np.average((points - mean) ** 2, weights=shapes) / shapes.sum())
    if not spread > 1e-13:
        return float(lowest)

    def normal_score(limit: float) -> float:
        """Of the chance that the weighted mean is under ``limit``.

        That is the chance that Σ γ_i (x_i − limit) < 0 for independent gamma variables, which
        Barndorff-Nielsen's saddlepoint formula gives without drawing any.
        """
        gaps = points - limit
        saddle = scipy.optimize.brentq(
            lambda s: shapes @ (gaps / (1 - s * gaps)), -(1 - 1e-12) / limit, 0.0
        )
        root = -math.sqrt(2 * shapes @ np.log1p(-saddle * gaps))
        scale = saddle * math.sqrt(shapes @ (gaps / (1 - saddle * gaps)) ** 2)
        return root + math.log(scale / root) / root

    wanted = scipy.special.ndtri(RISK / 2)
    found = scipy.optimize.brentq(
        lambda limit: normal_score(limit) - wanted, 1e-9 * mean, mean - 0.1 * spread
    )
    return float(lowest + span * found)


def mean_with_rare_failures(values: Array, worst: float) -> Estimate:
    """The mean between Gaffke's limits. The upper one takes the best value seen for the best."""
    high = -gaffke_limit(-values, -values.max())
    return Estimate(values.mean(), gaffke_limit(values, worst), high)
