"""The floor on the return, and the laziest member of a family of triggers that keeps it."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import gymnasium as gym
import numpy as np

from ett_gym._support import Array, estimates
from ett_gym.wrappers._episodes import Rule, Sample, run_rule
from ett_gym.wrappers._triggers import ActionChange, Change, ObservationChange

Verdict = Literal["met", "violated", "inconclusive"]
FAMILIES: dict[str, type[Change] | None] = {
    "action-change": ActionChange,
    "observation-change": ObservationChange,
    "period": None,
}
LEAST_EPISODES = 30
_RUNGS, _BISECTIONS = 14, 4
_FOR_SAFETY = 0.01
"""The share of the packets that a tuned level gives up, to lie further from the edge."""


class Point(NamedTuple):
    """One setting of a family, on the tuning episodes."""

    setting: float
    transmission_fraction: float
    task_return: float


class Floor(NamedTuple):
    """What each episode's return is held against. Their mean is the floor."""

    levels: Array

    @classmethod
    def below(cls, always: Array, tolerance: float) -> "Floor":
        """Pairing each episode with always-transmit's takes out the luck of its start."""
        return cls(always * (1 - math.copysign(tolerance, always.mean())))

    def margins(self, sample: Sample) -> Array:
        return sample.returns - self.levels[: len(sample.returns)]

    def verdict(self, sample: Sample) -> Verdict:
        margin = estimates.mean_of(self.margins(sample))
        return "met" if margin.low >= 0 else "violated" if margin.high < 0 else "inconclusive"

    def has_room(self, sample: Sample, episodes: int) -> bool:
        """Whether so many fresh episodes would likely say "met"."""
        margins = self.margins(sample)
        luck = 0.7 * math.sqrt(1 / episodes + 1 / len(margins))
        return bool(margins.mean() >= margins.std(ddof=1) * (1.96 / math.sqrt(episodes) + luck))


def always(observation: np.ndarray, step: int) -> int:
    return 1


def rule_of(env: gym.Env, family: str, setting: float) -> Rule:
    if (kind := FAMILIES[family]) is None:
        return lambda _, step: (step + 1) % setting == 0  # The reset delivers the first action.
    distance = kind(env, setting).distance
    return lambda observation, _: distance(observation) >= setting


def _first_rung(env: gym.Env, family: str, seeds: Sequence[int]) -> float:
    """Half of what one step usually changes."""
    if (kind := FAMILIES[family]) is None:
        return 2
    trigger, distances = kind(env, 0.0), []

    def noted(observation: np.ndarray, step: int) -> int:
        distances.append(trigger.distance(observation))
        return 1

    run_rule(env, noted, seeds[:5])
    return float(np.mean([each for each in distances if each > 0] or [1.0])) / 2


def tuned(
    env: gym.Env, family: str, floor: Floor, seeds: Sequence[int], episodes: int
) -> tuple[float, list[Point]]:
    """The setting, which at worst always transmits, and the curve.

    A ladder of settings is climbed on a few episodes. All of them then close in on the edge.
    """
    is_whole, points = FAMILIES[family] is None, {}
    rounded: Callable[[float], float] = round if is_whole else lambda value: float(f"{value:.3g}")

    def tried(setting: float, count: int) -> Sample:
        sample = run_rule(env, rule_of(env, family, setting), seeds[:count])
        # The floor's own luck on these episodes is taken out, so that the points are comparable.
        task_return = floor.levels.mean() + floor.margins(sample).mean()
        points[setting] = Point(setting, float(sample.transmission_fraction), float(task_return))
        return sample

    high = rounded(_first_rung(env, family, seeds))
    for _ in range(_RUNGS):
        sample = tried(high, max(len(seeds) // 10, LEAST_EPISODES))
        if floor.margins(sample).mean() < 0 or not sample.sends.any():
            break
        high = rounded(2 * high)
    if not sample.sends.any() and floor.has_room(tried(high, len(seeds)), episodes):
        return high, sorted(points.values())
    low, least = None, 1 if is_whole else 0
    for number in range(_BISECTIONS + _RUNGS // 2):
        guess = rounded(math.sqrt(low * high) if low else high / (2 if number else 1.5))
        if guess in (low, high, least) or (low and number >= _BISECTIONS):
            break
        low, high = (
            (guess, high) if floor.has_room(tried(guess, len(seeds)), episodes) else (low, guess)
        )
    if low and not is_whole:
        # Near the edge a higher level may save next to nothing, and risks rare failures.
        most = points[low].transmission_fraction * (1 + _FOR_SAFETY)
        for safer in (rounded(0.9 * low), rounded(0.8 * low)):
            sample = tried(safer, len(seeds))
            if sample.transmission_fraction > most or not floor.has_room(sample, episodes):
                break
            low = safer
    return low or least, sorted(points.values())
