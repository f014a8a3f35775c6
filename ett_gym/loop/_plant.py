"""The linear plant and what is measured of it."""

from collections.abc import Iterable

import numpy as np

from ett_gym._support import Array
from ett_gym.problem import LAWS, Loop, mixing_matrix


def predicted(problem: Loop, x: Array, inputs: Iterable[Array]) -> Array:
    """Where these inputs take x if there is no noise: x ← A x + Q u for each."""
    for u in inputs:
        x = problem.state_matrix.dot(x) + problem.input_matrix.dot(u)
    return x


def measured(problem: Loop, x: Array, w: Array) -> Array:
    """y = C x + w, or x itself without a sensor."""
    return x if problem.sensor is None else problem.sensor.output_matrix @ x + w


class Noise:
    """Draws in the order in which the environments do, so that a seed means the same in both."""

    def __init__(self, problem: Loop, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        self._process = mixing_matrix(problem.noise_cov)
        sensor = problem.sensor
        self._sensor = np.zeros((0, 0)) if sensor is None else mixing_matrix(sensor.noise_cov)

    def first_error(self) -> Array:
        """The true x_0 less the one that both ends are told: the filter's settled error."""
        problem = self._problem
        if problem.sensor is None:
            return np.zeros(problem.dimension)
        reduction = problem.simulated.reduction
        root = reduction.inverse_root @ reduction.filter_root
        return root @ self._rng.standard_normal(problem.dimension)

    def draw(self) -> tuple[Array, Array]:
        """v_k = Σ^½ · unit noise, and w_{k+1} = R^½ · unit noise."""
        n = self._problem.dimension
        LAWS[self._problem.noise].fill(self._rng, unit := np.empty(n + len(self._sensor)))
        return self._process @ unit[:n], self._sensor @ unit[n:]
