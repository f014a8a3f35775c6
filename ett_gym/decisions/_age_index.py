"""Whittle's index of a loop whose scheduler sees only the age of its last reception."""

import numpy as np

from ett_gym._support import Array
from ett_gym.decisions._cost_of_silence import cost_of_silence
from ett_gym.moments import moments_of, step_budget
from ett_gym.problem import CostProblem

_OLDEST = 10_000


@np.errstate(over="ignore", invalid="ignore")
def age_indices(problem: CostProblem) -> Array:
    """For the ages 1, 2, …: the price at which one more step of waiting gains nothing.

    Let m_T be the mean cost of a silence at age T. A loop that waits for T steps has cycles of
    T + 1/p steps, whose silences cost m_1 + … + m_T, and it sends 1/p packets in each.

    That is exact with independent losses and a cost that depends on the error alone. Otherwise it
    takes the link's mean, and the estimate that always transmitting leaves.
    """
    always, n = moments_of(problem.simulated), problem.dimension
    dynamics, success = always.dynamics, problem.channel.mean_success
    form = np.einsum("s,sab->ab", dynamics.stationary, cost_of_silence(problem).forms)
    moments = np.zeros((2 * n, 2 * n))
    moments[:n, :n] = always.mean_after_reception.sum(axis=0)[:n, :n]
    noise = dynamics.noise.sum(axis=0)
    costs: list[float] = []
    for _ in range(min(_OLDEST, step_budget(problem.simulated))):
        moments = dynamics.unheard @ moments @ dynamics.unheard.T + noise
        cost = float(np.vdot(form, moments[:, n:]))
        if not abs(cost) < 1e100 or (len(costs) > 2 and cost == costs[-1] == costs[-2]):
            break
        costs.append(cost)
    lengths = np.arange(1, len(costs) + 1) + 1 / success
    return np.maximum.accumulate(success * (lengths * costs - np.cumsum(costs)).clip(0))
