"""What one silent step adds to all the later costs of a cost problem."""

import functools

import numpy as np

from ett_gym._support import Array
from ett_gym.decisions._silence import Silence, weigh
from ett_gym.moments import silence_gap, step_form
from ett_gym.problem import CostProblem


class CostOfSilence:
    """The form yᵀDy in y = (x̂, e), if each later step sends with probability ``send_prob``.

    With a probability of 1, any policy of finite cost has the long-run cost of always transmitting,
    plus the mean of this form over its silent steps (docs/proofs.md).
    """

    def __init__(self, problem: CostProblem, send_prob: float) -> None:
        silence = Silence(problem.simulated, send_prob)
        dynamics, self.frame = silence.dynamics, silence.frame
        stage = np.broadcast_to(step_form(dynamics, problem.weights), dynamics.shape)
        success = dynamics.success[:, None, None]
        later = silence.total(stage - send_prob * success * silence_gap(stage))
        self.forms = silence.cost(stage + silence.before_a_silent_step(later))
        """For each state of the link, the matrix F of yᵀFe, in the coordinates of ``frame``."""
        if problem.why_not_errors_alone is None:
            self.forms[:, : dynamics.n] = 0.0  # It is, but for rounding.
        self.of_the_noise = float(np.vdot(self.forms, dynamics.noise[..., dynamics.n :]))
        """The mean cost of a silence one step after a reception, from the error alone."""
        self._table = self.forms
        if self.frame.is_diagonal:  # Mere units go into the table.
            units = np.diag(self.frame.inverse)
            self._table = self.forms * np.outer(np.tile(units, 2), units)

    def __call__(self, pair: Array, belief: Array) -> Array:
        """For columns of x̂ above e, and of the belief about the link."""
        if not self.frame.is_diagonal:
            pair = self.frame.into(pair)
        n, values = len(pair) // 2, np.zeros(pair.shape[1])
        if n == 1:  # NumPy's @ is slow there.
            pulls = self._table * pair[1]
        else:
            pulls = self._table @ pair[n:]
        weigh(belief, pulls, pair, values)
        return values


@functools.lru_cache(maxsize=64)
def cost_of_silence(problem: CostProblem, send_prob: float = 1.0) -> CostOfSilence:
    return CostOfSilence(problem, send_prob)
