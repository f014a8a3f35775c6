"""What a cell records besides its policy's own scores: a learning curve, and the raw policy's."""

import abc
import contextlib
import functools
import math
from typing import Any, TypeAlias

from ett_gym import policies, scoring, tuning
from ett_gym._objectives import COST, ENVELOPE, Objective
from ett_gym.evaluation._cost_table import gap_of
from ett_gym.evaluation._study import Cell
from ett_gym.policies import PolicyLike
from ett_gym.problem import Task, system_of
from ett_gym.scoring import CostEvaluation, Effort, Evaluation
from ett_gym.simulation import Prices, checked_prices, cost_limit

_EPISODES = 2000
"""For a point of a curve. On a set they are shared among the members."""

Point: TypeAlias = tuple[float | None, float, float | None]
"""The priced cost, the fraction sent and the cost ratio."""


class Curve(abc.ABC):
    """The scores of checkpoints, all on the same episodes, which no verdict uses."""

    def __init__(self, cell: Cell, problem: Task) -> None:
        self._cell, self._problem = cell, problem
        episodes = min(cell.episodes, max(_EPISODES // len(problem.systems), 16))
        self._effort = Effort(episodes, cell.steps, cell.seed)
        self.points: list[tuple[int, float | None, float, float | None]] = []
        self.steps: int | None = None
        """Of the last checkpoint."""

    @abc.abstractmethod
    def point(self, policy: PolicyLike) -> Point | None:
        """None if the cell has no curve."""

    @abc.abstractmethod
    def raw_scores(self, policy: PolicyLike, effort: Effort) -> dict[str, object]:
        """Of the policy as it was learned, on the episodes of the run's own evaluation."""

    def against_the_bound(self, result: Any) -> dict[str, object]:
        return {}

    def add(self, steps: int, policy: PolicyLike) -> None:
        self.steps = steps
        point = self.point(policy)
        if point is not None:
            self.points.append((steps, *point))


class _EnvelopeCurve(Curve):
    @functools.cached_property
    def _prices(self) -> Prices | None:
        with contextlib.suppress(ValueError):
            if self._cell.has_curve:
                return checked_prices(tuning.objective_prices(self._problem), self._problem)
        return None

    def _cost_ratio(self, result: Evaluation) -> float | None:
        """The mean summed cost over its limit. A priced return is the limit less the cost and the
        packets."""
        prices = self._prices
        if prices is None:
            return None
        each = prices if isinstance(prices, tuple) else [prices] * len(result.parts)
        pairs = zip(each, result.parts, strict=True)
        limit = sum(cost_limit(listed, part.steps) for listed, part in pairs)
        excess = sum(
            -part.mean_return - part.transmission_fraction * part.steps for part in result.parts
        )
        return 1 + excess / limit if limit else None

    def point(self, policy: PolicyLike) -> Point | None:
        if self._prices is None:
            return None
        quick = policies.quickest(policy, self._problem)
        stream = scoring.STEERING
        result = scoring.simulate(quick, self._problem, self._effort, stream, prices=self._prices)
        cost = float(result.priced_cost or 0.0)
        sent = float(result.transmission_fraction)
        return cost, sent, self._cost_ratio(result)

    def raw_scores(self, policy: PolicyLike, effort: Effort) -> dict[str, object]:
        quick = policies.quickest(policy, self._problem)
        result = scoring.evaluate(quick, self._problem, *effort, prices=self._prices)
        assert isinstance(result, Evaluation)
        return {
            "raw_fraction": float(result.transmission_fraction),
            "raw_peak_ratio": result.peak_ratio,
            "raw_verdict": result.verdict,
            "raw_cost_ratio": self._cost_ratio(result),
        }


class _CostCurve(Curve):
    def point(self, policy: PolicyLike) -> Point | None:
        if not self._cell.has_curve:
            return None
        # An early checkpoint may hardly send, and is not worth the long run that it would need.
        system = system_of(self._problem)
        effort = self._effort._replace(steps=self._effort.length(system))
        quick = policies.quickest(policy, system)
        result = scoring.simulate_cost(quick, system, effort, scoring.STEERING)
        cost = float(result.total_cost) if math.isfinite(result.total_cost) else None
        return cost, float(result.transmission_fraction), None

    def raw_scores(self, policy: PolicyLike, effort: Effort) -> dict[str, object]:
        result = scoring.evaluate(policies.quickest(policy, self._problem), self._problem, *effort)
        assert isinstance(result, CostEvaluation)
        return {
            "raw_fraction": float(result.transmission_fraction),
            "raw_total_cost": float(result.total_cost),
            "raw_verdict": result.verdict,
        }

    def against_the_bound(self, result: CostEvaluation) -> dict[str, object]:
        """Every seed gets the same bound."""
        episodes = max(self._cell.episodes, scoring.LEAST_EPISODES)
        bound = tuning.cost_bound(self._problem, Effort(episodes, None, 0))
        gap = gap_of(result, bound)
        return {"lower_bound": bound, "gap": None if gap is None else float(gap)}


_CURVES: dict[Objective, type[Curve]] = {ENVELOPE: _EnvelopeCurve, COST: _CostCurve}


def curve_for(cell: Cell, problem: Task) -> Curve:
    return _CURVES[problem.objective](cell, problem)
