"""Lagrange multipliers that price the second moment, and the reward that they define.

The objective bounds a mean, so its Lagrangian is linear in ‖x‖²/env_k and has no hinge. There is
one price for each k while the envelope decays. After that the observation no longer tells the
time, so a single price serves.
"""

import numpy as np
import scipy.signal

from ett_gym._support import STEPS, Array
from ett_gym.problem import Problem
from ett_gym.scoring import Evaluation
from ett_gym.simulation import PhaseClock, split_observation
from ett_gym.tuning import padded_ratios

_FIRST_PRICE = 0.1
_PRICE_RANGE = np.log([0.005, 20.0])
_LOWEST_PROFILE, _HIGHEST_PROFILE = 0.2, 50.0
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN, _PROFILE_GAIN = 0.25, 1.5, 1.2
_LINEAR_UP_TO = 100.0
"""Past this ratio the cost grows like a logarithm, so a diverged episode cannot swamp the rest."""


def _smoothed(values: Array) -> Array:
    return scipy.signal.savgol_filter(values, 11, 1) if len(values) >= 11 else values


class Steering:
    """Moves the prices so that the measured second moment rides just under the envelope.

    A price is a common level times a profile over k. The level follows the settled part of the
    episode, and the profile follows how far each earlier k stands above that part. So a learner
    that lags, and misses at every k alike, does not bend the profile.
    """

    def __init__(
        self, problem: Problem, validation_episodes: int, steps: int = STEPS, contends: bool = False
    ) -> None:
        self._episodes, self._delay = validation_episodes, problem.delay
        self._clock = PhaseClock(problem, steps + 1)
        # The best prices are low early on and peak just before the envelope settles. A new
        # learner is too cautious to show that, so part of the peak is kept as a floor.
        remaining = np.arange(self._clock.last)[::-1]
        peak = np.where(remaining, 10 * np.exp(-remaining / 4), 0.0)
        self._floor = np.log(_LOWEST_PROFILE + 0.5 * peak)
        self._profile = np.maximum(np.log(np.exp(-remaining / 40) + peak), self._floor)
        self._level = np.log(_FIRST_PRICE * (3 if contends else 1))  # Waiting for a turn costs.
        self.prices = np.exp(self._level + self._profile)

    @property
    def state(self) -> Array:
        return np.concatenate([[self._level], self._profile, self.prices])

    @state.setter
    def state(self, values: Array) -> None:
        self._level = values[0]
        self._profile, self.prices = np.split(values[1:], 2)

    def reward(self, actions: np.ndarray, next_observation: np.ndarray) -> np.ndarray:
        seen = split_observation(next_observation)
        ratio = np.einsum("ij,ij->i", seen.state, seen.state)
        cost = np.minimum(ratio, _LINEAR_UP_TO)
        cost += _LINEAR_UP_TO * np.log(np.maximum(ratio / _LINEAR_UP_TO, 1.0))
        prices = self.prices[self._clock.index(seen.root_bound)]
        return (-actions - prices * (cost - 1)).astype(np.float32)

    def update(self, measured: Evaluation) -> None:
        # Aim at where the top of the band will be in a validation, which has more episodes.
        tops = [padded_ratios(loop, self._episodes)[1:] for loop in measured.loops or [measured]]
        top = np.pad(np.mean(tops, axis=0)[self._delay :], (0, self._delay), "edge")
        last = self._clock.last
        # The curve has a kink at the envelope's corner, so smoothing must not reach across it.
        errors = np.log(np.maximum(_smoothed(top[:last]), 1e-3))
        errors[-1] = common = np.log(max(top[last - 1 :].mean(), 1e-3))
        if abs(common) < 0.5:
            # Prices rise faster than they fall, as one k above the envelope fails the objective.
            self._profile += _PROFILE_GAIN * (errors - common).clip(-0.03, 0.3)
            self._profile = self._profile.clip(self._floor, np.log(_HIGHEST_PROFILE))
        common = np.clip(common, -0.3, 0.3)
        self._level = np.clip(self._level + _INTEGRAL_GAIN * common, *_PRICE_RANGE)
        self.prices = np.exp(self._level + _PROPORTIONAL_GAIN * common + self._profile)
