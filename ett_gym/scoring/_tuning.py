"""Choosing the cheapest policy of a family that meets the objective."""

import math

from ett_gym import policies, presets
from ett_gym._support import EPISODES, STEPS, Array
from ett_gym.scoring._evaluate import (
    SELECTING,
    Evaluation,
    checked_effort,
    fourth_moment_growth,
    simulate,
)

_HEADROOM = 1.6
"""A chosen policy must fit under the envelope with its band this much wider, so that fresh
episodes will very likely say "met" too."""

_PILOT = 2048
_LOWEST_LEVEL, _HIGHEST_LEVEL = 2.0**-8, 2.0**12


def padded_ratios(result: Evaluation) -> Array:
    """The top of the widened band over the envelope, indexed by k."""
    moment = result.second_moment
    return (moment + _HEADROOM * (result.band_high - moment)) / result.envelope


def meets_with_headroom(result: Evaluation) -> bool:
    return result.verdict == "met" and padded_ratios(result)[1:].max() <= 1


class _Judge:
    """Tests candidates, on a small pilot where that is enough to tell."""

    def __init__(self, problem: presets.ProblemLike, episodes: int, steps: int, seed: int) -> None:
        self._problem = presets.resolve(problem)
        self._effort = checked_effort(episodes, steps, seed)

    def _trial(self, policy: policies.Policy) -> Evaluation:
        problem, (episodes, steps, seed) = self._problem, self._effort
        pilot = simulate(policy, problem, min(episodes, _PILOT), steps, seed, SELECTING)
        hopeless = pilot.verdict == "violated" or fourth_moment_growth(policy, problem) >= 1
        if hopeless or meets_with_headroom(pilot) or episodes <= _PILOT:
            return pilot
        return simulate(policy, problem, episodes, steps, seed, SELECTING)

    def passes(self, policy: policies.Policy) -> bool:
        return meets_with_headroom(self._trial(policy))

    def require_always(self) -> None:
        """Each family ends in always transmitting, its last resort."""
        if not meets_with_headroom(result := self._trial(policies.Always())):
            raise ValueError(
                "no setting was shown to meet the objective with room to spare, not even always "
                f"transmitting: {result.reason}"
            )


def tune_threshold(
    problem: presets.ProblemLike, episodes: int = EPISODES, steps: int = STEPS, seed: int = 0
) -> policies.Threshold:
    """The threshold with the highest level, to about 1%, that meets the objective.

    The search draws its own random numbers, which ``evaluate`` never uses, and leaves room for
    an evaluation with the same number of episodes. More episodes narrow the band, and so allow
    a higher level.

    Raises
    ------
    ValueError
        If no level, not even 0, can be shown to meet the objective. The message says why.
    """
    judge = _Judge(problem, episodes, steps, seed)
    if judge.passes(silent := policies.Threshold(_HIGHEST_LEVEL)):
        return silent
    low, high, level = 0.0, math.inf, 1.0
    while high > 1.012 * low and _LOWEST_LEVEL <= level < _HIGHEST_LEVEL:
        low, high = (level, high) if judge.passes(policies.Threshold(level)) else (low, level)
        level = 2 * low if math.isinf(high) else float(f"{math.sqrt(low * high) or high / 2:.4g}")
    if low == 0:
        judge.require_always()
    return policies.Threshold(low)


def tune_age(
    problem: presets.ProblemLike, episodes: int = EPISODES, steps: int = STEPS, seed: int = 0
) -> policies.AgeOfInformation:
    """The age-of-information policy with the longest wait. See :func:`tune_threshold`."""
    judge = _Judge(problem, episodes, steps, seed)
    if judge.passes(silent := policies.AgeOfInformation(steps + 1)):
        return silent
    low, high = 1, steps + 1
    while high > low + 1:
        age = min(2 * low, (low + high) // 2)
        low, high = (age, high) if judge.passes(policies.AgeOfInformation(age)) else (low, age)
    if low == 1:
        judge.require_always()
    return policies.AgeOfInformation(low)
