"""Exact quadratic costs under schedules that ignore the state."""

import functools
import math

import numpy as np

from ett_gym._support import Array
from ett_gym.moments._dynamics import NEVER, Dynamics, Schedule
from ett_gym.moments._modes import sure_radii
from ett_gym.moments._moments import moments_of
from ett_gym.problem import CostProblem, Problem, Weights, first_steps, loss_rate, unseen_mode

_MARGINAL = 1e-7
"""A growth factor this close under 1 is taken for 1, as that of an undamped oscillation is."""


def _forms(dynamics: Dynamics, weights: Weights) -> tuple[Array, Array]:
    """On (x̂, e) in the frame: the form of the state's cost, and that of the rest."""
    basis = dynamics.frame.basis
    state, estimate, error = (basis.T @ weight @ basis for weight in weights)
    zero = np.zeros_like(state)
    return np.tile(state, (2, 2)), np.block([[estimate, zero], [zero, error]])


def step_form(dynamics: Dynamics, weights: Weights) -> Array:
    """A step's cost as a form in its (x̂⁺, e⁺), but for what the step's own noise adds."""
    on_the_state, on_the_rest = _forms(dynamics, weights)
    return dynamics.unheard.T @ on_the_state @ dynamics.unheard + on_the_rest


def _mean(form: Array, moments: Array) -> float:
    return float((form * moments).sum())


def _grows_without_limit(problem: Problem, weights: Weights, schedule: Schedule) -> bool:
    """Whether that is sure of the cost, given that the second moment has no known limit."""
    if not math.isinf(moments_of(problem, schedule).limit):
        return False
    # An input's cost is zero while nothing arrives, so it sees a mode only if packets are sent.
    seen = weights.state + weights.error + weights.estimate * (schedule.send_prob > 0)
    if unseen_mode(problem.basic.state_matrix, seen) is not None:
        return False
    losses = loss_rate(problem.channel, schedule.period, schedule.send_prob)
    return not problem.predicts or sure_radii(problem).driven ** 2 * losses >= 1 - _MARGINAL


def long_run_cost(problem: Problem, weights: Weights, schedule: Schedule) -> float:
    """The mean cost of a step in the long run: inf if it is infinite, and NaN if it is unknown."""
    if not schedule.send_prob and not problem.predicts:
        if problem.start.any():
            return math.nan
        # The estimate then stays at zero, whatever the controller would do with it.
        return long_run_cost(problem.replace(between_packets="predict"), weights, NEVER)
    moments = moments_of(problem, schedule)
    if not moments.is_known:
        return math.inf if _grows_without_limit(problem, weights, schedule) else math.nan
    # In the long run x_{k+1} costs what x_k does, and a reception does not change that.
    form = np.add(*_forms(moments.dynamics, weights))
    return _mean(form, moments.mean_after_reception) + weights.offset(problem)


@functools.lru_cache(maxsize=1024)
def schedule_cost(problem: CostProblem, schedule: Schedule) -> float:
    """:func:`long_run_cost` of a cost problem, without the price of the packets."""
    return long_run_cost(problem.simulated, problem.weights, schedule._replace(phase=0))


@np.errstate(over="ignore", invalid="ignore")
def step_costs(problem: Problem, weights: Weights, schedule: Schedule, steps: int) -> Array:
    """The mean of x_{k+1}ᵀQx_{k+1} + u_kᵀRu_k for k = 1 … ``steps``, or inf once it overflows."""
    dynamics, delay = moments_of(problem, schedule).dynamics, problem.delay
    frame, form = dynamics.frame, step_form(dynamics, weights)
    means, estimates = first_steps(frame.unheard, frame.start, delay)
    costs: list[float] = []
    for k in range(delay):  # No packet has arrived yet.
        state, estimate = frame.basis @ means[k + 1], frame.basis @ estimates[k]
        known = state @ weights.state @ state + estimate @ weights.estimate @ estimate
        costs.append(known + _mean(weights.state, problem.reduction.spreads[k + 1]))

    constant = _mean(_forms(dynamics, weights)[0], dynamics.noise) + weights.offset(problem)
    moments, noise = dynamics.known(means[-1]), dynamics.noise
    for k in range(steps + 1 - delay):  # The decision of k takes effect at k + delay.
        sends = k % schedule.period == schedule.phase
        heard = dynamics.after_reception(moments, schedule.send_prob * sends)
        costs.append(_mean(form, heard) + constant)
        moments = dynamics.step(heard, 0.0) + noise
    return np.nan_to_num(costs[1 : steps + 1], nan=np.inf, posinf=np.inf)
