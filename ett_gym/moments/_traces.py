"""What holds on a measured link itself, counted over all its starting places.

Nothing here uses the fitted model.
"""

import functools
import math

import numpy as np

from ett_gym._support import Array
from ett_gym.channels import Trace
from ett_gym.moments._dynamics import NEVER, Schedule
from ett_gym.moments._moments import Shares, moments_of, step_budget
from ett_gym.moments._schedules import ROUNDING, tends_above
from ett_gym.problem import Problem


@functools.lru_cache(maxsize=16)
def ideal(problem: Problem) -> Problem:
    """The plant under a predictor, on a link that loses nothing."""
    return problem.replace(success_prob=1.0, between_packets="predict")


def silent_spread(problem: Problem, count: int) -> Shares:
    """E‖x‖² from the noise of the last 0, 1, … ``count`` − 1 steps, which nothing has reported."""
    shares = moments_of(ideal(problem), NEVER).noise(count + problem.delay, error_only=True)
    return Shares(*(part[problem.delay :] for part in shares))


def age_chances(trace: Trace) -> Array:
    """The share of the places at which the last chance of a delivery is 0, 1, … steps old."""
    longer = np.bincount(trace.gaps)[::-1].cumsum()[::-1]
    return np.append(0, longer[1:]) / len(trace.outcomes)


def trace_floor(problem: Problem, trace: Trace) -> float:
    """A lower bound on the limit of the noise floor."""
    chances = age_chances(trace)
    values, doubts = silent_spread(problem, min(len(chances), step_budget(problem)))
    with np.errstate(invalid="ignore"):
        least = np.maximum.accumulate(np.nan_to_num(values - doubts, nan=0.0, posinf=1e250))
    return float(chances @ np.pad(least, (0, len(chances) - len(least)), "edge"))


def trace_limit(problem: Problem, trace: Trace) -> float:
    """An upper bound on the limit of E‖x‖² under always-transmit, or NaN if none is known.

    Under a predictor, the noise between two deliveries costs the same over all time whatever
    happens outside them. So a gap of T steps costs what one period of T does on a perfect link.
    """
    lengths, counts = np.unique(trace.gaps, return_counts=True)
    if not problem.predicts or lengths.sum() > step_budget(problem):
        return math.nan
    each = (moments_of(ideal(problem), Schedule(int(length))) for length in lengths)
    costs = [(moments.limits + moments.doubt).sum() for moments in each]
    return float(counts @ costs) / len(trace.outcomes)


def always_on_trace(problem: Problem, trace: Trace) -> tuple[bool, str]:
    """Whether always transmitting is shown to meet the objective on the trace, and why."""
    limit, bound = trace_limit(problem, trace), problem.bound
    if not problem.predicts:
        return False, "its moments on a trace are known only if the controller predicts"
    if not math.isfinite(limit):
        return False, "the trace's outages are too long for exact moments"
    if limit > bound * (1 + ROUNDING):
        return False, f"on the trace {tends_above(limit, bound)}"
    start, rest = moments_of(ideal(problem)).transient(spare := bound * (1 + ROUNDING) - limit)
    # No noise is older than k steps, and a step's own noise is all that the first one has.
    noise = np.full(len(start), limit)
    noise[: problem.delay + 2] = np.add(*moments_of(ideal(problem)).noise(problem.delay + 2))
    envelope = problem.envelope(np.arange(len(start))) * (1 + ROUNDING)
    if rest > spare or (start + noise > envelope)[1:].any():
        return False, "on the trace E‖x‖² may overshoot the envelope on its way down from x_0"
    return True, (
        f"E‖x‖² on the trace stays under the envelope for all k and tends to {limit:.6g} ≤ B = "
        f"{bound:.6g}"
    )
