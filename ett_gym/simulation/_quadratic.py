"""The quadratic cost xᵀQx + uᵀRu, which the reward can include."""

from typing import Any

import numpy as np

from ett_gym._files import matrices
from ett_gym._support import Array, checks, compiled
from ett_gym.problem import Problem, Task, Weights, any_loops_in
from ett_gym.simulation._transition import BLAS_FROM

COSTS = ("state_cost", "input_cost")


def _compact(matrix: Array) -> Any:
    is_multiple = np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix)))
    return float(matrix[0, 0]) if is_multiple else tuple(map(tuple, matrix.tolist()))


def control_costs(problem: Problem, state_cost: Any, input_cost: Any) -> list[Array]:
    """Q and R as checked matrices."""
    each = zip(COSTS, (state_cost, input_cost), problem.input_matrix.shape, strict=True)
    return [checks.semidefinite(name, matrices.resolved(name, v), size) for name, v, size in each]


@compiled
def _add_products(form: Array, columns: Array, totals: Array) -> None:
    for a in range(len(form)):
        for b in range(len(form)):
            for j in range(len(totals)):
                totals[j] += form[a, b] * columns[a, j] * columns[b, j]


def add_form(form: Array, columns: Array, totals: Array) -> None:
    """Add xᵀ·form·x to ``totals``, for each column x."""
    if len(form) < BLAS_FROM:
        _add_products(form, columns, totals)
    else:
        totals += np.einsum("aj,aj->j", form @ columns, columns)


class QuadraticCost:
    """Q and R are in the user's own coordinates, whatever the problem's ``norm_weight``."""

    def __init__(self, problem: Task, state_cost: Any, input_cost: Any) -> None:
        loops = [loop.simulated for loop in any_loops_in(problem)]
        first = control_costs(loops[0], state_cost, input_cost)
        self.given = dict(zip(COSTS, map(_compact, first), strict=True))
        """The two weights, each as a number or as rows."""
        self.is_zero = not any(weight.any() for weight in first)
        if not self.is_zero:
            costs = self.given.values()
            self.weights = [
                Weights.of_control(loop, *control_costs(loop, *costs)) for loop in loops
            ]
            """For each loop or member."""
            self._state, self._estimate, _ = np.swapaxes(self.weights, 0, 1)

    def __call__(self, state: Array, applied: Array, members: np.ndarray | None) -> Array:
        """For columns of x, and of the estimate from which the controller made u."""

        def terms(forms: Array, columns: Array) -> Array:
            if members is None:
                return forms[0] @ columns * columns
            return np.einsum("jab,bj->aj", forms[members], columns) * columns

        return (terms(self._state, state) + terms(self._estimate, applied)).sum(axis=0)
