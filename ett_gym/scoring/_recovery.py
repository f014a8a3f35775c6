"""A stress test for an infinite cost: does the policy come back from a huge error, and how fast?

However rarely such an error occurs, the long-run cost is infinite unless the mean square dies out
from there. That mean is made up of ever rarer episodes. So the losses that they need are forced,
and after each step the episodes are drawn again in proportion to their part of it.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ett_gym._support import Array
from ett_gym.policies import Policy
from ett_gym.problem import CostProblem, System
from ett_gym.scoring._forced_run import ForcedRun
from ett_gym.scoring._splitting import CannotCopyError, copied_state, remembers

_EPISODES, _LEAST_IN_A_GROUP = 251, 24
_START = 1e-2
"""The error's square at the start, as a share of that at which a state saturates."""
_HOME, _LARGE = 1e-3, 1e-4
"""Shares of that start: an episode is back below the first, and far out above the second."""


class Recovery(NamedTuple):
    """What the later half of the test showed for one loop. Growths are logarithms, over it all."""

    growth: float
    """Of the mean square. It is −inf if every episode has come back."""
    fourth_growth: float
    """Of the mean of the square's square."""
    is_silent: bool
    """Whether the policy was at times silent at a large error."""
    has_given_up: bool
    """Whether it sent nothing at all for that loop."""


def _can_reach_any_error(loop: CostProblem) -> bool:
    return loop.noise != "uniform" or loop.channel.mean_success < 1


def _prime_from(least: int) -> int:
    """So that the axis of a policy's state that runs over the episodes can be told by it."""
    return next(
        n for n in itertools.count(least) if all(n % d for d in range(2, math.isqrt(n) + 1))
    )


def _growth(logs: Array) -> float:
    """Of the straight line that fits them best, from its first point to its last."""
    if not np.isfinite(logs).all():
        return -math.inf
    return float(np.polyfit(np.linspace(0, 1, len(logs)), logs, 1)[0])


class _Test:
    """Each group of episodes begins with one loop, its *victim*, far out."""

    def __init__(
        self, actor: Policy, system: System, victims: list[int], rng: np.random.Generator
    ) -> None:
        count = _prime_from(max(_EPISODES, _LEAST_IN_A_GROUP * len(victims)))
        self._actor = actor
        self._rng = rng
        self._run = ForcedRun(actor, system, count, rng)
        self.groups = np.arange(count) * len(victims) // count
        self._firsts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        self._struck = np.array(victims)[self.groups, None] == np.arange(len(system.loops))
        # Under a predictor a reception ends the excursion, so only an outage matters.
        can_be_forced = [loop.predicts and loop.channel.is_exact for loop in system.loops]
        self._is_forced = self._struck & can_be_forced
        self._starts = np.empty(len(system.loops))
        for part, places in zip(self._run.simulator.parts, self._run.places, strict=True):
            self._starts[places] = _START * part.saturation
        self._run.displace(self._struck, self._starts)
        self._excess = np.zeros(self._struck.shape)
        """The logarithm of the factor that saturation has taken off each loop's square."""
        self._logs = self._log_sizes()
        self._weights = np.ones(count)
        self._can_copy = True

    def _log_sizes(self) -> Array:
        """Of each episode's square, summed over its loops."""
        run = self._run
        for part, places in zip(run.simulator.parts, run.places, strict=True):
            self._excess[:, places] += np.log(np.maximum(part.shrunk, 1.0)).reshape(run.count, -1)
            part.shrunk[:] = 0.0
        self._shares = run.unshrunk_sizes / self._starts
        self._excess[self._shares < _HOME] = 0.0
        return np.logaddexp.reduce(np.log(self._shares + 1e-300) + self._excess, axis=1)

    def _by_group(self, values: Array) -> Array:
        return np.add.reduceat(values, self._firsts)

    def step(self, k: int) -> Array:
        """By group: the factors on the two means, and whether it was silent far out, and sent."""
        run = self._run
        chances = np.ones(self._run.count)
        sends = np.zeros(self._struck.shape, np.bool_)
        for part, places, sent in zip(run.simulator.parts, run.places, run.decide(), strict=True):
            sends[:, places] = sent.reshape(run.count, -1) != 0
            forced = self._is_forced[:, places] & sends[:, places]
            if forced.any():
                chances *= part.force_losses(forced.ravel()).reshape(run.count, -1).min(axis=1)
        is_silent = (~sends & (self._shares > _LARGE)).any(axis=1)
        has_sent = (sends & self._struck).any(axis=1)
        run.move()

        before, self._logs = self._logs, self._log_sizes()
        is_out = self._is_forced.any(axis=1) | (self._shares.max(axis=1) > _HOME)
        factors = np.exp(np.minimum(self._logs - before, 100.0))
        weights = self._weights * chances * factors * is_out
        earlier = np.maximum(self._by_group(self._weights), 1e-300)
        found: list[np.ndarray] = [
            self._by_group(each) / earlier for each in (weights, weights * factors)
        ]
        found += [self._by_group(self._weights * flags) > 0 for flags in (is_silent, has_sent)]
        self._weights = weights / np.maximum(self._by_group(weights), 1e-300)[self.groups]
        if k in (0, 8) and remembers(self._actor, run.count):
            self._can_copy = False
        if self._can_copy:
            self._draw_again()
        return np.array(found)

    def _draw_again(self) -> None:
        """Evenly along each group's weights, from one random offset."""
        run = self._run
        sizes = np.bincount(self.groups)[self.groups]
        is_alive = (self._by_group(self._weights) > 0)[self.groups]
        weights = np.where(is_alive, self._weights, 1 / sizes)
        places = (np.arange(run.count) - self._firsts[self.groups] + self._rng.random()) / sizes
        parents = weights.cumsum().searchsorted(self.groups + places)
        parents = parents.clip(self._firsts[self.groups], self._firsts[self.groups] + sizes - 1)
        try:
            state: Any = copied_state(run.state, parents, {1, *map(len, run.places)})
        except CannotCopyError:
            self._can_copy = False
            return
        run.state, self._weights = state, is_alive / sizes
        run.copy_episodes(parents)
        self._logs, self._excess = self._logs[parents], self._excess[parents]
        self._shares = self._shares[parents]


def recoveries(
    actor: Policy, system: System, steps: int, rng: np.random.Generator
) -> dict[int, Recovery]:
    """By the place of the loop that was thrown out, which is the first of each distinct one."""
    victims = [at[0] for loop, at in system.distinct_loops.items() if _can_reach_any_error(loop)]
    if not victims:
        return {}
    test = _Test(actor, system, victims, rng)
    rows = []
    for k in range(steps):
        rows.append(test.step(k))
        if not rows[-1][0].any():  # All have come back.
            return {place: Recovery(-math.inf, -math.inf, False, False) for place in victims}
    with np.errstate(divide="ignore"):
        logs = np.log(np.array(rows)[:, :2]).cumsum(axis=0)[steps // 2 :]
    flags = np.array(rows)[steps // 2 :, 2:].max(axis=0)
    found = {}
    for group, place in enumerate(victims):
        growth, fourth_growth = map(_growth, logs[..., group].T)
        is_silent, has_sent = flags[:, group] > 0
        found[place] = Recovery(growth, fourth_growth, bool(is_silent), not has_sent)
    return found
