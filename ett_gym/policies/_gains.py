"""The calibration of one loop: a gain on (x, e) for each phase of the episode, and the guard."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._defaults import SATURATION
from ett_gym._support import checks, compiled
from ett_gym.moments import can_run_away
from ett_gym.policies._base import one_if_equal, squared_norms
from ett_gym.problem import CostProblem, Loop, Problem
from ett_gym.simulation import PhaseClock, split_observation, state_and_error

GUARD = 4.0
"""The scaled ‖e‖/√env from which a calibrated trigger sends, whatever its policy says. Networks go
silent in states that they never met. As the guard is scaled too, a high enough gain meets the
objective wherever a threshold can."""


@compiled
def _scaled(value: np.float32, gain: np.float32) -> np.float32:
    """Within the observation's space, which for a cost problem in large units is wider."""
    limit = max(np.float32(SATURATION), abs(value))
    return min(max(value * gain, -limit), limit)


@compiled
def _scale_first_columns(rows: np.ndarray, count: int, gains: np.ndarray) -> None:
    """``gains`` has one entry for each row, or one for all."""
    for i in range(count):
        if len(gains) == 1:
            gain = gains[0]
            for j in range(len(rows)):
                rows[j, i] = _scaled(rows[j, i], gain)
        else:
            for j in range(len(rows)):
                rows[j, i] = _scaled(rows[j, i], gains[j])


class Gains(NamedTuple):
    """Both arrays are float32, as in a policy file."""

    phases: np.ndarray
    """Rising values of √B/s, which divide the episode into stretches."""
    values: np.ndarray
    """The gain in each stretch."""

    @classmethod
    def of(cls, loop: Loop, values: ArrayLike) -> Self:
        """From the gains for k = 1, 2, …, of which the last holds for all later steps."""
        array = np.atleast_1d(checks.real_array("gains", values))
        most = max(loop.simulated.settling_time, 1)
        if (
            array.ndim > 1
            or not 1 <= len(array) <= most
            or not (0 < array.min() <= array.max() <= 1e9)
        ):
            raise ValueError(
                f"gains must be 1 to {most} positive numbers, at most 1e9: one for each step until "
                f"the envelope settles; got {checks.shown(array.tolist())}"
            )
        gains = cls(
            PhaseClock(loop, len(array)).boundaries.astype(np.float32), array.astype(np.float32)
        )
        gains.values.flags.writeable = False
        return gains

    def scale(self, rows: np.ndarray) -> None:
        """In place, for a batch of the loop's observations. They stay within their space."""
        stretch = self.phases.searchsorted(one_if_equal(split_observation(rows).root_bound))
        _scale_first_columns(rows, state_and_error(rows).shape[1], self.values[stretch])


def guard_of(loop: Loop, gains: Gains) -> float | None:
    """The scaled ‖e‖ from which a calibrated trigger sends, or None if it needs no guard.

    On a cost problem the guard is there only to keep the cost finite. So it lies at a fixed
    multiple of the typical error, whatever the gain.
    """
    if isinstance(loop, Problem):
        return GUARD
    if not can_run_away(loop.simulated):
        return None
    return GUARD * usual_error(loop) * float(gains.values[-1])


def usual_error(loop: CostProblem) -> float:
    """Without a predictor the estimate falls behind the state, and the error is then as large."""
    return loop.typical.error if loop.predicts else max(loop.typical.error, loop.typical.state)


def guard_sends(scaled_rows: np.ndarray, guard: float) -> np.ndarray:
    error = split_observation(scaled_rows).error
    return squared_norms(error) >= guard**2
