"""The quadratic cost xᵀQx + uᵀRu, which the reward can include."""

from typing import Any

import numpy as np

from ett_gym._files import matrices
from ett_gym._support import Array, checks
from ett_gym.problem import Problem

COSTS = ("state_cost", "input_cost")


def _compact(matrix: Array) -> Any:
    is_multiple = np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix)))
    return float(matrix[0, 0]) if is_multiple else tuple(map(tuple, matrix.tolist()))


class QuadraticCost:
    """Q and R are in the user's own coordinates, whatever the problem's ``norm_weight``."""

    def __init__(self, problem: Problem, state_cost: Any, input_cost: Any) -> None:
        sizes = problem.input_matrix.shape
        state, control = (
            checks.semidefinite(name, matrices.resolved(name, value), size)
            for name, value, size in zip(COSTS, (state_cost, input_cost), sizes, strict=True)
        )
        self.given = dict(zip(COSTS, map(_compact, (state, control)), strict=True))
        """The two weights, each as a number or as rows."""
        self.is_zero = not (state.any() or control.any())
        gain = problem.basic.gain
        if problem.norm_weight is not None:
            state = problem.reduction.inverse_root @ state @ problem.reduction.inverse_root
        self._state, self._estimate = state, gain.T @ control @ gain

    def __call__(self, state: Array, applied: Array) -> Array:
        """For columns of x, and of the estimate from which the controller made u."""
        return (self._state @ state * state + self._estimate @ applied * applied).sum(axis=0)
