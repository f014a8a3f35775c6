"""Whether a schedule meets the objective for every k. Rounding never decides that."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ett_gym._defaults import MOST_STEPS
from ett_gym._support import checks
from ett_gym.moments._dynamics import Schedule
from ett_gym.moments._modes import sure_radii
from ett_gym.moments._moments import ILL_CONDITIONED, Moments, moments_of, periodic, step_budget
from ett_gym.presets import ProblemLike, resolve_loop
from ett_gym.problem import Problem, loop_or_set, loops_in, loss_rate

ROUNDING = 1e-9
"""Relative differences below this decide nothing."""

LONGEST_PERIOD = 32

_TOO_CLOSE = "E‖x‖² is too close to the envelope for rounding to leave the answer sure"


def _up_to(problem: Problem, moments: Moments, last: int) -> tuple[bool | None, str]:
    """Whether the moments stay under the envelope for k = 1 … ``last``."""
    count = min(64, last + 1)
    while True:
        values, doubts = moments.whole(count)
        envelope = problem.envelope(np.arange(count)) * (1 + ROUNDING)
        with np.errstate(invalid="ignore"):
            above = (values - doubts > envelope)[1:]
        if above.any():
            k = int(above.argmax()) + 1
            value, limit = checks.shown_apart(values[k], float(problem.envelope(k)), 6)
            return False, f"E‖x‖² is {value} at k = {k}, above the envelope's {limit}"
        if count > last:
            return (True, "") if (values + doubts <= envelope)[1:].all() else (None, _TOO_CLOSE)
        count = min(4 * count, last + 1)


def _without_a_limit(
    problem: Problem, moments: Moments, schedule: Schedule
) -> tuple[bool | None, str]:
    losses = loss_rate(problem.channel, schedule.period, schedule.send_prob)
    if sure_radii(problem).driven ** 2 * losses >= 1:
        return False, "E‖x‖² grows without limit"
    meets, detail = _up_to(problem, moments, step_budget(problem) // 8)
    if meets is False:
        has_no_limit = not problem.predicts and math.isinf(moments.limit)
        return False, f"{detail}, and has no limit" if has_no_limit else detail
    if math.isnan(moments.limit):
        return None, ILL_CONDITIONED
    return None, "the noise may just miss a mode that would grow without limit"


def tends_above(limit: float, bound: float) -> str:
    shown_limit, shown_bound = checks.shown_apart(limit, bound, 6)
    return f"E‖x‖² tends to {shown_limit}, above B = {shown_bound}"


@functools.lru_cache(maxsize=512)
def schedule_outcome(problem: Problem, schedule: Schedule) -> tuple[bool | None, str]:
    """Whether the schedule meets the objective for every k (None if undecided), and why."""
    moments, bound = moments_of(problem, schedule), problem.bound
    if not moments.is_known:
        return _without_a_limit(problem, moments, schedule)
    limit, highest = moments.limit, moments.limit + moments.doubt
    if limit - moments.doubt > bound * (1 + ROUNDING):
        return False, tends_above(limit, bound)
    spare = bound * (1 + ROUNDING) - highest
    if spare < 0:
        return None, _TOO_CLOSE
    # Past the last doubtful step, the limit in place of N_k already fits under the envelope.
    start, rest = moments.transient(spare)
    over = start + highest > problem.envelope(np.arange(len(start))) * (1 + ROUNDING)
    doubtful, budget = int(np.flatnonzero(over).max(initial=0)), step_budget(problem)
    meets, detail = _up_to(problem, moments, min(doubtful, budget))
    if not meets:
        return meets, detail
    if rest > spare or doubtful > budget:
        return None, "the transient is too slow to follow to its end"
    return (
        True,
        f"E‖x‖² stays under the envelope for all k and tends to {limit:.6g} ≤ B = {bound:.6g}",
    )


def is_witness(problem: Problem, schedule: Schedule) -> bool:
    """Whether it meets the objective, without the work of finding out why not."""
    return moments_of(problem, schedule).is_known and bool(schedule_outcome(problem, schedule)[0])


def schedule_meets(problem: ProblemLike, period: int | None = 1) -> bool | None:
    """Whether :func:`second_moments` stay under the envelope for every k ≥ 1.

    The limit and a bound on what is left of the transient cover all k, not only a prefix. The
    answer is None if the transient is too slow to follow to its end, or rounding could change it.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    period : int or None
        The sensor sends at its multiples. 1 always transmits, and None never does.

    Returns
    -------
    bool or None
    """
    return schedule_outcome(resolve_loop(problem), periodic(period))[0]


def longest_passing(passes: Callable[[int], bool | None], least: int, limit: int) -> int | None:
    """Try each period from 32 down. If that one passes, go on up to ``limit`` by bisection."""
    top = max(least, min(limit, LONGEST_PERIOD))
    found = next(filter(passes, range(top, least - 1, -1)), None)
    failing = limit + 1
    while found is not None and top <= found < failing - 1:
        tried = min(2 * found, (found + failing) // 2)
        found, failing = (tried, failing) if passes(tried) else (found, tried)
    return found


def longest_period(problem: ProblemLike, limit: int = LONGEST_PERIOD) -> int | None:
    """The longest period up to ``limit`` for which :func:`schedule_meets` holds, or None.

    Past 32 it is found by bisection, so the next period fails but a later one might not.

    Parameters
    ----------
    problem : Problem, ProblemSet, preset name or path
        For a set it must hold for every member.
    limit : int
        The longest period to try.

    Returns
    -------
    int or None

    Examples
    --------
    >>> longest_period("scalar")
    3
    """
    loops = loops_in(loop_or_set(problem))
    return longest_passing(
        lambda period: all(is_witness(loop, Schedule(period)) for loop in loops),
        1,
        checks.integer("limit", limit, 1, MOST_STEPS + 1),
    )
