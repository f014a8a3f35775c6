"""A cost problem whose only state is the error, for the bound of ``_relaxation.py``.

The cost to go from the error e is split into eᵀPe, which always transmitting would cost, and a
bounded *rest*. A state of the link is here that of the last step, which the sensor is told.
"""

import math

import numpy as np

from ett_gym._support import Array, lyapunov, series, spectral_radius
from ett_gym.moments import ALWAYS, dynamics_of, schedule_cost
from ett_gym.problem import LAWS, CostProblem, mixing_matrix


def form_values(forms: Array, errors: Array) -> Array:
    """eᵀFe with a row for each row e of ``errors``, and a column for each form."""
    return np.einsum("fja,ja->jf", errors @ forms, errors)


class ErrorModel:
    """In the well-scaled coordinates of the exact moments."""

    def __init__(self, problem: CostProblem) -> None:
        self.n, frame = problem.dimension, dynamics_of(problem.simulated).frame
        self.plant, self.noise = frame.unheard[self.n :, self.n :], frame.noise
        self.radius = spectral_radius(self.plant)
        self.weight = frame.basis.T @ problem.error_weight @ frame.basis
        self.price, self._law = problem.price, LAWS[problem.noise]
        if problem.noise == "gaussian":
            self._mixing = mixing_matrix(frame.noise)
        else:  # The law is then that of each entry before the mixing and the delay.
            ahead = np.linalg.matrix_power(problem.state_matrix, problem.delay)
            self._mixing = frame.inverse @ ahead @ mixing_matrix(problem.noise_cov)

        transition, success, self.stationary = problem.channel.chain()
        self.delivered, self.lost = transition * success, transition * (1 - success)
        """The chance of each next state of the link, jointly with a packet's fate."""
        self.loss = float(self.stationary @ self.lost.sum(axis=1))
        first = self.lost.sum(axis=1)[:, None, None] * self.weight
        self.always = series(self.lost.T, self.plant.T, first)
        """P for each state of the link."""
        later = self.weight + self.plant.T @ self.always @ self.plant
        self.silence = np.einsum("st,tab->sab", self.delivered, later)
        """The form of what one silence adds to always transmitting."""
        self.noise_costs = np.einsum("sab,ab->s", self.always, self.noise)
        self.constant = schedule_cost(problem, ALWAYS) - self.stationary @ self.noise_costs
        """The part of the long-run cost that is not the error's."""

    @property
    def is_stable(self) -> bool:
        return self.radius < 1 - 1e-9

    def noises(self, rng: np.random.Generator, count: int) -> Array:
        """A row for each."""
        unit = np.empty((count, self.n))
        self._law.fill(rng, unit)
        return unit @ self._mixing.T

    def discounted(self, discount: float) -> Array:
        """Σ_k discountᵏ (Aᵏ)ᵀΓAᵏ."""
        return lyapunov(math.sqrt(discount) * self.plant.T, self.weight)
