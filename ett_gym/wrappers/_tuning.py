"""The laziest member of a family of triggers that keeps the least return."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from ett_gym.wrappers._episodes import Rule, Sample, run_rule
from ett_gym.wrappers._least_return import LeastReturn
from ett_gym.wrappers._triggers import ActionChange, Change, ObservationChange

FAMILIES: dict[str, type[Change] | None] = {
    "action-change": ActionChange,
    "observation-change": ObservationChange,
    "period": None,
}
LEAST_EPISODES = 30
_DOUBLINGS = 14
"""Of the setting, in the search for one that fails."""
_BISECTIONS = 4
_TUNED_FOR = 1000
"""A setting is chosen to be met in this many episodes or more. Far fewer can show nothing."""
_FOR_SAFETY = 0.03
"""The share of the packets that a tuned level gives up, to lie further from the edge."""


class Point(NamedTuple):
    """One setting of a family, on the tuning episodes."""

    setting: float
    transmission_fraction: float
    task_return: float


class Tuned(NamedTuple):
    setting: float | None
    """None if nothing short of always transmitting keeps the least return."""
    curve: list[Point]
    worst_return: float
    """Of all the episodes that were run."""


def rule_of(env: gym.Env, family: str, setting: float) -> Rule:
    kind = FAMILIES[family]
    if kind is None:
        return lambda _, step: (step + 1) % setting == 0  # The reset delivers the first action.
    distance = kind(env, setting).distance
    return lambda observation, _: not distance(observation) < setting


def _first_setting(env: gym.Env, family: str, seeds: Sequence[int]) -> float:
    """Half of what one step usually changes."""
    kind = FAMILIES[family]
    if kind is None:
        return 2
    trigger, distances = kind(env, 0.0), []

    def noted(observation: np.ndarray, step: int) -> int:
        distances.append(trigger.distance(observation))
        return 1

    run_rule(env, noted, seeds[:5])
    return float(np.mean([each for each in distances if each > 0] or [1.0])) / 2


class _Trials:
    """The settings of one family that have been run, each on the first of the same seeds."""

    def __init__(self, env: gym.Env, family: str, least: LeastReturn, seeds: Sequence[int]) -> None:
        self._env, self._family, self._seeds, self.least = env, family, seeds, least
        self._few = max(len(seeds) // 10, LEAST_EPISODES)
        self.samples: dict[float, Sample] = {}

    def run(self, setting: float, count: int) -> Sample:
        parts = [self.samples[setting]] if setting in self.samples else []
        seeds = self._seeds[len(parts[0].returns) if parts else 0 : count]
        if seeds:
            parts.append(run_rule(self._env, rule_of(self._env, self._family, setting), seeds))
        self.samples[setting] = sample = Sample.joined(parts)
        self.least = self.least.knowing(sample.returns.min())
        return sample

    def briefly(self, setting: float) -> Sample:
        return self.run(setting, self._few)

    def passes(self, setting: float, episodes: int) -> bool:
        """On all the seeds, unless a part of them already has a mean under the least return."""
        for count in (2 * self._few, len(self._seeds) // 2):
            if self.least.margins(self.run(setting, max(count, self._few))).mean() < 0:
                return False
        return self.least.has_headroom(self.run(setting, len(self._seeds)), episodes)

    def result(self, setting: float | None) -> Tuned:
        # Always-transmit's luck on these episodes is taken out, so that the points are comparable.
        curve = [
            Point(
                tried,
                float(sample.transmission_fraction),
                float(self.least.levels.mean() + self.least.margins(sample).mean()),
            )
            for tried, sample in sorted(self.samples.items())
        ]
        return Tuned(setting, curve, self.least.worst_return)


def tuned(
    env: gym.Env, family: str, least: LeastReturn, seeds: Sequence[int], episodes: int
) -> Tuned:
    """The setting doubles until it fails on a few episodes. All then close in on the edge."""
    is_whole, trials = FAMILIES[family] is None, _Trials(env, family, least, seeds)
    rounded: Callable[[float], float] = round if is_whole else lambda value: float(f"{value:.3g}")
    episodes = max(episodes, _TUNED_FOR)

    high = rounded(_first_setting(env, family, seeds))
    for _ in range(_DOUBLINGS):
        sample = trials.briefly(high)
        if least.margins(sample).mean() < 0 or not sample.sends.any():
            break
        high = rounded(2 * high)
    if not sample.sends.any() and trials.passes(high, episodes):
        return trials.result(high)
    low, sends_always = None, 1 if is_whole else 0
    for number in range(_BISECTIONS + _DOUBLINGS // 2):
        guess = rounded(math.sqrt(low * high) if low else high / (2 if number else 1.5))
        if guess in (low, high, sends_always) or (low and number >= _BISECTIONS):
            break
        low, high = (guess, high) if trials.passes(guess, episodes) else (low, guess)
    if low and not is_whole:
        # Near the edge a higher level may save next to nothing, and risks rare failures.
        edge = trials.samples[low]
        for safer in [rounded(share * low) for share in (0.85, 0.7)]:
            sent = trials.run(safer, max(len(seeds) // 2, LEAST_EPISODES)).sends
            is_dearer = sent.sum() > (1 + _FOR_SAFETY) * edge.sends[: len(sent)].sum()
            if is_dearer or not trials.passes(safer, episodes):
                break
            low = safer
    return trials.result(low)
