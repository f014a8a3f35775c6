"""The envelope as the transmitter follows it, and the observation that is scaled by it."""

import functools
from typing import NamedTuple, Self

import numpy as np

from ett_gym._defaults import SATURATION
from ett_gym._support import Array
from ett_gym.problem import CostProblem, Loop, Problem
from ett_gym.simulation import observation_unit


@functools.lru_cache(maxsize=16)
def _closed_loop(problem: Problem) -> Array:
    return problem.closed_loop


def in_the_norm(problem: Loop, x: Array) -> Array:
    """In the coordinates whose plain norm is the problem's."""
    return x if problem.norm_weight is None else problem.reduction.root.dot(x)


def squared_norm(problem: Loop, x: Array) -> float:
    weighted = in_the_norm(problem, x)
    return float(weighted.dot(weighted))


class Envelope(NamedTuple):
    """Its two decaying parts. A cost problem has none, so both stay at 0."""

    decay: float
    """γ c^{2k} ‖x_0‖²."""
    z: float
    """The paper's envelope, which restarts at each reception."""
    ideal: Array
    """The deviation from the set point that a loop with no noise and no losses would have."""

    @classmethod
    def starting(cls, problem: Loop, start: Array, when_used: Array) -> Self:
        """``when_used`` is what the start has become by the time that its packet is used."""
        if isinstance(problem, CostProblem):
            return cls(0.0, 0.0, 0 * start)
        decay = problem.overshoot * squared_norm(problem, start)
        return cls(decay, squared_norm(problem, when_used), start)

    def moved_on(self, problem: Loop) -> "Envelope":
        factor = problem.simulated.rate**2
        ideal = self.ideal
        if isinstance(problem, Problem):
            ideal = _closed_loop(problem).dot(ideal)
        return Envelope(factor * self.decay, factor * self.z, ideal)

    def after_a_command(self, problem: Loop, change: Array) -> "Envelope":
        """Nothing measured enters. An envelope that followed the measured deviation would grow with
        the error under a moving set point, and no trigger would ever fire."""
        if isinstance(problem, CostProblem):
            return self
        ideal = self.ideal - change
        size = squared_norm(problem, ideal)
        return Envelope(max(self.decay, problem.overshoot * size), max(self.z, size), ideal)

    def after_reception(self, problem: Loop, size: float, age: int) -> "Envelope":
        """Of a packet that stood for ‖x‖² = ``size``, so many steps ago."""
        if isinstance(problem, CostProblem):
            return self
        return self._replace(z=problem.rate ** (2 * age) * size)

    def observed(
        self, problem: Loop, deviation: Array, error: Array, age: int, dropped: bool
    ) -> np.ndarray:
        """In the order of ``envs.split_observation``."""
        bound = problem.simulated.bound
        scale = max(self.decay, bound) ** 0.5
        if not len(problem.gain):  # In estimation nothing depends on the state.
            deviation = error
        sizes = *in_the_norm(problem, deviation).tolist(), *in_the_norm(problem, error).tolist()
        seen = [size / scale for size in (*sizes, self.z**0.5, bound**0.5)]
        if not -SATURATION <= min(seen) <= max(seen) <= SATURATION:
            reach = SATURATION * observation_unit(problem)
            seen = np.clip(seen, -reach, reach).tolist()
        return np.array([*seen, 1 / age, dropped], np.float32)
