"""How long a simulation must run before its verdict says something about all k."""

import functools
import math
from collections.abc import Collection, Iterable

import numpy as np

from ett_gym import presets
from ett_gym._defaults import MAX_STEPS, STEPS
from ett_gym._support import Array, spectral_radius
from ett_gym.moments._moments import dynamics_of, moment_radius
from ett_gym.moments._schedules import ROUNDING
from ett_gym.problem import CostProblem, Loop, Problem, any_loops_in, burst_growth, error_radius

_DIED = 1e-3
"""A mode has died once its square is down to this share."""
_PARTS, _CYCLES = 3, 6
"""A cost's run has three parts, of which the first is left out, and at least six cycles in all."""
_CYCLE_OVER_TIMER = 2.5
"""A trigger waits longer than the best timer does, and a typical step lies in a long cycle."""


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
            longer = spread + plant @ total @ plant.T
            if size(longer) <= bound:
                steps, total = steps + 2**power, longer
    return steps + 1


def can_run_away(problem: Problem) -> bool:
    """Under a predictor, a stable plant's error stays small whatever is sent."""
    return not problem.predicts or error_radius(problem) >= 1 - ROUNDING


def dying_steps(factor: float) -> int:
    """The steps until a second moment that shrinks by this factor at each has died."""
    return math.ceil(math.log(_DIED) / math.log(min(max(factor, _DIED), 1 - 1e-15)))


def _with_independent_losses(problem: Problem) -> Problem:
    """In place of a trace, whose outages have an end, unlike those of its fitted model."""
    trace = problem.channel.recording
    return problem if trace is None else problem.replace(success_prob=trace.mean_success)


def _slowest_mode(problem: Problem, with_closed_loop: bool = True) -> float:
    """The factor by which the second moment forgets at each step, under always transmitting."""
    growth = burst_growth(problem, 2) if problem.predicts else moment_radius(problem)
    slowest = growth if growth < 1 else 0.0
    if with_closed_loop:
        slowest = max(slowest, spectral_radius(dynamics_of(problem).frame.closed_loop) ** 2)
    return slowest


def steps_for_a_cost(
    problem: CostProblem, cycle: float | None = None, reads: Collection[str] = ("state", "age")
) -> int:
    """The steps of a run whose first third forgets the start, and whose rest holds whole cycles.

    ``cycle`` is the time between receptions around a typical step, by default a guess at that of a
    good trigger. ``reads`` is what the policy may look at besides the error.
    """
    loop = _with_independent_losses(problem.simulated)
    if cycle is None:
        cycle = _CYCLE_OVER_TIMER * problem.typical.silence + 2 / loop.channel.mean_success
    cycles = _CYCLES * cycle
    if not can_run_away(loop):  # The error then forgets its start even if nothing arrives.
        forgetting = _PARTS * dying_steps(error_radius(loop) ** 2)
        cycles = min(cycles, max(forgetting, MAX_STEPS if "age" in reads else 0))
    follows_state = "state" in reads or problem.why_not_errors_alone is not None
    slowest = _slowest_mode(loop, follows_state)
    # A design may fail on a truth, and no length of run then settles it.
    modes = _PARTS * dying_steps(slowest) if slowest < 1 - ROUNDING else 0
    return math.ceil(max(cycles, modes)) + _PARTS * problem.delay


@functools.lru_cache(maxsize=256)
def needed_steps(problem: Loop) -> int:
    """:func:`run_length` without its minimum, rounding and cap."""
    if isinstance(problem, CostProblem):
        return steps_for_a_cost(problem)
    trace = problem.channel.recording
    outage = 0 if trace is None else trace.longest_outage
    problem = _with_independent_losses(problem)
    silent, dying = _silent_steps(problem), dying_steps(_slowest_mode(problem))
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

    On a cost problem it is instead long enough for the slowest mode to die three times over, and
    for six cycles of a good trigger at that price. ``evaluate`` goes on for longer, up to 40,000
    steps, where the policy that it scores needs that.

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
    return steps_for_all(any_loops_in(presets.resolve(problem)))


def steps_for_all(loops: Iterable[Loop]) -> int:
    needed = max(map(needed_steps, dict.fromkeys(loops)))
    return min(max(STEPS, -(-needed // 100) * 100), MAX_STEPS)
