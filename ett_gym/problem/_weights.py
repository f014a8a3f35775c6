"""A quadratic cost, in the coordinates that the simulator and the exact moments use."""

from typing import NamedTuple, Self

import numpy as np

from ett_gym._support import Array
from ett_gym.problem._problem import Problem


class Weights(NamedTuple):
    """Step k costs x_{k+1}ᵀ·state·x_{k+1} + x̂⁺_kᵀ·estimate·x̂⁺_k + e⁺_kᵀ·error·e⁺_k."""

    state: Array
    estimate: Array
    error: Array

    @classmethod
    def of_control(cls, problem: Problem, state_cost: Array, input_cost: Array) -> Self:
        """From the user's Q and R. The input is the gain times the estimate."""
        gain = problem.basic.gain
        if problem.norm_weight is not None:
            back = problem.reduction.inverse_root
            state_cost = back @ state_cost @ back
        return cls(state_cost, gain.T @ input_cost @ gain, np.zeros_like(state_cost))

    @classmethod
    def of_estimation(cls, error_cost: Array) -> Self:
        zero = np.zeros_like(error_cost)
        return cls(zero, zero, error_cost)

    def offset(self, problem: Problem) -> float:
        """What the sensor's noise and the delay add to each step's cost, whatever the policy."""
        if problem.basic is problem:
            return 0.0
        return float(np.vdot(self.state + self.error, problem.reduction.spreads[-1]))
