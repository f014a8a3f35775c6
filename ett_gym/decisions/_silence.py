"""What a silent step adds to later second moments: the matrices W and D of docs/proofs.md."""

import numpy as np

from ett_gym._support import Array
from ett_gym.moments import Cycle, Schedule, dynamics_of, mixed, silence_gap
from ett_gym.problem import Problem


class Silence:
    """The recursion for W, for a sensor that later sends with probability ``send_prob``.

    The forms take y in the coordinates of ``frame``, and there is one for each state of the link.
    """

    def __init__(self, problem: Problem, send_prob: float = 1.0) -> None:
        self.dynamics = dynamics = dynamics_of(problem)
        self.frame, self._send_prob = dynamics.frame, send_prob
        self.squared_norm = np.broadcast_to(dynamics.squared_norm, dynamics.shape)
        """W_0, the form ‖x̂ + e‖²."""

    def averaged(self, forms: Array) -> Array:
        """The mean over the link's next state, for each present one."""
        return mixed(self.dynamics.transition.T, forms)

    def step(self, forms: Array) -> tuple[Array, Array]:
        """From W_i, the cost of a silence and W_{i+1}.

        The cost has shape (states, 2n, n), and yᵀD_i y = yᵀ·cost·e, as D's x̂x̂ block is zero.
        """
        dynamics, n = self.dynamics, self.dynamics.n
        silent = dynamics.unheard.T @ self.averaged(forms) @ dynamics.unheard
        gap = dynamics.success[:, None, None] * silence_gap(silent)
        cost = np.concatenate([2 * gap[:, :n, n:], gap[:, n:, n:]], axis=1)
        return cost, silent - self._send_prob * gap

    def total(self, first: Array, factor: float = 1.0) -> Array:
        """Σ_i factor^i W_i for the recursion that starts from ``first``."""
        later = Schedule(send_prob=self._send_prob)
        return Cycle(self.dynamics, later, backwards=True, factor=factor).total(np.array(first))
