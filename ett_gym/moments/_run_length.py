"""How long a simulation must run before its verdict says something about all k."""

import functools
import math

import numpy as np

from ett_gym import presets
from ett_gym._defaults import MAX_STEPS, STEPS
from ett_gym._support import Array, spectral_radius
from ett_gym.moments._moments import dynamics_of, moment_radius
from ett_gym.problem import Problem, burst_growth, error_radius, loops_in

_DIED = 1e-3
"""A mode has died once its square is down to this share."""


def _silent_steps(problem: Problem) -> int:
    """The silent steps after which the noise alone exceeds B, or 0 if it never does."""
    # The plant's map and the noise's covariance over 1, 2, 4, … steps.
    frame, n = dynamics_of(problem).frame, problem.dimension
    spans, bound = [(frame.unheard[n:, n:], frame.noise)], problem.basic.bound

    def size(covariance: Array) -> float:
        return float(np.vdot(frame.basis @ covariance, frame.basis))

    with np.errstate(over="ignore", invalid="ignore"):
        while size(spread := spans[-1][1]) <= bound:
            plant = spans[-1][0]
            if len(spans) > 40 or np.abs(plant).max() < 1e-20:
                return 0
            spans.append((plant @ plant, spread + plant @ spread @ plant.T))
        steps, total = 0, np.zeros_like(spread)
        for power, (plant, spread) in reversed(list(enumerate(spans))):
            if size(longer := spread + plant @ total @ plant.T) <= bound:
                steps, total = steps + 2**power, longer
    return steps + 1


@functools.lru_cache(maxsize=256)
def needed_steps(problem: Problem) -> int:
    """:func:`run_length` without its minimum, rounding and cap."""
    outage = 0
    if trace := problem.channel.recording:  # Its outages have an end, unlike a model's.
        outage, problem = trace.longest_outage, problem.replace(success_prob=trace.mean_success)
    growth = burst_growth(problem, 2) if problem.predicts else moment_radius(problem)
    closed_loop = dynamics_of(problem).frame.closed_loop
    slowest = max(spectral_radius(closed_loop) ** 2, growth if growth < 1 else 0, _DIED)
    silent = _silent_steps(problem)
    dying = math.ceil(math.log(_DIED) / math.log(min(slowest, 1 - 1e-15)))
    outage *= error_radius(problem) >= 1 or not problem.predicts
    return max(problem.settling_time, silent) + max(silent, outage) + dying + problem.delay


def run_length(problem: presets.ProblemLike) -> int:
    """The default number of steps in a simulation: 400 for the presets, and at most 10,000.

    It is the sum of three stretches:

    1. The time for the envelope to reach its bound, and for a sensor that never sends to violate
       the objective, if it ever would.
    2. The time for such a silence to do so again, or a trace's longest outage if that is longer.
    3. The time for the square of the slowest mode to fall to a thousandth. That mode is the closed
       loop's, or the error's during a run of losses.

    The sum is rounded up to hundreds, and is never less than 400. A shared
    link takes the longest of its loops'. For a set this returns the longest of its members', but
    each member is scored for its own length.

    Parameters
    ----------
    problem : Problem, SharedLink, ContendedLink, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.

    Returns
    -------
    int

    Examples
    --------
    >>> run_length("scalar"), run_length(presets.scalar().replace(rate=0.998))
    (400, 1900)
    """
    needed = max(map(needed_steps, dict.fromkeys(loops_in(presets.resolve(problem)))))
    return min(max(STEPS, -(-needed // 100) * 100), MAX_STEPS)
