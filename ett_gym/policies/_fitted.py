"""A threshold whose level changes over time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._support import Array, checks
from ett_gym.policies._base import ModelBased, Stateless, one_if_equal, squared_norms
from ett_gym.problem import loops_in, system_of
from ett_gym.simulation import PhaseClock, split_observation


class FittedThreshold(ModelBased, Stateless, built_in=True):
    """A threshold that changes over time: transmit when ‖e_k‖ ≥ level_k·√env_k.

    It tells the step k from the observation, by how far the envelope has decayed.

    ``evaluation.make_policy("fitted-threshold", problem)`` fits the levels as a learner's
    calibration is fitted, so a learner's lead over it is due to learning.

    Parameters
    ----------
    problem : Problem, ProblemSet, preset name or path
        For a set, k counts the steps of its ``clock``.
    levels : array_like
        The thresholds for k = 1, 2, …, at most until the envelope reaches its bound. The last holds
        for all later steps.
    """

    _reads = ()

    def __init__(self, problem: presets.ProblemLike, levels: ArrayLike) -> None:
        task = presets.resolve(problem)
        self._problem = problem = presets.resolve_loop(system_of(task), "a level over time")
        self._dimension = problem.dimension
        self._tuned_for = [loop.initial_state for loop in loops_in(task)]
        self._levels = levels = np.atleast_1d(checks.real_array("levels", levels))
        levels.flags.writeable = False
        most = max(problem.settling_time, 1)
        if levels.ndim > 1 or not 1 <= len(levels) <= most or levels.min() < 0:
            raise ValueError(
                f"levels must be 1 to {most} numbers, zero or more: one for each step until the "
                f"envelope settles; got {checks.shown(levels.tolist())}"
            )
        self._clock = PhaseClock(problem, len(levels))

    @property
    def levels(self) -> Array:
        """The threshold for k = 1, 2, …, in units of √env. It cannot be changed."""
        return self._levels

    def sends(self, batch: np.ndarray) -> np.ndarray:
        seen = split_observation(batch)
        phases = seen.root_bound
        levels = self._levels[self._clock.index(one_if_equal(phases))]
        return squared_norms(seen.error) >= levels**2

    def __repr__(self) -> str:
        return f"FittedThreshold({len(self._levels)} levels, the last {self._levels[-1]:.4g})"
