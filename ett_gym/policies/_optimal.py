"""The policy with the best return, by dynamic programming."""

import numpy as np

from ett_gym import presets
from ett_gym._defaults import HINGE_CAP, TRANSMIT_COST, VIOLATION_COST
from ett_gym._support import checks
from ett_gym.decisions import Grid, knows_last_drop
from ett_gym.policies._base import ModelBased, Stateless, one_if_equal
from ett_gym.simulation import PhaseClock, split_observation

_GRID = 120
_SETTLED_STEPS = 200
"""The plan runs this far past the envelope's corner, so that it sees no end to stop sending for."""
_LONGEST_TRANSIENT = 2000


class Optimal(ModelBased, Stateless, built_in=True):
    """The policy with the highest expected return on a scalar plant, up to the error of a grid.

    It is best for the reward, which is not the objective: score it with ``evaluate`` like any
    other. It tells the step from how far the envelope has decayed, so it assumes the problem's own
    x_0 and envelope. On a bursty link its only knowledge of the link is the ``dropped`` flag, so
    there it is a strong baseline and not the optimum. The same holds with a sensor or a delay,
    whose share of the second moment it treats as a constant.

    Parameters
    ----------
    problem : Problem, preset name or path
        Its envelope must settle within 2,000 steps.
    transmit_cost : float
        The weight of one packet in the reward, 1 by default.
    violation_cost : float
        The weight in the reward of passing the envelope, 0.25 by default.
    """

    _dimension = 1

    def __init__(
        self,
        problem: presets.ProblemLike,
        *,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
    ) -> None:
        self._problem = problem = presets.resolve_loop(problem)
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

    def _arguments(self) -> dict[str, object]:
        return {"problem": self._problem, **self._weights}

    def sends(self, batch: np.ndarray) -> np.ndarray:
        seen = split_observation(batch)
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
        return "Optimal()"
