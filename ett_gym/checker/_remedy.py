"""Why a problem has no witness, and what would give it one."""

import contextlib
import dataclasses
import decimal
import math
from collections.abc import Callable

from ett_gym._support import checks, spectral_radius
from ett_gym.channels import Bernoulli
from ett_gym.checker._instability import INDEPENDENT, why_no_limit
from ett_gym.checker._proofs import always_outcome
from ett_gym.checker._suggest import rounded_up, with_bound
from ett_gym.moments import moment_radius, moments_of, trace_limit
from ett_gym.problem import Problem

_SLACK = 1.5
"""A remedy goes this far past the least change, so that a trigger has silences to afford."""
_MOST_OVERSHOOT = 1e9


@dataclasses.dataclass(frozen=True)
class Remedy:
    """Changes to a problem, each of which would make it feasible by itself.

    An entry is None if no value of that field would be enough.

    ``success_prob`` is for a Bernoulli link, even where the problem's own is bursty.

    Attributes
    ----------
    bound : float or None
        A larger bound B.
    success_prob : float or None
        A higher probability that a packet arrives.
    overshoot : float or None
        A larger overshoot γ.
    replaces_bursts : bool
        Whether the problem's own link is bursty, so that ``success_prob`` would replace it.
    """

    bound: float | None
    success_prob: float | None
    overshoot: float | None = None
    replaces_bursts: bool = dataclasses.field(default=False, compare=False)

    def __str__(self) -> str:
        # Where only the transient is at fault, a bound that covers it would be far too loose.
        names = ("bound" if self.overshoot is None else "overshoot", "success_prob")
        changes = [f"{name} = {value:g}" for name in names if (value := getattr(self, name))]
        if self.success_prob and self.replaces_bursts:
            changes[-1] += INDEPENDENT
        return " or ".join(changes) or "no single change of the bound, overshoot or link"


def _is_met(problem: Problem) -> bool:
    return math.isfinite(_limit(problem)) and bool(always_outcome(problem)[0])


def _limit(problem: Problem) -> float:
    trace = problem.channel.recording
    if trace:
        return trace_limit(problem, trace)
    return moments_of(problem).limit


def _smallest(works: Callable[[float], bool], low: float, high: float) -> float | None:
    if not works(high):
        return None
    while high > low * (1 + 1e-5):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if works(middle) else (middle, high)
    for rounding in (decimal.ROUND_FLOOR, decimal.ROUND_CEILING):
        rounded = float(decimal.Context(4, rounding).create_decimal(repr(high)))
        if works(rounded):
            return rounded
    return high


def _least(problem: Problem, name: str, works: Callable[[Problem], object]) -> float | None:
    low, high = {
        "bound": (problem.bound, checks.MAX_MAGNITUDE / 2),
        "success_prob": (1e-6, 1.0),
        "overshoot": (problem.overshoot, _MOST_OVERSHOOT * problem.overshoot),
    }[name]
    return _smallest(lambda value: bool(works(problem.replace(**{name: value}))), low, high)


def least_changes(problem: Problem, works: Callable[[Problem], bool]) -> Remedy:
    """The smallest values that bisection finds, rounded up to four digits and verified."""
    return Remedy(
        _least(problem, "bound", works),
        _least(problem, "success_prob", works),
        replaces_bursts=not isinstance(problem.channel, Bernoulli),
    )


def changes_with_slack(problem: Problem) -> Remedy:
    """Changes that make always transmitting a witness, with slack left for a trigger."""

    def has_slack(changed: Problem) -> bool:
        return 1.05 * _limit(changed) < changed.bound and _is_met(changed)

    bound = _least(problem, "bound", _is_met)
    overshoot = _least(problem, "overshoot", has_slack)
    chance = _least(
        problem.replace(bound=max(problem.bound / _SLACK, 1e-30)), "success_prob", _is_met
    )
    if chance is None and has_slack(problem.replace(success_prob=1.0)):
        chance = 1.0
    return Remedy(
        bound and rounded_up(_SLACK * bound),
        chance,
        overshoot and rounded_up(_SLACK * overshoot),
        not isinstance(problem.channel, Bernoulli),
    )


def diagnose(problem: Problem) -> tuple[str, dict[str, float] | None]:
    """Why always transmitting fails, and changes to make together where one alone does badly."""
    limit = _limit(problem)
    if not math.isfinite(limit):
        is_trace = not problem.channel.is_exact
        if is_trace and moments_of(problem).is_known:
            return f"always transmitting cannot be judged, as {always_outcome(problem)[1]}", None
        return why_no_limit(problem), None
    radius = (
        spectral_radius(problem.closed_loop) if problem.predicts else moment_radius(problem) ** 0.5
    )
    causes = []
    noisy = 1.05 * limit >= problem.bound
    if noisy:
        causes.append(
            f"the noise takes E‖x‖² to {limit:.4g} even if every step transmits, against B = "
            f"{problem.bound:.4g}"
        )
    bound = rounded_up(_SLACK * limit) if noisy else problem.bound
    if bound > checks.MAX_MAGNITUDE or _is_met(problem.replace(bound=bound)):
        return "".join(causes), None
    outcome = always_outcome(problem)
    if outcome[0] is None and not noisy:
        return outcome[1], None
    slow = radius > problem.rate
    if slow:
        causes.append(f"the closed loop decays like {radius:.6g}^k, more slowly than the rate asks")
    else:
        causes.append("the state overshoots the decaying envelope on its way down from x_0")
    together = None
    if noisy or slow:
        with contextlib.suppress(ValueError):
            mended = with_bound(problem, bound, _SLACK)
            if _is_met(mended):
                together = {name: getattr(mended, name) for name in ("bound", "rate", "overshoot")}
    return ", and ".join(causes), together
