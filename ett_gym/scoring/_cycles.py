"""Long-run means of a cost problem's loops, over whole cycles from one reception to another.

The first third of a run is left out. An episode's window then runs from its last reception before
that point to its last one before the end. Both ends are cut alike, so what that adds at one end it
takes off at the other, and a timer's window holds whole periods.
"""

import math

import numpy as np

from ett_gym._support import Array, Estimate, compiled, estimates
from ett_gym.decisions import LinkFilter, cost_of_silence
from ett_gym.moments import ALWAYS, moments_of, schedule_cost
from ett_gym.problem import CostProblem
from ett_gym.scoring._tails import SilentErrors
from ett_gym.simulation import Outcome

COST, SENDS, STEPS = range(3)
"""What is summed over a window."""
_GROUPS = 256
"""Episodes are added up in so many groups, whose spread gives the intervals."""


@compiled
def _add(
    costs: Array, attempted: np.ndarray, received: np.ndarray, totals: Array, marks: Array
) -> None:
    """``marks`` are the ``totals`` as they were at each episode's last reception."""
    for j in range(len(costs)):
        totals[COST, j] += costs[j]
        totals[SENDS, j] += attempted[j]
        totals[STEPS, j] += 1.0
    for row in range(3):
        for j in range(len(costs)):
            marks[row, j] = totals[row, j] if received[j] else marks[row, j]


class CycleAccount:
    """For ``copies`` equal loops. A batch's columns run over episodes, and in each over those."""

    def __init__(
        self, problem: CostProblem, copies: int, episodes: int, steps: int, has_moments: bool = True
    ) -> None:
        self.problem, self._copies = problem, copies
        self._has_moments = has_moments
        self.is_modelled = has_moments and problem.channel.is_exact
        self.is_conditional = self.is_modelled and moments_of(problem.simulated).is_known
        """Whether the cost is taken as always transmitting's, plus what the silences add. That has
        no heavy tail from runs of losses, as the plain cost has."""
        self._base = schedule_cost(problem, ALWAYS) if self.is_conditional else 0.0
        self._silence = cost_of_silence(problem) if self.is_conditional else None
        self._link = LinkFilter(problem.channel)
        self._edges = steps // 3, 2 * steps // 3, steps
        self.sums = np.zeros((2, 3, min(episodes, _GROUPS), copies))
        """By half of the window, quantity, group and loop."""
        self.tails = SilentErrors(episodes, copies)
        self.diverged = np.zeros(copies, np.int64)
        self._ages, self._episodes = np.zeros((2, copies)), 0
        """The sums of some steps' ages, and of their squares."""

    def open(self, outcome: Outcome) -> None:
        """Begin a batch, whose episodes have just been reset."""
        columns = len(outcome.reward)
        self._totals, self._marks = np.zeros((2, 3, columns))
        self._at_edges = [np.zeros((3, columns)) for edge in self._edges if not edge]
        self._belief = self._link.start(columns)
        self.tails.open(columns)

    def decided(self, k: int, pair: Array, attempted: np.ndarray) -> None:
        self._attempted, n = attempted, len(pair) // 2
        if not self._has_moments:
            return
        if self._silence is None:
            sizes = np.einsum("ij,ij->j", pair[n:], pair[n:]) * (attempted == 0)
        else:
            self._costs = self._silence(pair, self._belief) * (attempted == 0)
            sizes = np.abs(self._costs)
        self.tails.add(sizes, 1.0)

    def moved(self, k: int, outcome: Outcome) -> None:
        costs = self._costs if self.is_conditional else outcome.cost
        received = outcome.received
        if not self._has_moments:  # Any large cost may then hide a heavy tail.
            self.tails.add(costs, 1.0)
        _add(costs, self._attempted, received, self._totals, self._marks)
        if len(self._belief) > 1:
            self._belief = self._link.after(self._belief, outcome.transmitted & ~received, received)
        if k > self._edges[0] and k % 7 == self._edges[-1] % 7:
            ages = (k - self._marks[STEPS]).reshape(-1, self._copies)
            self._ages += ages.sum(axis=0), (ages * ages).sum(axis=0)
        for _ in range(self._edges.count(k)):
            # An episode that has long heard nothing is cut at the edge itself.
            is_recent = k - self._marks[STEPS] <= 3 * self._edges[0] // 4
            self._at_edges.append(np.where(is_recent, self._marks, self._totals))

    def close(self, outcome: Outcome) -> None:
        """End the batch."""
        halves = np.diff(self._at_edges, axis=0).reshape(2, 3, -1, self._copies)
        count, groups = halves.shape[2], self.sums.shape[2]
        members = (self._episodes + np.arange(count)) % groups
        np.add.at(np.moveaxis(self.sums, 2, 0), members, np.moveaxis(halves, 2, 0))
        self._episodes += count
        silences = self._totals[STEPS] - self._totals[SENDS] * self._has_moments
        self.tails.close(silences.reshape(-1, self._copies).sum(axis=0))
        self.diverged += outcome.diverged.reshape(-1, self._copies).sum(axis=0)

    @property
    def cycle(self) -> float:
        """The length of the cycles that matter, for the slowest of the loops.

        That is a timer's period. Where cycles vary the long ones count most, as they cost most.
        """
        return 1.5 * float((self._ages[1] / np.maximum(self._ages[0], 1.0)).max()) + 1

    def means(self, copy: int, half: int | None = None) -> Array:
        """One loop's control cost and fraction sent, as each group has them.

        The mean of a row is the ratio of the sums over all the groups. Its spread is that ratio's,
        to first order.
        """
        sums = self.sums[..., copy].sum(axis=0) if half is None else self.sums[half, ..., copy]
        steps = max(sums[STEPS].mean(), 1e-300)
        ratios = sums[:STEPS].mean(axis=1, keepdims=True) / steps
        found = ratios + (sums[:STEPS] - ratios * sums[STEPS]) / steps
        found[COST] += self._base
        return found


def drift(first: Array, second: Array) -> float:
    """By what share the groups' later means surely differ from their earlier ones, or else 0."""
    change = estimates.mean_of(second - first)
    sure = abs(change) - 2.5 * change.half_width  # About five standard errors.
    return max(sure / (abs(second.mean()) + 1e-300), 0.0) if math.isfinite(sure) else 0.0


def estimate_of(groups: Array) -> Estimate:
    """No cost and no fraction is negative."""
    found = estimates.skewed_mean_of(groups)
    return Estimate(max(found, 0.0), max(found.low, 0.0), found.high)
