"""The least mean return that is allowed, and the verdict on whether a sample keeps it."""

import math
from typing import NamedTuple

import numpy as np

from ett_gym._objectives import Verdict
from ett_gym._support import Array, Estimate, estimates
from ett_gym.wrappers._episodes import Sample

_MOST_EPISODES = 10**6


class LeastReturn(NamedTuple):
    levels: Array
    """What each episode's return is held against. Their mean is the least return."""
    worst_return: float = math.inf
    """No episode's return is taken to be lower than this, or than the lowest of its sample."""

    @classmethod
    def below(cls, always: Array, tolerance: float) -> "LeastReturn":
        """Pairing each episode with always-transmit's takes out the luck of its start."""
        return cls(always * (1 - math.copysign(tolerance, always.mean())))

    def knowing(self, worst_return: float) -> "LeastReturn":
        return self._replace(worst_return=min(self.worst_return, worst_return))

    def margins(self, sample: Sample) -> Array:
        return sample.returns - self.levels[: len(sample.returns)]

    def _worst_margin(self, sample: Sample) -> float:
        return min(self.worst_return, sample.returns.min()) - self.levels.max()

    def margin(self, sample: Sample) -> Estimate:
        return estimates.mean_with_rare_failures(self.margins(sample), self._worst_margin(sample))

    def _lower_limit(self, sample: Sample, episodes: float) -> float:
        """Of the margin, if so many episodes turned out as the sample did."""
        return estimates.gaffke_limit(self.margins(sample), self._worst_margin(sample), episodes)

    def _episodes_to_decide(self, sample: Sample) -> int | None:
        margins, count = self.margins(sample), 1.25 * len(sample.returns)
        while count < _MOST_EPISODES:
            upper = -estimates.gaffke_limit(-margins, -margins.max(), count)
            if self._lower_limit(sample, count) >= 0 or upper < 0:
                return int(float(f"{count:.2g}"))
            count *= 1.25
        return None

    def verdict(self, sample: Sample) -> tuple[Verdict, str]:
        """With its reason."""
        margin = self.margin(sample)
        if margin.low >= 0:
            worst = min(self.worst_return, sample.returns.min())
            return (
                "met",
                f"the mean return is above the least return, if none can be under {worst:.5g}",
            )
        if margin.high < 0:
            return "violated", "the mean return is under the least return"
        count = self._episodes_to_decide(sample)
        if count is None:
            return (
                "inconclusive",
                "it lies so near the least return that a million episodes would not decide",
            )
        return "inconclusive", f"about {count:,} episodes would decide"

    def has_headroom(self, sample: Sample, episodes: int) -> bool:
        """Whether so many fresh episodes would very likely say "met".

        They may be unlucky in two ways: by two standard errors in their ordinary episodes, and by
        one episode as bad as can be, which takes the place of this sample's worst.
        """
        ordinary = np.sort(self.margins(sample))[1:]
        luck = 2 * ordinary.std(ddof=1) * math.sqrt(1 / episodes + 1 / len(ordinary))
        unlucky = estimates.gaffke_limit(ordinary, self._worst_margin(sample), episodes, unlucky=1)
        return bool(unlucky >= luck and self._lower_limit(sample, episodes) >= 0)
