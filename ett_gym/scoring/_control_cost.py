"""The control cost on a problem with an envelope, estimated so that no heavy tail flatters it.

A schedule's is exact. Another policy's is that of always transmitting, plus what its silences add.
"""

import math

import numpy as np

from ett_gym._support import Array, Estimate, estimates
from ett_gym.moments import ALWAYS, Schedule, has_finite_moment, moments_of, step_costs
from ett_gym.problem import Problem, Weights

_GROUPS = 256
"""A batch's groups are added up in so many, whose spread gives the intervals."""


def at_least(cost: Estimate) -> Estimate:
    """For a cost on which no upper confidence limit holds."""
    return Estimate(cost, max(cost.low, 0.0), math.inf)


class ControlCosts:
    """For ``loops`` equal loops: the mean over the steps from each of ``firsts`` to the last."""

    def __init__(
        self, problem: Problem, weights: Weights, loops: int, steps: int, firsts: list[int]
    ) -> None:
        self._problem, self.weights = problem, weights
        self._steps, self._firsts = steps, firsts
        self._sums = np.zeros((len(firsts), _GROUPS, loops))
        self._sizes = np.zeros(_GROUPS)
        self._groups_so_far = 0

    def open(self, sizes: Array) -> None:
        """Begin a batch, whose groups have these sizes."""
        self._places = (self._groups_so_far + np.arange(len(sizes))) % _GROUPS
        self._groups_so_far += len(sizes)
        np.add.at(self._sizes, self._places, sizes)
        self._added = np.zeros((len(self._firsts), len(sizes) * self._sums.shape[2]))

    def add(self, k: int, excess: Array) -> None:
        """What each group's silences up to the decision of k add to the step that it acts on."""
        step = k + self._problem.delay
        for added, first in zip(self._added, self._firsts, strict=True):
            if first <= step <= self._steps:
                added += excess

    def close(self) -> None:
        for sums, added in zip(self._sums, self._added, strict=True):
            np.add.at(sums, self._places, added.reshape(len(self._places), -1))

    def exact(self, schedule: Schedule) -> list[Estimate]:
        costs = step_costs(self._problem, self.weights, schedule, self._steps)
        with np.errstate(over="ignore"):
            means = [float(costs[first - 1 :].mean()) for first in self._firsts]
        return [Estimate(mean, mean, mean) for mean in means]

    def simulated(
        self,
        loop: int,
        plain: list[Estimate],
        has_diverged: bool,
        is_heavy: bool,
        is_modelled: bool,
    ) -> list[Estimate]:
        """``plain`` are the sample's own means. A tail ``is_heavy`` if the policy stays silent at
        large errors. The problem's moments are of use only if the episodes are ``modelled``."""
        problem = self._problem
        is_modelled = is_modelled and problem.channel.is_exact
        if has_diverged:  # A saturated state follows no equations, and costs too little.
            return [*map(at_least, plain)]
        if not (is_modelled and moments_of(problem).is_known):
            is_tame = not is_modelled or has_finite_moment(problem, 6)
            return plain if is_tame and not is_heavy else [*map(at_least, plain)]

        found = []
        is_used = self._sizes > 0
        for sums, first, always in zip(self._sums, self._firsts, self.exact(ALWAYS), strict=True):
            added = sums[is_used, loop] / (self._sizes[is_used] * (self._steps - first + 1))
            found.append(estimates.skewed_mean_of(always + added, self._sizes[is_used]))
        if is_used.sum() < 2:  # One pool of a shield has no spread to give an interval.
            return plain
        return [*map(at_least, found)] if is_heavy else found
