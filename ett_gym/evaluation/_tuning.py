"""Choosing the cheapest policy of a family that meets the objective."""

import math
from collections.abc import Callable

from ett_gym import policies, presets
from ett_gym._checks import Array
from ett_gym._defaults import EPISODES, STEPS
from ett_gym.evaluation._evaluate import SELECTING, Evaluation, fourth_moment_growth, simulate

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


def _judge(
    problem: presets.ProblemLike, episodes: int, steps: int, seed: int
) -> Callable[[policies.Policy], bool]:
    """A test of candidates. Raises if even always transmitting, where each family ends, fails."""
    resolved = presets.resolve(problem)

    def trial(policy: policies.Policy) -> Evaluation:
        pilot = simulate(policy, resolved, min(episodes, _PILOT), steps, seed, SELECTING)
        hopeless = pilot.verdict == "violated" or fourth_moment_growth(policy, resolved) >= 1
        if hopeless or meets_with_headroom(pilot) or episodes <= _PILOT:
            return pilot
        return simulate(policy, resolved, episodes, steps, seed, SELECTING)

    if not meets_with_headroom(always := trial(policies.Always())):
        raise ValueError(
            "there is nothing to tune, as even always transmitting cannot be shown to meet the "
            f"objective with room to spare: {always.reason}"
        )
    return lambda policy: meets_with_headroom(trial(policy))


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
        If not even level 0 can be shown to meet the objective. The message says why.
    """
    meets = _judge(problem, episodes, steps, seed)
    low, high, level = 0.0, math.inf, 1.0
    while high > 1.012 * low and _LOWEST_LEVEL <= level <= _HIGHEST_LEVEL:
        low, high = (level, high) if meets(policies.Threshold(level)) else (low, level)
        level = 2 * low if math.isinf(high) else float(f"{math.sqrt(low * high) or high / 2:.4g}")
    return policies.Threshold(low)


def tune_age(
    problem: presets.ProblemLike, episodes: int = EPISODES, steps: int = STEPS, seed: int = 0
) -> policies.AgeOfInformation:
    """The age-of-information policy with the longest wait. See :func:`tune_threshold`."""
    meets = _judge(problem, episodes, steps, seed)
    low, high = 1, steps + 2
    while high > low + 1:
        age = min(2 * low, (low + high) // 2)
        low, high = (age, high) if meets(policies.AgeOfInformation(age)) else (low, age)
    return policies.AgeOfInformation(low)
