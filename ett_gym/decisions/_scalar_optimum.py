"""The best trigger of a scalar cost problem with independent losses, which is a threshold on |e|.

Each reception starts a new cycle, in which 1/p packets are sent on average. Let N be a cycle's mean
length, and S the mean sum of e² over its silent steps. Then the threshold costs

    always transmitting's control cost + (D·S + price/p) / N,

where D·e² is the cost of a silence. N and S come from a linear system for the mean visits to a grid
of |e|. A threshold's silent points are the first few, so one LU factorisation serves them all.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from ett_gym._support import Array, Estimate, compiled
from ett_gym.decisions._cost_of_silence import cost_of_silence
from ett_gym.decisions._grid import Axis
from ett_gym.moments import ALWAYS, NEVER, schedule_cost
from ett_gym.problem import LAWS, CostProblem

_POINTS, _NOISE_POINTS = 500, 801
_LEAST_REACH = 100.0
"""The grid covers at least this many standard deviations of the noise."""
_LONGEST_CYCLE = 1e9
"""Rounding spoils the equations of a threshold whose cycle is longer."""


def why_no_scalar_optimum(problem: CostProblem) -> str | None:
    """What keeps the best trigger from being known, if anything."""
    if problem.dimension > 1:
        return f"the plant has {problem.dimension} states, and not one"
    if not problem.channel.is_exact or np.ptp(problem.channel.chain().success):
        return "the link's losses are not independent"
    if not math.isfinite(schedule_cost(problem, ALWAYS)):
        return "even always transmitting has an infinite cost"
    return problem.why_not_errors_alone


class Thresholds(NamedTuple):
    """What thresholds come to, from the lowest to the highest."""

    levels: Array
    """The points of the grid."""
    indices: Array
    """The price at which a sensor with that error is indifferent. This is Whittle's index."""
    fractions: Array
    """The fraction sent, if the sensor is silent up to and at that point."""
    costs: Array
    """The control cost then."""

    def level_at(self, price: float) -> float:
        """Near 0 the index is a multiple of e², and so is it far out on a stable plant."""
        roots = np.sqrt(self.indices)
        if not roots[-1]:  # No error costs anything.
            return math.inf
        if price > self.indices[-1]:
            return float(self.levels[-1] * math.sqrt(price) / roots[-1])
        return float(np.interp(math.sqrt(price), roots, self.levels))


def _moves(problem: CostProblem, reach: float, points: int) -> tuple[Array, Array]:
    """The grid of |e| in standard deviations, and the chance of each next point by present one."""
    axis = Axis(reach, 2.0, points, keeps_mean=True)
    sizes, law = axis.points[points:], LAWS[problem.noise]
    edges = np.linspace(-law.reach, law.reach, _NOISE_POINTS + 1)
    noises = (edges[1:] + edges[:-1]) / 2
    chances = law.density(noises) / law.density(noises).sum()
    noises /= math.sqrt(chances @ noises**2)
    shares = axis.split(problem.state_matrix.item() * sizes[:, None] + noises)
    average = scipy.sparse.kron(scipy.sparse.identity(len(sizes)), chances[None], "csr")
    signed = (average @ shares).toarray()
    signed[:, points + 1 :] += signed[:, points - 1 :: -1]
    return sizes, signed[:, points:].T


@compiled
def _factorise(matrix: Array) -> None:
    """LU in place. LAPACK's might swap rows, and would then not serve each leading block."""
    for k in range(len(matrix)):
        pivot_row = matrix[k, k + 1 :]
        for i in range(k + 1, len(matrix)):
            matrix[i, k] /= matrix[k, k]
            factor, row = matrix[i, k], matrix[i, k + 1 :]
            for j in range(len(row)):
                row[j] -= factor * pivot_row[j]


@functools.lru_cache(maxsize=512)
def _thresholds(problem: CostProblem, reach: float, points: int) -> Thresholds:
    success, variance = problem.channel.mean_success, problem.simulated.basic.noise_cov.item()
    weight = variance * cost_of_silence(problem)(np.array([[0.0], [1.0]]), np.ones((1, 1))).item()
    sizes, moves = _moves(problem, reach, points)
    identity = np.eye(len(sizes))

    # A silent step is like one that sends, except that the share p which would arrive lives on.
    if_sending = scipy.linalg.solve(identity - (1 - success) * moves, moves)
    if_sending[np.abs(if_sending) < 1e-30] = 0.0  # Arithmetic near underflow is very slow.
    factors = np.ascontiguousarray(identity - success * if_sending)
    _factorise(factors)
    solve = functools.partial(scipy.linalg.solve_triangular, factors, check_finite=False)
    entries = solve(if_sending[:, 0], lower=True, unit_diagonal=True)
    steps, squares = solve(np.column_stack([np.ones(len(sizes)), sizes**2]), trans="T").T

    lengths = 1 / success + np.cumsum(entries * steps)
    sums = weight * np.cumsum(entries * squares)
    indices = success * (lengths * weight * squares / steps - sums)
    # The grid's end reflects errors that would go further, so its last points are left out.
    kept = np.logical_and.accumulate((lengths < _LONGEST_CYCLE) & (sizes < reach / 2))
    indices[0] = 0.0  # Silence at no error costs nothing, which the grid's first cell blurs.
    return Thresholds(
        math.sqrt(variance) * sizes[kept],
        np.maximum.accumulate(indices[kept]),
        1 / (success * lengths[kept]),
        schedule_cost(problem, ALWAYS) + (sums / lengths)[kept],
    )


def thresholds(problem: CostProblem, points: int = _POINTS) -> Thresholds:
    """They reach past the best one for the problem's own price."""
    success, variance = problem.channel.mean_success, problem.simulated.basic.noise_cov.item()
    # A packet is surely worth its price once this step's error alone costs that much.
    step_cost = success * problem.error_weight.item() * variance
    highest = math.sqrt(problem.price / step_cost) if step_cost else 0.0
    reach = max(4 * highest, _LEAST_REACH) + 30 / math.sqrt(success)
    return _thresholds(problem, reach, points)


def _least(problem: CostProblem, price: float, points: int) -> float:
    found = thresholds(problem, points)
    totals = found.costs + price * found.fractions
    always = schedule_cost(problem, ALWAYS) + price
    return float(np.nanmin([totals.min(), always, schedule_cost(problem, NEVER)]))


def scalar_optimum(problem: CostProblem, price: float | None = None) -> Estimate:
    """The least total cost at the problem's own price, or at a lower one.

    Its interval is the difference from a grid of half the points.
    """
    price = problem.price if price is None else price
    fine, coarse = _least(problem, price, _POINTS), _least(problem, price, _POINTS // 2)
    doubt = max(abs(fine - coarse), 1e-5 * fine)
    return Estimate(fine, fine - doubt, fine + doubt)
