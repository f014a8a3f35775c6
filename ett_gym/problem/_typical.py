"""The natural sizes of a cost problem, from the best timer on a link that never bursts."""

import math
from typing import NamedTuple

import numpy as np

from ett_gym._support import Array, lyapunov
from ett_gym.problem._problem import Problem

_MOST_DOUBLINGS = 30


class Typical(NamedTuple):
    """Rough sizes, in the problem's own units.

    Attributes
    ----------
    silence : int
        The steps for which a timer would wait after a reception. 0 if no wait is worth ending.
    error : float
        The root mean square of ‖e‖ after that wait.
    state : float
        That of ‖x‖, if every step had such an error to correct.
    cost : float
        What the errors and the packets cost that timer at each step.
    """

    silence: int
    error: float
    state: float
    cost: float


class _Silence(NamedTuple):
    """What some silent steps after a reception come to."""

    steps: int
    power: Array
    """A to the power of the steps."""
    spread: Array
    """The error's covariance at their end."""
    total: Array
    """The sum of the error's covariances over them."""

    def then(self, later: "_Silence") -> "_Silence":
        def carried(covariance: Array) -> Array:
            return self.power @ covariance @ self.power.T

        return _Silence(
            self.steps + later.steps,
            self.power @ later.power,
            self.spread + carried(later.spread),
            self.total + later.steps * self.spread + carried(later.total),
        )


@np.errstate(over="ignore", invalid="ignore")
def typical_sizes(basic: Problem, error_weight: Array, price: float) -> Typical:
    success = basic.channel.mean_success

    def is_worth_its_cost(silence: _Silence) -> bool:
        """Whether a packet at its last step would have saved less than its price."""
        last, total = np.vdot(error_weight, silence.spread), np.vdot(error_weight, silence.total)
        return bool(success * (silence.steps * last - total) + last < price)

    # Silences of 1, 2, 4, … steps, and from those the longest one that is worth its cost.
    doubled = [_Silence(1, basic.state_matrix, basic.noise_cov, basic.noise_cov)]
    while is_worth_its_cost(doubled[-1]) and len(doubled) <= _MOST_DOUBLINGS:
        doubled.append(doubled[-1].then(doubled[-1]))
    has_no_end = len(doubled) > _MOST_DOUBLINGS
    longest = doubled[0]
    for more in reversed(doubled[:-1]):
        longer = longest.then(more)
        if is_worth_its_cost(longer):
            longest = longer

    cycle_cost = float(np.vdot(error_weight, longest.total))
    if not has_no_end:
        cycle_cost += price / success
    return Typical(
        silence=0 if has_no_end else longest.steps,
        error=math.sqrt(np.trace(longest.spread)),
        state=math.sqrt(np.trace(lyapunov(basic.closed_loop, longest.spread))),
        cost=cycle_cost / (longest.steps + 1 / success),
    )
