"""A specification that a plant and its link can meet with some slack."""

from __future__ import annotations

import decimal
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._files import matrices
from ett_gym._support import Array, checks
from ett_gym.channels import Channel
from ett_gym.checker._instability import why_no_limit
from ett_gym.moments import NEVER, moments_of, schedule_meets, trace_limit
from ett_gym.problem import Problem, SystemLike, discrete_plant

_MARGIN = 0.05
"""The transient never quite ends, so B lies this share above what the limit alone would need."""
_EXTRA_OVERSHOOT = 1.5
"""How much overshoot beyond the least is traded for a faster rate."""
_USUAL_RATE = 0.98


def rounded_up(value: float, digits: int = 3) -> float:
    return float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(repr(float(value))))


def always_limit(problem: Problem) -> float:
    """The limit of E‖x‖² under always-transmit: the larger of a trace's own and its model's."""
    limit = moments_of(problem).limit
    trace = problem.channel.recording
    if trace and math.isfinite(limit):
        return float(np.fmax(limit, trace_limit(problem, trace)))
    return limit


def _transient(problem: Problem, limit: float, ceiling: float) -> tuple[np.ndarray, Array]:
    """The times k ≥ 1 at which always-transmit may be above ``ceiling``, and its moments there."""
    start, rest = moments_of(problem).transient(ceiling - limit)
    if rest + limit > ceiling:
        raise ValueError("the closed loop is too slow to follow to its end; choose a faster gain")
    moments = start + limit
    if problem.channel.is_exact:
        exact = min(len(moments), 256)  # Later, the noise's limit stands in for its share.
        moments[:exact] = moments_of(problem).curve(exact)
    times = 1 + np.flatnonzero(moments[1:] > ceiling)
    return times, moments[times]


def with_bound(problem: Problem, bound: float, slack: float) -> Problem:
    """The problem with this bound, and a rate and an overshoot that leave ``slack`` on the way."""
    limit, start = always_limit(problem), float(problem.start @ problem.start)
    ceiling = max(bound / slack, limit + min(_MARGIN * limit, (bound - limit) / 2))
    times, moments = _transient(problem, limit, ceiling)
    if not len(times):
        return problem.replace(bound=bound, rate=_USUAL_RATE, overshoot=1.0)
    logs = np.log(slack * moments / start)
    allowed = max(logs.max() + math.log(_EXTRA_OVERSHOOT), 0.0)
    fastest = math.exp(((logs - allowed) / (2 * times)).max())
    rate = rounded_up(fastest, 1 - math.floor(math.log10(1 - fastest)))
    overshoot = math.exp((logs - 2 * times * math.log(rate)).max())
    return problem.replace(bound=bound, rate=rate, overshoot=max(rounded_up(overshoot), 1.0))


def with_slack(problem: Problem, slack: float) -> Problem:
    """:func:`suggest` for the plant, gain, noise, link and start of a problem."""
    limit = always_limit(problem)
    if not math.isfinite(limit):
        raise ValueError(f"no specification can be chosen: {why_no_limit(problem)}.")
    if limit > checks.MAX_MAGNITUDE / 100:
        raise ValueError(
            f"no specification can be chosen: always transmitting leaves E‖x‖² at {limit:.3g}. It "
            "needs a link with shorter outages, faster sampling or other units."
        )
    if limit == 0:
        raise ValueError("a bound is chosen from the noise, so noise_cov must not be zero")
    found = with_bound(problem, rounded_up(slack * (1 + _MARGIN) * limit), slack)
    silent = moments_of(problem, NEVER).limit
    if silent > 1.001 * limit and schedule_meets(found, None):
        return with_bound(problem, float(f"{math.sqrt(limit * silent):.6g}"), slack)
    return found


def suggest(
    sys: SystemLike,
    dt: float | None = None,
    *,
    noise_cov: ArrayLike,
    channel: Channel,
    initial_state: ArrayLike | None = None,
    slack: float = 2.0,
    **options: Any,
) -> Problem:
    """A problem for this plant and link, with a bound, rate and overshoot that can be met.

    They are chosen so that, if every step transmits, the second moment never passes 1/``slack`` of
    the envelope. If silence would then meet the objective, the bound is lowered to the geometric
    mean of the two schedules' limits, so that a trigger has something to decide.

    Parameters
    ----------
    sys, dt, noise_cov, channel, **options
        As for ``Problem.from_system``, except for the three that are chosen here.
    initial_state : array_like or float, optional
        One number stands for every state. The default is zero, where the envelope is constant.
    slack : float
        The factor by which the envelope lies above the second moment of always transmitting. It
        must be above 1, and more of it lets a trigger send less.

    Returns
    -------
    Problem

    See Also
    --------
    check : Says whether an objective of your own can be met.

    Examples
    --------
    >>> from ett_gym import Bernoulli
    >>> problem = suggest((1.05, 1.0), noise_cov=1.0, channel=Bernoulli(0.6), gain=-0.119)
    >>> problem.bound
    18.5
    """
    chosen = options.keys() & {"rate", "bound", "overshoot"}
    if chosen:
        raise ValueError(
            f"suggest chooses {', '.join(sorted(chosen))}; change it afterwards with replace"
        )
    slack = checks.number("slack", slack)
    if slack <= 1:
        raise ValueError(f"slack must be above 1; got {slack:g}")
    n, m = discrete_plant(sys, dt)[1].shape
    start = 0.0 if initial_state is None else initial_state
    start = matrices.resolved("initial_state", start, size=(n, m))
    if np.ndim(start) == 0:
        start = np.full(n, checks.number("initial_state", start))
    problem = Problem.from_system(
        sys,
        dt,
        noise_cov=noise_cov,
        initial_state=start,
        rate=_USUAL_RATE,
        bound=1.0,
        channel=channel,
        **options,
    )
    return with_slack(problem, slack)
