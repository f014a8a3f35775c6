"""The paper's conditions and bounds. They do not guarantee the objective: see docs/theory.md."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # Which loads scipy.optimize on first use.
from numpy.typing import ArrayLike

from ett_gym._support import Array, checks
from ett_gym.paper._symbols import Symbols
from ett_gym.presets import ProblemLike, resolve_loop

_LONGEST = 2**22
"""The searches for a horizon and a period stop here."""


@dataclasses.dataclass(frozen=True)
class Condition:
    """A statement, whether it holds, and the numbers behind that.

    Attributes
    ----------
    name : str
        The statement.
    holds : bool
        Whether it is true of this problem.
    detail : str
        The numbers behind it.
    """

    name: str
    holds: bool
    detail: str


def _plant_assumptions(s: Symbols) -> list[Condition]:
    return [
        Condition("‖A‖ > 1", s.a > 1, f"‖A‖ = {s.a:.6g}"),
        Condition("‖Ā‖ < c", s.abar < s.c, f"‖Ā‖ = {s.abar:.6g}, c = {s.c:.6g}"),
        Condition("tr Σ > 0", s.noise > 0, f"tr Σ = {s.noise:.6g}"),
    ]


def standing_assumptions(problem: ProblemLike) -> list[Condition]:
    """The paper's setting: a > 1, ā < c, some noise, a²(1−p) < 1 and independent losses.

    Its controller runs the plant's model between packets, and it has no overshoot, sensor, delay or
    trace. Anything else adds a condition that fails.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.

    Returns
    -------
    list of Condition
    """
    problem = resolve_loop(problem)
    s = Symbols.of(problem)
    growth = s.a**2 * (1 - s.p)
    transition, success, _ = problem.channel.chain()
    memoryless = bool(np.ptp(success) == 0 or np.ptp(transition, axis=0).max() < 1e-12)
    outside = {
        "the controller predicts": not problem.predicts and "between_packets is not a predictor",
        "no overshoot": problem.overshoot > 1 and f"overshoot = {problem.overshoot:g}",
        "the sensor sees the state": problem.sensor is not None and "it has a Kalman filter",
        "no delay": problem.delay and f"delay = {problem.delay}",
        "a modelled link": not problem.channel.is_exact and repr(problem.channel),
    }
    return [
        *(
            Condition(name, False, f"{found}, to which the paper's conditions do not apply")
            for name, found in outside.items()
            if found
        ),
        *_plant_assumptions(s),
        Condition("‖A‖²(1−p) < 1", growth < 1, f"‖A‖²(1−p) = {growth:.6g}"),
        Condition("independent losses", memoryless, repr(problem.channel)),
    ]


def _failing(conditions: list[Condition]) -> list[Condition]:
    return [condition for condition in conditions if not condition.holds]


def _plant_symbols(problem: ProblemLike) -> Symbols:
    s = Symbols.of(problem)
    condition = next(iter(_failing(_plant_assumptions(s))), None)
    if condition is not None:
        raise ValueError(f"this formula assumes {condition.name}; got {condition.detail}")
    return s


def open_loop_performance(problem: ProblemLike, steps: ArrayLike, y: ArrayLike) -> Array:
    """The paper's H(s, y): the expected performance function h after s steps without a packet.

    H(s, y) = ā^{2s} y + M̄(a^{2s} − 1) − max(c^{2s} y, B), where y is ‖x‖² at the last reception.
    ``help(analysis)`` explains the symbols.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    steps : array_like
        The number s of silent steps since the last reception.
    y : array_like
        ‖x‖² at the last reception.

    Returns
    -------
    ndarray
        H, with the shape that the arguments broadcast to.
    """
    s = Symbols.of(problem)
    steps, y = checks.real_array("steps", steps), checks.real_array("y", y)
    return _open_loop_moment(s, steps, y) - np.maximum(s.c ** (2 * steps) * y, s.bound)


def _open_loop_moment(s: Symbols, steps: Any, y: Any) -> Any:
    return s.abar ** (2 * steps) * y + s.spread(steps)


class OpenLoopShape(NamedTuple):
    """What :func:`open_loop_shape` found out about the curve H(·, y).

    H is the lesser of two curves: f₁ compares the second moment with c^{2s} y, and f₂ with B.

    Attributes
    ----------
    case : int
        The paper's case, 1 to 4. Only in case 4 does H turn negative again after it is positive.
    minimum : tuple[float, float]
        (s*, F*), the lowest point of f₂.
    crossing : tuple[float, float]
        (s**, F**), where f₁ = f₂.
    """

    case: int
    minimum: tuple[float, float]
    crossing: tuple[float, float]


def open_loop_shape(problem: ProblemLike, y: float) -> OpenLoopShape:
    """Which of the paper's four shapes :func:`open_loop_performance` takes, for y > B and ā ≠ 0.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    y : float
        ‖x‖² at the last reception.

    Returns
    -------
    OpenLoopShape
    """
    s = _plant_symbols(problem)
    if checks.number("y", y) <= s.bound or s.abar == 0:
        raise ValueError(f"the four cases need y > B and ā ≠ 0; got y = {y:g} and ā = {s.abar:g}")
    lowest = math.log(y / _least_bound(s)) / (2 * math.log(s.a / s.abar))
    crossing = math.log(y / s.bound) / (-2 * math.log(s.c))
    at_lowest, at_crossing = (
        float(_open_loop_moment(s, steps, y)) - s.bound for steps in (lowest, crossing)
    )
    case = 1 if lowest < crossing else 2 if at_crossing <= 0 else 3 if at_lowest > 0 else 4
    return OpenLoopShape(case, (lowest, at_lowest), (crossing, at_crossing))


def _log_growth(s: Symbols) -> float:
    """M̄ log a²."""
    return 2 * math.log(s.a) * s.noise / (s.a**2 - 1)


def _least_bound(s: Symbols) -> float:
    """The paper's B₀."""
    return _log_growth(s) / (-2 * math.log(s.abar))


def base_bound(problem: ProblemLike) -> float:
    """The paper's constant B_c, which is a lower limit for :func:`critical_bound`.

    B_c = M̄ log(a²) / log(c²/ā²), which is 0 at ā = 0. It needs a > 1, ā < c and M > 0.
    ``help(analysis)`` explains the symbols.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.

    Returns
    -------
    float
    """
    s = _plant_symbols(problem)
    return _log_growth(s) / (2 * math.log(s.c / s.abar)) if s.abar else 0.0


def critical_bound(problem: ProblemLike) -> float:
    """The critical bound B*, which the paper's conditions require the bound B to exceed.

    For B above it, :func:`open_loop_performance` stays positive once it is positive, for every y.

    It is the larger root of the paper's F**(U(B)), and ``inf`` where ā is so close to c that
    the root is beyond the range of a float. Needs a > 1, ā < c and M > 0.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.

    Returns
    -------
    float

    Examples
    --------
    >>> round(critical_bound("scalar"), 2)
    12.92
    """
    s = _plant_symbols(problem)
    if s.abar == 0:
        return 0.0
    # Put B = B₀ exp((α + β) t). Then F**(U(B)) has the sign of `excess`, which cannot overflow
    # and, divided by t, has lost the trivial root at B₀.
    alpha, beta = 2 * math.log(s.a), 2 * math.log(s.c / s.abar)
    weight = -2 * math.log(s.abar) / alpha

    def excess(t: float) -> float:
        return math.log1p(-weight * math.expm1(-alpha * t)) / t - beta if t else -2 * math.log(s.c)

    root = scipy.optimize.brentq(excess, 0.0, 2 * math.log1p(weight) / beta, maxiter=500)
    exponent = math.log(_least_bound(s)) + (alpha + beta) * root
    return max(math.exp(exponent) if exponent < 709 else math.inf, base_bound(problem))


def _margin(s: Symbols, horizon: Any, period: Any) -> Any:
    """𝒢(D) for a sensor that may try only every T steps, or inf where its series diverges."""
    with np.errstate(all="ignore"):
        closed, decay = np.power(s.abar, 2.0 * period), np.power(s.c, 2.0 * period)
        relative = np.power(s.abar / s.c, 2.0 * period * horizon)
        value = s.bound * (relative * s.g(closed, 0) - s.g(decay, 0))
        value += s.spread_at_reception(horizon, period) / s.p
        converges = np.power(max(s.a, s.abar), 2.0 * period) * (1 - s.p) < 1
        return np.where(converges & ~np.isnan(value), value, np.inf)


def horizon_margin(problem: ProblemLike, horizon: float = 1) -> float:
    """The quantity 𝒢(D) by which the paper decides whether its rule may look D steps ahead.

    𝒢(D) = (g_D(ā²) − g_D(c²)) B/c^{2D} + M̄ (g_D(a²) − 1/p), or inf if a²(1−p) ≥ 1.
    ``help(analysis)`` explains the symbols.

    The paper asks for 𝒢(D) < 0. 𝒢 is convex in D, but it is not increasing, as the paper's lemma
    claims.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    horizon : float
        The look-ahead horizon D: how many silent steps the rule looks ahead.

    Returns
    -------
    float
    """
    return float(_margin(Symbols.of(problem), checks.non_negative("horizon", horizon), 1))


def period_margin(problem: ProblemLike, period: int) -> float:
    """The paper's periodic condition, which calls the period T sufficient where this is negative.

    ``(g_1(ā^{2T}) − g_1(c^{2T})) B/c^{2T} + M̄ (g_1(a^{2T}) − 1/p)``, or inf once
    a^{2T}(1−p) ≥ 1, where the formula means nothing.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    period : int
        The number of steps T from one transmission to the next.

    Returns
    -------
    float
    """
    return float(_margin(Symbols.of(problem), 1, checks.integer("period", period)))


def _candidates(s: Symbols) -> Array:
    """1, 2, … up to where the noise alone outweighs the bound, so that no margin is negative."""
    last = 1
    while last < _LONGEST and s.spread(last) < s.bound:
        last *= 2
    return np.arange(1.0, last + 1)


def max_horizon(problem: ProblemLike) -> int | None:
    """The longest look-ahead horizon that the paper's conditions allow.

    That is the largest D for which :func:`horizon_margin` is negative at every d ≤ D. It is None if
    there is no such D, or if one of the paper's assumptions fails.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.

    Returns
    -------
    int or None
    """
    problem = resolve_loop(problem)
    if _failing(standing_assumptions(problem)):
        return None
    s = Symbols.of(problem)
    return int(np.cumprod(_margin(s, _candidates(s), 1) < 0).sum()) or None


def max_period(problem: ProblemLike) -> int | None:
    """The longest period that the paper's condition, :func:`period_margin`, calls sufficient.

    It is None if the paper's conditions fail at D = 1. :func:`longest_period` is the exact answer.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.

    Returns
    -------
    int or None
    """
    problem = resolve_loop(problem)
    if _failing(paper_conditions(problem)):
        return None
    s = Symbols.of(problem)
    return int(np.flatnonzero(_margin(s, 1, _candidates(s)) < 0)[-1]) + 1


def paper_conditions(problem: ProblemLike, horizon: int = 1) -> list[Condition]:
    """The conditions under which the paper claims that its rule meets the objective.

    They are :func:`standing_assumptions` and, where those hold, B > B* and 𝒢(d) < 0 for every d ≤
    D. They do not in fact guarantee it, so score the rule with ``evaluate`` too.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    horizon : int
        D, the steps of silence that the rule looks ahead.

    Returns
    -------
    list of Condition
    """
    problem = resolve_loop(problem)
    horizon = checks.integer("horizon", horizon)
    conditions = standing_assumptions(problem)
    if _failing(conditions):
        return conditions
    least = critical_bound(problem)
    # 𝒢 is convex, so its largest value on 1 … D is at one end.
    margins = {d: horizon_margin(problem, d) for d in (1, horizon)}
    return [
        *conditions,
        Condition("B > B*", problem.bound > least, f"B = {problem.bound:.6g}, B* = {least:.6g}"),
        Condition(
            f"𝒢(d) < 0 for d ≤ {horizon}",
            max(margins.values()) < 0,
            ", ".join(f"𝒢({d}) = {margin:.6g}" for d, margin in margins.items()),
        ),
    ]


def transmission_bound(problem: ProblemLike, horizon: int = 1) -> float | None:
    """The paper's bound 1/(1 + (max_horizon − D) p) on its rule's long-run fraction sent.

    None for a vector plant, for which the paper has no bound, and where its conditions fail.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    horizon : int
        D, the steps of silence that the rule looks ahead.

    Returns
    -------
    float or None
    """
    problem = resolve_loop(problem)
    if _failing(paper_conditions(problem, horizon)) or problem.dimension > 1:
        return None
    spare = max((max_horizon(problem) or 0) - horizon, 0)
    return 1 / (1 + spare * problem.channel.mean_success)
