"""The equilibrium that the loop is steered to, and the control law about it."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._support import Array
from ett_gym.loop._packet import checked_vector
from ett_gym.problem import Loop

_TOLERANCE, _ROUNDING = 1e-6, 1e-12
"""Of the terms that must cancel in each state's equation, and of the state itself."""


class SetPoint(NamedTuple):
    """x_ref and u_ref, with x_ref = A x_ref + Q u_ref."""

    state: Array
    input: Array
    is_origin: bool

    @classmethod
    def origin(cls, problem: Loop) -> Self:
        return cls(np.zeros(problem.dimension), np.zeros(len(problem.gain)), True)

    @classmethod
    def of(cls, problem: Loop, state: ArrayLike) -> Self:
        """Where several inputs would hold the state, this has the smallest."""
        if not len(problem.gain):
            raise ValueError("estimation has no input, so it cannot steer to a set point")
        x = checked_vector("the set point", state, problem.dimension)
        drift, inputs = problem.state_matrix - np.eye(len(x)), problem.input_matrix
        rounding = _ROUNDING * (np.abs(problem.state_matrix) @ np.abs(x) + 1e-3 * np.abs(x).max())
        # Each equation is solved in its own units.
        units = np.abs(np.hstack([drift, inputs])).max(axis=1, initial=1e-300)
        solved = np.linalg.lstsq(inputs / units[:, None], -drift @ x / units, rcond=None)
        u = np.asarray(solved[0], np.float64)
        terms = np.abs(drift) @ np.abs(x) + np.abs(inputs) @ np.abs(u)
        if (np.abs(drift @ x + inputs @ u) > _TOLERANCE * terms + rounding).any():
            nearest = np.array2string(_nearest_equilibrium(drift, inputs, x), precision=10)
            raise ValueError(
                "a set point must be an equilibrium, and no input u gives x = A x + Q u for this "
                f"state. The nearest that is one is {nearest}"
            )
        return cls(x, u, not x.any())

    def deviation(self, x: Array) -> Array:
        return x if self.is_origin else x - self.state

    def input_for(self, problem: Loop, estimate: Array) -> Array:
        """u = u_ref + L (x̂⁺ − x_ref)."""
        u = problem.gain.dot(self.deviation(estimate))
        return u if self.is_origin else self.input + u

    def moved_on(self, own_model: Array, estimate: Array) -> Array:
        """x̂_{k+1} = x_ref + M (x̂⁺_k − x_ref)."""
        moved = own_model.dot(self.deviation(estimate))
        return moved if self.is_origin else self.state + moved


def _nearest_equilibrium(drift: Array, inputs: Array, x: Array) -> Array:
    import scipy.linalg

    states = scipy.linalg.orth(scipy.linalg.null_space(np.hstack([drift, inputs]))[: len(x)], 1e-9)
    nearest = states @ (states.T @ x)
    return np.where(np.abs(nearest) > _ROUNDING * np.abs(x).max(), nearest, 0.0)
