"""Scores of the long run: the later half of the steps after the envelope has reached its bound."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ett_gym._files import files
from ett_gym._support import Array, Estimate, estimates
from ett_gym.problem import System
from ett_gym.scoring._bands import Tallies
from ett_gym.scoring._statistics import Scores
from ett_gym.simulation import Outcome

_LEAST_STEPS = 20
SCORE_NAMES = "transmission_fraction", "control_cost"
SETTLED = "Settled: in the later half of the steps after the envelope has reached its bound B."


@dataclasses.dataclass(frozen=True)
class Settled:
    """The scores of the settled stretch, which are those of the long run.

    The whole run's scores include a start in which a trigger hardly sends, and whose decay makes up
    most of the control cost. The settled stretch is the later half of the steps after the envelope
    has reached its bound B. No verdict or rank depends on it.

    A schedule's scores are exact. If the stretch comes before it has forgotten its start, they are
    those of its limit. A simulated policy has none in that case, and its ``reason`` says so.

    On a shared link the stretch is that of the loop that settles last. On a set each member has
    its own. In both, the first two scores combine as the whole run's do.

    Attributes
    ----------
    transmission_fraction : Estimate
        Packets sent per step.
    control_cost : Estimate
        The mean of xᵀQx + uᵀRu per step.
    ratio : Estimate
        The mean of E‖x‖²/B. On a link or a set it is the highest of the loops or members.
    first_step : int
        The k at which the stretch begins. On a set it is that of the same member.
    """

    transmission_fraction: Estimate
    control_cost: Estimate
    ratio: Estimate
    first_step: int

    def to_dict(self) -> dict[str, object]:
        """The scores in JSON's types."""
        return files.plain(vars(self))


def first_settled_step(system: System, steps: int) -> int | None:
    """None if the stretch would be too short to tell anything."""
    reached = max(1, *(loop.settling_time for loop in system.distinct_loops))
    first = reached + (steps - reached + 1) // 2
    return first if steps - first + 1 >= _LEAST_STEPS else None


def of_several(
    parts: Sequence[Settled | None], means: dict[str, Estimate] | None
) -> Settled | None:
    """With these ``means``, or by default those of the parts."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    if means is None:
        means = {
            n: estimates.mean_of_estimates([getattr(p, n) for p in known]) for n in SCORE_NAMES
        }
    worst = max(known, key=lambda part: part.ratio)
    low = max(part.ratio.low for part in known)
    high = max(part.ratio.high for part in known)
    return Settled(**means, ratio=Estimate(worst.ratio, low, high), first_step=worst.first_step)


def of_loops(loops: Sequence[Settled | None], sample: dict[str, Estimate]) -> Settled | None:
    """For a link, whose ``sample`` has the means of its episodes. Its cost is the loops' sum."""
    known = [loop for loop in loops if loop is not None]
    if len(known) < len(loops):
        return None
    means = sample | {"control_cost": estimates.sum_of_estimates([p.control_cost for p in known])}
    sent = [loop.transmission_fraction for loop in known]
    if not any(fraction.half_width for fraction in sent):  # Each loop's may be exact.
        means["transmission_fraction"] = estimates.mean_of_estimates(sent)
    return of_several(known, means)


class SettledSums:
    """What an evaluation keeps of the stretch, for ``loops`` equal loops."""

    def __init__(self, first: int, steps: int, loops: int, is_pooled: bool) -> None:
        self.first = first
        self._last = steps
        self._length = steps - first + 1
        self.tallies = Tallies(1, loops)
        """Of each episode's mean over the stretch."""
        self.means = [Scores(is_pooled, SCORE_NAMES) for _ in range(loops)]

    def open(self, sizes: Array, columns: int) -> None:
        """Begin a batch, whose groups have these sizes."""
        self.tallies.open(sizes)
        self._norms, self._costs = np.zeros((2, columns))
        self._excess = np.zeros(len(sizes) * len(self.means))

    def add(self, k: int, outcome: Outcome, excess: Array, sends: Array) -> None:
        """After the decision at k, which gives the state at k + 1. ``sends`` are those so far."""
        if k == self.first - 1:
            self._earlier_sends = sends.copy()
        if self.first <= k + 1 <= self._last:
            self._norms += outcome.squared_norm
            self._excess += excess
        if k >= self.first and outcome.control_cost is not None:
            self._costs += outcome.control_cost

    def close(self, sends: Array, bound: float, pools: Sequence[int]) -> Array:
        """End the batch. Returns its scores, of shape (2, episodes, loops)."""
        self.tallies.add(0, self._norms, self._excess, 1 / (bound * self._length))
        totals = np.array([sends - self._earlier_sends, self._costs]) / self._length
        totals = totals.reshape(2, -1, len(self.means))
        for loop, means in enumerate(self.means):
            means.add(totals[..., loop], *pools)
        return totals
