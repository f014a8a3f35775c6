"""What a silent step adds to later second moments: the matrices W and D of docs/theory.md."""

from typing import NamedTuple

import numpy as np

from ett_gym._support import Array
from ett_gym.analysis._series import lyapunov, series
from ett_gym.problem import Problem, error_dynamics


class Weights(NamedTuple):
    """A quadratic form in (x̂, e), by blocks. The last two have one for each state of the link."""

    estimate: Array
    cross: Array
    error: Array

    def plus(self, other: "Weights", factor: float = 1.0) -> "Weights":
        return Weights(*(own + factor * more for own, more in zip(self, other, strict=True)))

    def whole(self) -> Array:
        """The matrices, of shape (states, 2n, 2n)."""
        estimate = np.broadcast_to(self.estimate, self.cross.shape)
        return np.block([[estimate, self.cross], [self.cross.swapaxes(1, 2), self.error]])


def natural_units(problem: Problem) -> Array:
    """For each state, a power of two near its size under noise, against the largest state's."""
    basic = problem.basic
    spread = lyapunov(
        basic.closed_loop,
        basic.noise_cov + error_dynamics(problem) @ basic.noise_cov @ error_dynamics(problem).T,
    )
    variances = np.diag(spread)
    shares = np.divide(variances, variances.max(), out=np.ones(len(spread)), where=variances > 0)
    return np.exp2(np.round(np.log2(shares.clip(1e-60)) / 2))


class Silence:
    """The recursion for W, for a sensor that later sends with probability ``send_prob``.

    With ``units``, the forms take (x̂, e) with each state divided by its unit.
    """

    def __init__(
        self, problem: Problem, send_prob: float = 1.0, units: Array | None = None
    ) -> None:
        units = np.ones(problem.dimension) if units is None else units
        self.closed_loop = problem.basic.closed_loop * units / units[:, None]
        self.plant = error_dynamics(problem) * units / units[:, None]
        self.transition, self.success, _ = problem.channel.chain()
        self._now = self.success[:, None, None]
        self._later = send_prob * self._now
        each = np.tile(np.diag(units**2), (len(self.success), 1, 1))
        self.squared_norm = Weights(each[0], each, each)
        """W_0, the form ‖x̂ + e‖²."""

    def averaged(self, blocks: Array) -> Array:
        """The mean over the link's next state, for each present one."""
        return (self.transition @ blocks.reshape(len(blocks), -1)).reshape(blocks.shape)

    def step(self, weights: Weights) -> tuple[Array, Weights]:
        """From W_i, the cost of a silence and W_{i+1}.

        The cost has shape (states, 2n, n), and yᵀD_i y = yᵀ·cost·e, as D's x̂x̂ block is zero.
        """
        heard = self.closed_loop.T @ weights.estimate @ self.closed_loop
        cross = self.closed_loop.T @ self.averaged(weights.cross) @ self.plant - heard
        error = self.plant.T @ self.averaged(weights.error) @ self.plant - heard
        lost = 1 - self._later
        cost = self._now * np.concatenate([2 * cross, error], axis=1)
        return cost, Weights(heard, heard + lost * cross, heard + lost * error)

    def total(self, first: Weights, factor: float = 1.0) -> Weights:
        """Σ_i factor^i W_i for the recursion that starts from ``first``."""
        closed_loop, plant = self.closed_loop.T, self.plant.T
        estimate = lyapunov(np.sqrt(factor) * closed_loop, first.estimate)
        heard = factor * self._later * (closed_loop @ estimate @ closed_loop.T)
        lost = factor * ((1 - self._later[:, 0]) * self.transition).T
        return Weights(
            estimate,
            series(lost, closed_loop, first.cross + heard, plant),
            series(lost, plant, first.error + heard),
        )
