"""The best policy on a scalar plant: for the reward's return, or for a cost problem's cost."""

import numpy as np

from ett_gym import presets
from ett_gym._defaults import HINGE_CAP, TRANSMIT_COST, VIOLATION_COST
from ett_gym._support import Array, checks
from ett_gym.decisions import Grid, knows_last_drop, thresholds, why_no_scalar_optimum
from ett_gym.policies._base import Stateless, one_if_equal
from ett_gym.problem import Loop, Problem, any_loop
from ett_gym.simulation import PhaseClock, simulator_for, split_observation

_GRID = 120
_SETTLED_STEPS = 200
"""The plan runs this far past the envelope's corner, so that it sees no end to stop sending for."""
_LONGEST_TRANSIENT = 2000


class Optimal(Stateless, built_in=True):
    """The best policy on a scalar plant, up to the error of a grid.

    On a cost problem it is the threshold on ‖e‖ with the least total cost, which no trigger beats
    (Chakravorty, Subramanian and Mahajan, 2017). That needs independent losses, and in LQG a
    predicting controller with LQR's gain.

    With an envelope it has the highest expected return, by dynamic programming. So it is best for
    the reward, which is not the objective: score it with ``evaluate`` like any
    other. It tells the step from how far the envelope has decayed, so it assumes the problem's own
    x_0 and envelope. On a bursty link its only knowledge of the link is the ``dropped`` flag, so
    there it is a strong baseline and not the optimum. The same holds with a sensor or a delay,
    whose share of the second moment it treats as a constant.

    Parameters
    ----------
    problem : Problem, CostProblem, preset name or path
        An envelope must settle within 2,000 steps.
    transmit_cost : float
        The weight of one packet in the reward, 1 by default.
    violation_cost : float
        The weight in the reward of passing the envelope, 0.25 by default.

    Attributes
    ----------
    level : float or None
        On a cost problem, the ‖e‖ from which it sends.
    """

    _dimension = 1
    level: float | None = None

    def __init__(
        self,
        problem: presets.ProblemLike,
        *,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
    ) -> None:
        self._problem = loop = any_loop(problem)
        if isinstance(loop, Problem):
            self._plan(loop, transmit_cost, violation_cost)
            return
        simulator_for(loop, 1, transmit_cost, violation_cost)  # Refuses other weights.
        reason = why_no_scalar_optimum(loop)
        if reason:
            raise ValueError(f"the best trigger is not known, as {reason}")
        self._weights: dict[str, float] = {}
        self.level, self._reads = thresholds(loop).level_at(loop.price), ()

    def _plan(self, problem: Problem, transmit_cost: float, violation_cost: float) -> None:
        transmit_cost = checks.non_negative("transmit_cost", transmit_cost)
        violation_cost = checks.non_negative("violation_cost", violation_cost)
        self._weights = {"transmit_cost": transmit_cost, "violation_cost": violation_cost}
        grid = Grid(problem, knows_last_drop(problem.channel), _GRID)
        corner = max(problem.settling_time, 1)
        if corner > _LONGEST_TRANSIENT:
            raise ValueError(
                f"dynamic programming needs an envelope that settles within {_LONGEST_TRANSIENT} "
                f"steps; this one takes {corner}"
            )
        value = np.zeros_like(grid.start)
        tables = []
        for k in range(corner + _SETTLED_STEPS, 0, -1):
            later = problem.envelope(k + 1 + problem.delay)
            ratio = grid.squares * (problem.bound / later) + problem.offset / later
            silent, sending = grid.choices(
                value + violation_cost * np.clip(ratio - 1, 0, HINGE_CAP)
            )
            sending += transmit_cost
            value = np.minimum(silent, sending)
            if k <= corner:
                tables.append(sending < silent)
        self._tables = np.array(tables[::-1])
        self._axes = grid.estimates, grid.errors
        self._clock = PhaseClock(problem, corner)

    @property
    def problem(self) -> Loop:
        """The problem that the policy was built for."""
        return self._problem

    def _fitted_starts(self) -> list[Array] | None:
        return self._tuned_for or [self._problem.initial_state]

    def _arguments(self) -> dict[str, object]:
        return {"problem": self._problem, **self._weights}

    def sends(self, batch: np.ndarray) -> np.ndarray:
        seen = split_observation(batch)
        if self.level is not None:
            return np.abs(seen.error[:, 0]) >= np.float64(self.level)
        root_bound = np.maximum(seen.root_bound, 1e-30)
        error = seen.error[:, 0] / root_bound
        estimate = seen.state[:, 0] / root_bound - error
        return self._tables[
            self._clock.index(one_if_equal(root_bound)),
            (seen.dropped > 0.5).astype(np.intp) if self._tables.shape[1] > 1 else 0,
            self._axes[0].nearest(estimate),
            self._axes[1].nearest(error),
        ]

    def __repr__(self) -> str:
        return "Optimal()" if self.level is None else f"Optimal(level {self.level:.4g})"
