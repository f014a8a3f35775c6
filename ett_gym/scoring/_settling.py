"""Whether a run is long enough for its settled stretch to stand for the long run."""

import math

import numpy as np

from ett_gym._support import Array, Estimate
from ett_gym.moments import Schedule, can_run_away, dying_steps, long_run_cost, moments_of
from ett_gym.problem import Problem, Weights, error_radius
from ett_gym.scoring._findings import Code, Finding
from ett_gym.scoring._settled import Settled

_CYCLES = 3
"""So many cycles between receptions must fit before the stretch, and as many within it."""
_UNEVEN = 0.25
"""A count of packets that strays from an even pace by this share of itself shows no steady rate."""
_RISING = 1.1
_LARGEST = 1e200
"""Results are stored as JSON, which has no infinity."""


def _exactly(value: float) -> Estimate:
    return Estimate(*[min(value, _LARGEST)] * 3)


def _steps_to_forget(problem: Problem) -> float:
    """After so many the error has forgotten its start, even if no packet has arrived."""
    return math.inf if can_run_away(problem) else dying_steps(error_radius(problem) ** 2)


def of_a_schedule(
    problem: Problem, schedule: Schedule, weights: Weights | None, stretch: Settled, steps: int
) -> tuple[Settled, list[Finding]]:
    """The exact scores of the stretch, or of the limit where the stretch comes too early for it."""
    share = schedule.send_prob / schedule.period
    settled = Settled(_exactly(share), stretch.control_cost, stretch.ratio, stretch.first_step)
    limit = float(moments_of(problem, schedule).limits.mean()) / problem.bound
    if not math.isfinite(limit):
        return settled, []

    receptions = share * problem.channel.mean_success * (steps - stretch.first_step + 1)
    if receptions < _CYCLES and _steps_to_forget(problem) > stretch.first_step:
        cost = 0.0 if weights is None else long_run_cost(problem, weights, schedule)
        if not math.isnan(cost):
            return Settled(_exactly(share), _exactly(cost), _exactly(limit), stretch.first_step), []
    # Ever longer runs of losses can keep a mean rising for thousands of steps.
    return settled, [Code.STILL_RISING.found(limit)] if limit > _RISING * stretch.ratio else []


def why_not_settled(problem: Problem, age: float, sends: Array, first: int) -> Finding | None:
    """For a simulated policy. ``age`` is the mean time since a reception at the last step, and
    ``sends`` are the packets of all episodes at each step of the stretch."""
    length = len(sends)
    forgetting = _steps_to_forget(problem)
    if age > length and forgetting > first:
        needed = first + math.ceil(2 * min(_CYCLES * age, forgetting))
        return Code.NOT_SETTLED.found("it stays silent for longer than their stretch", needed)

    so_far = np.cumsum(sends)
    strays = np.ptp(so_far - so_far[-1] * np.arange(1, length + 1) / length)
    # Chance alone makes a count stray by about its square root.
    if strays > max(_UNEVEN * so_far[-1], 4 * math.sqrt(so_far[-1])):
        needed = first + 2 * math.ceil(4 * length * strays / so_far[-1] / _UNEVEN)
        return Code.NOT_SETTLED.found("its traffic is uneven over their stretch", needed)
    return None
