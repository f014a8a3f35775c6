"""Bands for the second moment as a share of the envelope, from groups of episodes.

At each step a group gives three means: of its plain ratios, of those ratios capped, and of its
conditional estimate's excess over always-transmit. Groups weigh by their size. Bonferroni's rule
shares the risk among the steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from ett_gym._support import Array, compiled, estimates

RATIO_CAP = 25.0
_RECENT = 12

# Columns of the sums: three origins, two powers of the capped mean, then the mixed powers.
_PLAIN, _CONDITIONAL, _CAPPED, _CAPPED_SUM, _CAPPED_SQUARE, _POWERS = range(6)


@compiled
def _add(
    norms: Array,
    excess: Array,
    sizes: Array,
    scale: float,
    first: bool,
    by_loop: Array,
    work: Array,
) -> None:
    groups = len(sizes)
    plain_sums, capped_sums = work[0], work[1]
    work[:] = 0.0
    for start in range(0, len(norms), groups):
        row = norms[start : start + groups]
        for g in range(len(row)):
            plain_sums[g] += row[g] * scale
            capped_sums[g] += min(row[g] * scale, RATIO_CAP)
    for loop in range(len(by_loop)):
        sums = by_loop[loop]
        # Powers are taken about the first values, so a spread far below the mean survives rounding.
        if first:
            sums[_PLAIN] = plain_sums[loop] / sizes[loop]
            sums[_CAPPED] = capped_sums[loop] / sizes[loop]
            sums[_CONDITIONAL] = excess[loop] * scale / sizes[loop]
        for g in range(loop, groups, len(by_loop)):
            plain = plain_sums[g] / sizes[g] - sums[_PLAIN]
            capped = capped_sums[g] / sizes[g] - sums[_CAPPED]
            conditional = excess[g] * scale / sizes[g] - sums[_CONDITIONAL]
            sums[_CAPPED_SUM] += sizes[g] * capped
            sums[_CAPPED_SQUARE] += sizes[g] * capped * capped
            row_term = sizes[g]
            for i in range(4):
                term = row_term
                for j in range(4 - i):
                    sums[_POWERS + 4 * i + j] += term
                    term *= conditional
                row_term *= plain


class Band(NamedTuple):
    mean: Array
    low: Array
    high: Array


class Tallies:
    """Sums of powers for each step and loop, in memory that does not grow with the episodes.

    Column j of a batch is in group j mod the number of groups, and so is loop j mod ``loops``'s.
    """

    def __init__(self, steps: int, loops: int) -> None:
        self._sums = np.zeros((steps, loops, _POWERS + 16))
        self._groups = self._episodes = 0

    def open(self, sizes: Array) -> None:
        """Begin a batch in which each loop's groups have these numbers of episodes."""
        self._first, self._sizes = not self._groups, sizes.repeat(self._sums.shape[1])
        self._work = np.zeros((2, len(self._sizes)))
        self._groups += len(sizes)
        self._episodes += int(sizes.sum())

    def add(self, index: int, squared_norms: Array, excess: Array, scale: float) -> None:
        _add(squared_norms, excess, self._sizes, scale, self._first, self._sums[index], self._work)

    def of(self, loop: int) -> "Tally":
        return Tally(self._sums[:, loop], self._groups, self._episodes)


class Tally:
    """One loop's sums, and the bands that follow from them."""

    def __init__(self, sums: Array, groups: int, episodes: int) -> None:
        self._sums, self._groups, self._episodes = sums, groups, episodes

    def _power(self, plain: Any, conditional: Any, order: int) -> Array:
        """The mean of (plain·P + conditional·C)^order, with P and C taken about their origins."""
        total = np.zeros(len(self._sums))
        for i in range(order + 1):
            weight = float(math.comb(order, i)) * plain**i * conditional ** (order - i)
            total += np.where(weight == 0, 0.0, weight * self._sums[:, _POWERS + 3 * i + order])
        return total / self._episodes

    def _variance(self, plain: Any, conditional: Any) -> Array:
        return np.maximum(
            self._power(plain, conditional, 2) - self._power(plain, conditional, 1) ** 2, 0.0
        )

    def _blend(
        self, plain: Any, conditional: Any, centre: Any, low_risk: float, risk: float
    ) -> Band:
        """Student's limits for a blend, with the Cornish–Fisher term where skew would mislead."""
        shift = self._power(plain, conditional, 1)
        variance = self._variance(plain, conditional)
        third = self._power(plain, conditional, 3) - 3 * shift * variance - shift**3
        skew = np.divide(third, variance**1.5, out=np.zeros_like(third), where=variance > 1e-200)
        groups = self._groups
        error = np.sqrt(variance / (groups - 1))
        skew = np.clip(skew / np.sqrt(groups), -1, 1)

        def reach(level: float, lean: Array) -> Array:
            level /= len(self._sums)
            term = estimates.skew_allowance(lean, level)
            return (estimates.student_quantile(groups, level) + term) * error

        # A step whose sample lacks the rare large values has a low mean and a low spread at once.
        # So no upper limit reaches less far than those of the steps before it do on average.
        mean = centre + shift
        above = reach(risk, skew)
        recent = np.convolve(above, np.full(_RECENT, 1 / _RECENT))[: len(above)]
        return Band(mean, mean - reach(low_risk, -skew), mean + np.maximum(above, recent))

    @np.errstate(over="ignore", invalid="ignore")
    def plain(self, risk: float, low_risk: float | None = None) -> Band:
        """The plain mean. ``risk`` is that of each side, unless the lower one has its own.

        The lower limit holds even with infinite variance. It is the better of two that do:
        Student's for the values capped at ``RATIO_CAP``, and Markov's inequality.
        """
        mean, _, high = self._blend(1.0, 0.0, self._sums[:, _PLAIN], risk, risk)
        level = (low_risk or risk) / (2 * len(self._sums))
        origin, linear, square = self._sums[:, _CAPPED:_POWERS].T
        shift = linear / self._episodes
        variance = np.maximum(square / self._episodes - shift**2, 0.0)
        reach = estimates.student_quantile(self._groups, level) * np.sqrt(
            variance / (self._groups - 1)
        )
        mean = np.maximum(mean, 0.0)
        return Band(mean, np.maximum(origin + shift - reach, mean * level), high)

    def conditional(self, always: Array, risk: float, combine: bool, low_risk: float) -> Band:
        """The conditional estimate on top of always-transmit's ratios, with the plain mean mixed in
        if ``combine``, in the share that makes the variance least."""
        share: Any = 0.0
        if combine:
            # Averaging over neighbouring steps keeps the share from following one step's luck.
            plain, conditional, gap = (
                scipy.ndimage.uniform_filter1d(self._variance(*blend), 15, mode="nearest")
                for blend in ((1.0, 0.0), (0.0, 1.0), (1.0, -1.0))
            )
            share = np.divide(conditional - plain + gap, 2 * gap, out=0 * gap, where=gap > 1e-200)
            share = np.where(self._variance(0.0, 1.0) > 0, share.clip(0, 1), 0.0)
        centre = share * self._sums[:, _PLAIN] + (1 - share) * (
            always + self._sums[:, _CONDITIONAL]
        )
        mean, low, high = self._blend(share, 1 - share, centre, low_risk / 2, risk)
        low = np.maximum(low, self.plain(risk, low_risk / 2).low)
        return Band(np.maximum(mean, 0.0), low, np.maximum(high, low))

    def gap(self, always: Array, risk: float) -> Band:
        """The plain mean less the conditional estimate, which is zero but for chance."""
        centre = self._sums[:, _PLAIN] - self._sums[:, _CONDITIONAL] - always
        return self._blend(1.0, -1.0, centre, risk, risk)
