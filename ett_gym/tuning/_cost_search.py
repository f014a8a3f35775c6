"""The member of a family of policies that has the least total cost."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ett_gym import scoring
from ett_gym._defaults import SuitedCount
from ett_gym.checker import infeasibility_proofs
from ett_gym.moments import ALWAYS, schedule_cost
from ett_gym.problem import System
from ett_gym.scoring import CostEvaluation, Effort, Progress

_PILOT_DIVISOR = 10
_MOST_STRIDES = 16
_SAME = 1e-6
"""Costs that differ by less than this share count as equal."""
_EXPECTED_TRIALS = 12


def require_a_finite_cost(system: System, effort: Effort) -> None:
    """Raise at once where no search could show a cost to be finite."""
    proofs = infeasibility_proofs(system)
    if proofs:
        raise ValueError(f"no policy has a finite cost: {proofs[0]}")
    if effort.episodes < scoring.LEAST_EPISODES:
        raise ValueError(
            f"tuning needs at least {scoring.LEAST_EPISODES} episodes; got {effort.episodes}"
        )


def cost_of(result: CostEvaluation) -> float:
    """Only a cost that is shown to be finite counts."""
    return float(result.total_cost) if result.verdict == "bounded" else math.inf


class CostSearch:
    """``build`` makes the member for a setting. All the trials get the same noise and losses, from
    episodes that ``evaluate`` never draws."""

    def __init__(
        self,
        system: System,
        effort: Effort,
        build: Callable[[Any], Any],
        progress: Progress | None = None,
    ) -> None:
        self._system, self._effort, self._build, self._progress = system, effort, build, progress
        share = _PILOT_DIVISOR * math.sqrt(len(system.loops))
        self._pilot = max(int(effort.episodes / share), 2 * scoring.LEAST_EPISODES)
        self._results: dict[tuple[float, int], CostEvaluation] = {}
        timers = (schedule_cost(loop, ALWAYS) + loop.typical.cost for loop in system.loops)
        self._ceiling: float = 20 * sum(timers)
        """A trial that costs more is not worth running for long enough to settle."""

    def result(self, setting: float, pilots: int = 1) -> CostEvaluation:
        if (setting, pilots) not in self._results:
            episodes = SuitedCount(min(pilots * self._pilot, self._effort.episodes))
            found = scoring.simulate_cost(
                self._build(setting),
                self._system,
                self._effort._replace(episodes=episodes),
                scoring.SELECTING,
                ceiling=self._ceiling,
            )
            self._results[setting, pilots] = found
            self._ceiling = min(self._ceiling, 1.5 * cost_of(found))
            if self._progress is not None:
                self._progress(len(self._results), max(_EXPECTED_TRIALS, len(self._results) + 1))
        return self._results[setting, pilots]

    def uncapped(self, setting: float) -> CostEvaluation:
        """For a point of a curve, which is wanted however much it costs."""
        self._ceiling = math.inf
        return self.result(setting)

    def cost(self, setting: float, pilots: int = 1) -> float:
        return cost_of(self.result(setting, pilots))

    def confirmed(self, setting: float) -> CostEvaluation:
        """On all the episodes, and with the stress tests."""
        policy = self._build(setting)
        stream = scoring.SELECTING
        return scoring.simulate_cost(policy, self._system, self._effort, stream, stress_tests=True)

    def _downhill(self, start: float, moved: Callable[[float, float], float]) -> float:
        """Stride by stride, for as long as the cost falls. A lower setting sends more, so that is
        the way out of an infinite cost."""
        best = start
        for way in (-1, 1):
            for stride in range(_MOST_STRIDES):
                tried = moved(best, way * (1 + stride // 3))
                is_lost = way < 0 and math.isinf(self.cost(best))
                # Far too eager, all settings send alike. The way on may then still lead down.
                is_level = way > 0 and self.result(best).transmission_fraction > 0.999
                falls = self.cost(tried) < self.cost(best) * (1 - _SAME)
                is_same = self.cost(tried) <= self.cost(best) * (1 + _SAME)
                if tried == best or not (falls or is_lost or (is_level and is_same)):
                    break
                best = tried
            if best != start and self.cost(best) < self.cost(start):
                break
        return best

    def _valley(self, settings: list[float], pilots: int) -> tuple[float, float]:
        """The lowest point of a parabola through their costs, which is less noisy than any one."""
        costs = np.array([self.cost(setting, pilots) for setting in settings])
        best = int(costs.argmin())
        logs = np.log(settings)
        if np.isfinite(costs).all():
            parabola = np.polynomial.Polynomial.fit(logs, costs, 2)
            if parabola.coef[2] > _SAME * costs[best]:
                lowest = float(parabola.deriv().roots()[0])
                if logs.min() < lowest < logs.max():
                    return float(f"{math.exp(lowest):.4g}"), float(parabola(lowest))
        return float(f"{settings[best]:.4g}"), float(costs[best])

    def rough_level(self, start: float, stride: float) -> tuple[float, float]:
        """A positive setting and its cost. The factor ``stride`` changes that cost a little."""
        best = self._downhill(start, lambda level, count: float(f"{level * stride**count:.6g}"))
        return self._valley([float(f"{best * stride**i:.6g}") for i in (-1, 0, 1)], 1)

    def best_level(self, start: float, stride: float) -> float:
        """The same to within a few percent, or 0 if that is no worse."""
        rough, cost = self.rough_level(start, stride)
        if rough < start / stride and self.cost(0.0) <= cost * (1 + _SAME):
            return 0.0
        return self._valley([rough * stride ** (i / 2) for i in range(-2, 3)], 2)[0]

    def best_wait(self, start: int, limits: tuple[int, int]) -> int:
        """A whole number within these limits."""

        def moved(factor: float, wait: float, count: float) -> int:
            change = round(wait * factor**count) - wait or math.copysign(1, count)
            return int(np.clip(wait + change, *limits))

        best = int(np.clip(start, *limits))
        for factor in (1.5, 1.2, 1.07, 1.02):
            best = int(self._downhill(best, functools.partial(moved, factor)))
        return best

    def require_bounded(self, setting: float) -> None:
        result = self.result(setting)
        if result.verdict != "bounded":
            raise ValueError(
                f"tuning found no setting whose cost is shown to be finite. The most eager one is "
                f"{result.verdict}: {result.reason}"
            )
