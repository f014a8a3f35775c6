"""The fewest transmissions with which any policy can meet the objective, for a scalar plant."""

import numpy as np
import scipy  # Which loads scipy.optimize on first use.

from ett_gym import presets
from ett_gym._defaults import STEPS
from ett_gym._support import Array, checks
from ett_gym.channels import Bernoulli
from ett_gym.decisions._grid import Grid, knows_last_state
from ett_gym.problem import System, basic_envelope

_SEARCH_GRID, _FINAL_GRID = 30, 110
_ITERATIONS = 40
_LOOSER = 1.0, 1.03, 1.07, 1.12, 1.2, 1.35
_LONGEST_BOUND = 2000
"""The dynamic programme takes too long beyond this many steps."""
_MOST_STEPS = 100_000
"""Beyond this, its tables no longer fit in memory."""


def _backward(grid: Grid, prices: Array, envelope: Array) -> tuple[float, list[np.ndarray]]:
    """The least of sends + Σ_k μ_k (x_k²/env_k − 1) over all policies, and where they send."""
    value = np.zeros_like(grid.start)
    sends = []
    for price, limit in zip(prices[::-1], envelope[::-1], strict=True):
        silent, sending = grid.choices(value + grid.squares * (price / limit))
        sending += 1.0
        sends.append(sending < silent)
        value = np.minimum(silent, sending)
    return float(np.vdot(grid.start, value) - prices.sum()), sends[::-1]


def _ratios(grid: Grid, sends: list[np.ndarray], envelope: Array) -> Array:
    mass, moments = grid.start, []
    for region in sends:
        sending = mass * region
        mass = grid.push(mass - sending, sending)
        moments.append(np.vdot(mass.sum(axis=0), grid.squares))
    return np.array(moments) / envelope


def _searched(grid: Grid, shapes: Array, envelope: Array) -> Array:
    """The mixture of the shapes whose prices give the highest bound on this grid."""

    def loss(weights: Array) -> tuple[float, Array]:
        value, sends = _backward(grid, weights @ shapes, envelope)
        return -value, shapes @ (1 - _ratios(grid, sends, envelope))

    best = scipy.optimize.minimize(
        loss,
        0.1 * shapes.sum(axis=1),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1e4)] * len(shapes),
        options={"maxfun": _ITERATIONS, "ftol": 1e-4},
    )
    return best.x @ shapes


def transmission_lower_bound(problem: presets.ProblemLike, steps: int = STEPS) -> float:
    """A lower bound on the fraction sent by any policy that meets the objective. Needs n = 1.

    For any prices μ_k ≥ 0, the least of ``sends + Σ μ_k (E x_k²/env_k − 1)`` is a lower bound
    (weak duality), and dynamic programming finds that least value. The prices are searched on a
    coarse grid and the bound is taken on a fine one, so it holds up to that grid's error.

    On a bursty link the sensor is told the link's previous state. That keeps the bound valid,
    but makes it loose. A trace is treated as a link that loses nothing, which makes it loose too.
    A result of 1 means that the problem is at or past the edge of feasibility.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    steps : int
        The decisions in an episode.

    Returns
    -------
    float
        Packets per step.
    """
    problem = presets.resolve_loop(problem)
    decisions = checks.integer("steps", steps, 1, _MOST_STEPS)
    steps = decisions - problem.delay
    if steps < 1:  # The last decisions take effect after the end.
        return 0.0
    knowledge = knows_last_state(problem.channel if problem.channel.is_exact else Bernoulli(1.0))
    envelope = basic_envelope(problem, np.arange(2, steps + 2)) / problem.bound
    # Prices are linear between knots, plus a spike where the envelope settles and one at the end.
    k = np.arange(steps)
    corner = min(max(problem.settling_time - problem.delay - 2, 0), steps - 1)
    knots = np.unique([*np.linspace(0, steps - 1, 17).round(), corner])
    basis = [np.interp(k, knots, row) for row in np.eye(len(knots))]
    basis += [k == corner, k == steps - 1]
    shapes = np.array([row / np.sqrt(row.sum()) for row in basis])
    coarse, fine = (Grid(problem, knowledge, half) for half in (_SEARCH_GRID, _FINAL_GRID))
    best = 0.0
    # The coarse grid's sensor is blunter, and near the edge of feasibility its prices run away.
    # A looser envelope in the search then makes up for that.
    for looser in _LOOSER:
        prices = _searched(coarse, shapes, envelope * looser)
        rough, value = (_backward(grid, prices, envelope)[0] for grid in (coarse, fine))
        # If the grids' errors are in proportion to their spacing, this is the fine one's.
        error = max(rough - value, 0.0) / (_FINAL_GRID / _SEARCH_GRID - 1)
        previous, best = best, max(best, (value - error) / decisions)
        if best >= 1 or error <= 0.03 * value or 0 < previous == best:
            break
    return min(best, 1.0)


def link_lower_bound(system: System, steps: int) -> float | None:
    """For each loop and step, or None if there is none. No loop needs less than it does alone."""
    distinct = system.distinct_loops
    if steps > _LONGEST_BOUND or any(loop.dimension > 1 for loop in distinct):
        return None
    each = (
        len(places) * transmission_lower_bound(loop, steps) for loop, places in distinct.items()
    )
    return sum(each) / len(system.loops)
