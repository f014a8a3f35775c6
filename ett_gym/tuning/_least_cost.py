"""The cost that no trigger can beat."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from ett_gym import presets, scoring
from ett_gym._defaults import EPISODES
from ett_gym._objectives import COST
from ett_gym._support import Estimate
from ett_gym._workers import parallel
from ett_gym.checker import infeasibility_proofs, why_no_least_cost
from ett_gym.decisions import (
    cost_of_silence,
    relaxation_bound,
    scalar_optimum,
    why_no_scalar_optimum,
)
from ett_gym.moments import ALWAYS, NEVER, schedule_cost
from ett_gym.problem import CostProblem, System
from ett_gym.scoring import Effort
from ett_gym.tuning._cost_rules import cheapest_value_rule, trade_offs, tuned_value_rule
from ett_gym.tuning._cost_search import CostSearch

_STREAM = 0xB0D
"""Sets the bound's random numbers apart from those of tuning and of scoring."""


def is_optimum_known(system: System) -> bool:
    """Whether the lower bound is the least cost itself."""
    if system.is_link or why_no_least_cost(system):
        return False
    return not system.loops[0].price or why_no_scalar_optimum(system.loops[0]) is None


def _known_optimum(loop: CostProblem) -> Estimate:
    if not loop.price:
        return Estimate(*[schedule_cost(loop, ALWAYS)] * 3)
    return scalar_optimum(loop)


def exact_bounds(loop: CostProblem, prices: Sequence[float]) -> list[tuple[float, float]]:
    """Each of these rising prices with its least total cost, where the optimum is known.

    The grid for the highest price serves them all.
    """
    dearest = loop.replace(price=prices[-1])
    return [(price, scalar_optimum(dearest, price).low) for price in prices]


def _loop_bound(loop: CostProblem, effort: Effort) -> float:
    if is_optimum_known(loop):
        return _known_optimum(loop).low
    rule = cheapest_value_rule(loop, effort)
    cost = CostSearch(loop, effort, lambda _: rule).result(0.0, pilots=2).total_cost.high
    simple = np.nanmin([schedule_cost(loop, NEVER), schedule_cost(loop, ALWAYS) + loop.price])
    forms = cost_of_silence(loop, rule.send_prob).forms[:, loop.dimension :]
    score = np.einsum("s,sab->ab", loop.channel.chain().stationary, forms)
    rng = np.random.default_rng([effort.seed, _STREAM])
    with parallel.one_blas_thread():
        return relaxation_bound(loop, score, rule.level, float(min(cost, simple)), rng)


def _slot_price(link: System, effort: Effort) -> float:
    """What a slot must cost on top of the loops' own prices, for them to ask for no more than there
    are. Any price gives a bound, and this one the highest."""
    curves = trade_offs(link, effort)

    def loss(log_price: float) -> float:
        price = math.exp(log_price)
        return price * link.slots - sum(curves[p].least(p.price + price) for p in link.loops)

    # The loss is convex in the price, so the lowest of a wide scan lies next to its least value.
    unit = math.log(sum(loop.typical.cost for loop in link.loops) + 1e-300)
    scan = unit + np.arange(-15.0, 30.0)
    near = float(scan[np.argmin([loss(each) for each in scan])])
    best = scipy.optimize.minimize_scalar(loss, bounds=(near - 1, near + 1), method="bounded")
    return math.exp(best.x) if best.fun < loss(-math.inf) else 0.0


@functools.lru_cache(maxsize=64)
def cost_bound(system: System, effort: Effort) -> float | None:
    """No trigger or scheduler has a lower total cost. None where no bound is known."""
    if why_no_least_cost(system):
        return None
    price = _slot_price(system, effort) if len(system.loops) > system.slots else 0.0
    total = -price * system.slots
    for loop, places in system.distinct_loops.items():
        dearer = loop.replace(price=loop.price + price) if price else loop
        total += len(places) * _loop_bound(dearer, effort)
    return total


def least_cost(
    problem: presets.ProblemLike,
    episodes: int | None = EPISODES,
    steps: int | None = None,
    seed: int = 0,
) -> Estimate:
    """The least total cost that any trigger can have on a cost problem, between two limits.

    No trigger costs less than ``low``, and our best rule costs no more than ``high``. The bound is
    about triggers for this problem's own controller, and is no claim about joint designs.

    On a scalar plant with independent losses both are the exact optimum, up to the error of a grid.
    Elsewhere ``low`` is a 99.9% confidence limit from an information relaxation, and ``high`` the
    upper end of the value rule's interval. On a shared link ``low`` lets the slots be shared over
    time, so even the best scheduler may lie well above it.

    Parameters
    ----------
    problem : CostProblem, SharedLink of them, preset name or path
        The plant, its controller, the link and the cost.
    episodes : int
        How many episodes tune and score the value rule. The default is 20,000.
    steps : int, optional
        The decisions in each episode. The default is as for ``evaluate``.
    seed : int
        The seed of the simulations, 0 by default.

    Returns
    -------
    Estimate
        As a number it is the optimum where that is known, and else the value rule's cost. It is
        inf if no policy has a finite cost.

    Raises
    ------
    ValueError
        If no bound is known: with a gain that is not LQR's, a controller that does not predict, or
        a trace.

    Examples
    --------
    >>> round(least_cost("walk"), 2)
    9.64
    """
    task = presets.resolve(problem)
    if task.objective is not COST:
        raise ValueError(
            "least_cost is for a CostProblem. With an envelope, transmission_lower_bound gives the "
            "fewest packets"
        )
    system = presets.resolve_system(task)
    effort = scoring.checked_effort(episodes, steps, seed, system)
    if infeasibility_proofs(system):
        return Estimate(math.inf, math.inf, math.inf)
    if is_optimum_known(system):
        return _known_optimum(system.loops[0])
    low = cost_bound(system, effort)
    if low is None:
        raise ValueError(f"no lower bound on the cost is known: {why_no_least_cost(system)}")
    rule = tuned_value_rule(system, effort)
    cost = scoring.simulate_cost(rule, system, effort, scoring.REPORTING).total_cost
    return Estimate(max(float(cost), low), low, max(cost.high, low))
