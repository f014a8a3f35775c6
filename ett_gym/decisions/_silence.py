"""What a silent step adds to later second moments: the matrices W and D of docs/proofs.md."""

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.moments import Cycle, Schedule, dynamics_of, mixed, silence_gap
from ett_gym.problem import Problem


@compiled
def weigh(belief: Array, pulls: Array, pair: Array, values: Array) -> None:
    """Add the belief's mean of yᵀFe to ``values``. ``pulls`` has Fe for each of its rows."""
    for s in range(len(belief)):
        for a in range(len(pair)):
            for j in range(len(values)):
                values[j] += belief[s, j] * pulls[s, a, j] * pair[a, j]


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

    def before_a_silent_step(self, forms: Array) -> Array:
        """The forms one step earlier, if nothing arrives at that step."""
        unheard = self.dynamics.unheard
        return unheard.T @ self.averaged(forms) @ unheard

    def _gap(self, silent: Array) -> Array:
        return self.dynamics.success[:, None, None] * silence_gap(silent)

    def cost(self, silent: Array) -> Array:
        """By how much these forms fall if a packet is sent, as matrices of shape (states, 2n, n).

        That is yᵀD y = yᵀ·cost·e, as D's x̂x̂ block is zero.
        """
        gap, n = self._gap(silent), self.dynamics.n
        return np.concatenate([2 * gap[:, :n, n:], gap[:, n:, n:]], axis=1)

    def step(self, forms: Array) -> tuple[Array, Array]:
        """From W_i, the :meth:`cost` of a silence and W_{i+1}."""
        silent = self.before_a_silent_step(forms)
        return self.cost(silent), silent - self._send_prob * self._gap(silent)

    def total(self, first: Array, factor: float = 1.0) -> Array:
        """Σ_i factor^i W_i for the recursion that starts from ``first``."""
        later = Schedule(send_prob=self._send_prob)
        return Cycle(self.dynamics, later, backwards=True, factor=factor).total(np.array(first))
