"""Tuning the built-in policies of cost problems, and of links of them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ett_gym import policies
from ett_gym._defaults import MAX_STEPS
from ett_gym._support import Array
from ett_gym.decisions import age_indices, cost_of_silence, thresholds, why_no_scalar_optimum
from ett_gym.moments import ALWAYS, NEVER, moments_of, schedule_cost, shortest_round
from ett_gym.policies import ValueThreshold, WhittleIndex, usual_error
from ett_gym.problem import CostProblem, System
from ett_gym.scoring import Effort, Progress
from ett_gym.tuning._cost_search import CostSearch, require_a_finite_cost

_P = TypeVar("_P")
_ERROR_STRIDE, _VALUE_STRIDE = 1.3, 1.7
"""Factors on a level of the error, and on one of the value, which goes with the error's square."""
_GUARDS = 4.0, 2.0, 1.0
"""A rule's fallback is tried at these multiples of the usual error."""
_CURVE_POINTS, _CURVE_WAIT = 10, 30
"""The value rule's curve goes on to about the price at which a timer would wait so long."""
_MOST_LEVELS = 24
"""On the curve from which a loop's index is read."""


def _is_free(system: System) -> bool:
    """Whether a packet can only help, so that the most eager setting is the best."""
    return not any(loop.price or loop.why_not_errors_alone for loop in system.distinct_loops)


def cheapest_level(
    build: Callable[[float], _P], system: System, effort: Effort, progress: Progress | None
) -> _P:
    """For a family that sends all it can at the level 0, and less at each higher one."""
    require_a_finite_cost(system, effort)
    search = CostSearch(system, effort, build, progress)
    level = 0.0
    if not _is_free(system):
        is_a_share = isinstance(build(0.0), policies.Relative)
        start = 0.5 if is_a_share else min(map(usual_error, system.distinct_loops))
        level = search.best_level(start, _ERROR_STRIDE)
    search.require_bounded(level)
    return build(level)


def _longest_wait(system: System) -> int:
    """A timer's exact moments take memory for each step of its period."""
    return int(np.clip(2e6 / max(loop.dimension for loop in system.loops) ** 2, 32, MAX_STEPS))


def cheapest_wait(
    build: Callable[[int], _P],
    system: System,
    effort: Effort,
    progress: Progress | None,
    least: int = 1,
) -> _P:
    """For a family whose setting is a number of steps, ``least`` or more."""
    require_a_finite_cost(system, effort)
    search = CostSearch(system, effort, build, progress)
    wait = least
    if not _is_free(system):
        silences = [loop.typical.silence for loop in system.loops]
        if not any(silences) and not any(loop.why_not_errors_alone for loop in system.loops):
            raise ValueError("at this price no timer does better than never sending")
        start = min(filter(None, silences), default=32)
        wait = search.best_wait(start, (least, max(_longest_wait(system), least)))
    search.require_bounded(wait)
    return build(wait)


def cheapest_round(link: System, effort: Effort, progress: Progress | None) -> policies.RoundRobin:
    """Or else the shortest, whose verdict will say what is wrong."""
    build = functools.partial(policies.RoundRobin, link)
    try:
        return cheapest_wait(build, link, effort, progress, shortest_round(link))
    except ValueError:
        return build()


def _usual_value(loop: CostProblem, send_prob: float) -> float:
    """A good level lies near the price. Without one, this is the cost of a first silence."""
    return loop.price or abs(cost_of_silence(loop, send_prob).of_the_noise) or 1.0


def _send_probs(loop: CostProblem) -> list[float]:
    """A few to try. The rule looks about as many steps ahead as it supposes to pass unheard."""
    if not loop.predicts:
        safe = policies.send_prob_choices(loop.simulated)
        return sorted({safe[min(place, len(safe) - 1)] for place in (0, 2, 6, 14)})
    silence = loop.typical.silence or 30
    wanted = np.array([0.5, 1, 2, 4]) / (loop.channel.mean_success * (silence + 1))
    least = policies.least_send_prob(loop.simulated)
    return sorted({float(f"{chance:.3g}") for chance in wanted.clip(least, 1.0)})


def _rule(loop: CostProblem, send_prob: float, guard: float | None, share: float) -> ValueThreshold:
    """With a level that is this share of the usual value."""
    level = float(f"{share * _usual_value(loop, send_prob):.4g}")
    return ValueThreshold(loop, level, send_prob=send_prob, guard=guard)


def _guards(loop: CostProblem) -> list[float | None]:
    return [None] if loop.predicts else [float(f"{g * usual_error(loop):.3g}") for g in _GUARDS]


@functools.lru_cache(maxsize=32)
def cheapest_value_rule(loop: CostProblem, effort: Effort) -> ValueThreshold:
    require_a_finite_cost(loop, effort)
    if _is_free(loop):
        return ValueThreshold(loop, 0.0)
    if why_no_scalar_optimum(loop) is None:
        level = min(thresholds(loop).level_at(loop.price), 1e100)
        value = cost_of_silence(loop)(np.array([[0.0], [level]]), np.ones((1, 1))).item()
        return ValueThreshold(loop, float(f"{value or 1.0:.5g}"), send_prob=1.0)

    searches: dict[tuple[float, float | None], CostSearch] = {}
    found: dict[tuple[float, float | None], tuple[float, float]] = {}

    def best_so_far() -> tuple[float, float | None]:
        return min(found, key=lambda shape: found[shape][1])

    def try_out(*shape: Any) -> None:
        start = found[best_so_far()][0] if found else 1.0
        searches[shape] = CostSearch(loop, effort, functools.partial(_rule, loop, *shape))
        found[shape] = searches[shape].rough_level(max(start, 0.01), _VALUE_STRIDE)

    first_guard, *other_guards = _guards(loop)
    for send_prob in _send_probs(loop):
        try_out(send_prob, first_guard)
    for guard in other_guards:
        try_out(best_so_far()[0], guard)
    shape = best_so_far()
    search = searches[shape]
    share = search.best_level(found[shape][0], _VALUE_STRIDE)
    search.require_bounded(share)
    return _rule(loop, *shape, share)


def curve_prices(loop: CostProblem) -> list[float]:
    """Prices at which good triggers send from most steps down to a few in a hundred."""
    indices = age_indices(loop) if moments_of(loop.simulated).is_known else np.ones(1)
    first = float(indices[0]) or 1.0
    last = min(float(indices[:_CURVE_WAIT][-1]), 1000 * first)
    prices = np.geomspace(first / 8, max(last, 30 * first, 3 * loop.price), _CURVE_POINTS)
    return [float(f"{price:.3g}") for price in prices]


class TradeOff(NamedTuple):
    """What one loop's value rule, or its best threshold, comes to at rising levels."""

    fractions: Array
    costs: Array
    """The control costs."""
    curve: dict[str, Any] | None
    """For ``WhittleIndex``. None where the index is exact."""

    def least(self, price: float) -> float:
        return float((self.costs + price * self.fractions).min())


@functools.lru_cache(maxsize=512)
def trade_off(loop: CostProblem, effort: Effort, rarest: float) -> TradeOff:
    """Down to the fraction ``rarest``, if it must be simulated."""
    ends = [(1.0, schedule_cost(loop, ALWAYS)), (0.0, schedule_cost(loop, NEVER))]
    ends = [end for end in ends if math.isfinite(end[1])]
    if why_no_scalar_optimum(loop) is None:
        exact = thresholds(loop)
        fractions, costs = np.transpose([*zip(exact.fractions, exact.costs, strict=True), *ends])
        return TradeOff(fractions, costs, None)

    free = loop.replace(price=0.0)
    shape = ValueThreshold(free, 0.0).send_prob, _guards(loop)[0]
    search = CostSearch(free, effort, functools.partial(_rule, free, *shape))
    levels: list[float] = []
    points: list[tuple[float, float]] = []
    for share in 2.0 ** np.arange(-3, _MOST_LEVELS - 3):
        result = search.uncapped(share)
        sends_less = not points or result.transmission_fraction < points[-1][0]
        if result.verdict != "bounded" or not sends_less:
            break
        levels.append(_rule(free, *shape, share).level)
        points.append((float(result.transmission_fraction), float(result.control_cost)))
        if result.transmission_fraction < rarest:
            break
    if len(points) < 2:
        raise ValueError(f"a loop's own value rule is {result.verdict}: {result.reason}")
    # Two neighbouring levels cost the same at one price, which is the index between them.
    fractions, costs = np.transpose(points)
    prices = np.maximum.accumulate((np.diff(costs) / -np.diff(fractions)).clip(0))
    between = np.sqrt(np.multiply(levels[1:], levels[:-1]))
    curve: dict[str, Any] = {"levels": [0.0, *between], "prices": [0.0, *prices]}
    curve |= {"send_prob": shape[0], "guard": shape[1]}
    fractions, costs = np.transpose([*points, *ends])
    return TradeOff(fractions, costs, curve)


def trade_offs(link: System, effort: Effort) -> dict[CostProblem, TradeOff]:
    """For each distinct loop."""
    rarest = min(0.02, link.slots / len(link.loops) / 4)
    found = {}
    for loop in link.distinct_loops:
        own = 1 / (4 * loop.typical.silence) if loop.typical.silence else 1.0
        found[loop] = trade_off(loop, effort, min(rarest, own))
    return found


def index_on_errors(link: System, effort: Effort) -> WhittleIndex:
    require_a_finite_cost(link, effort)
    return WhittleIndex(link, "error", [each.curve for each in trade_offs(link, effort).values()])


def tuned_value_rule(system: System, effort: Effort) -> policies.Policy:
    """A single loop's value rule, or a link's index on errors."""
    if system.is_link:
        return index_on_errors(system, effort)
    return cheapest_value_rule(system.loops[0], effort)
