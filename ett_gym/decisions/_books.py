"""The sums of a pool's books, in compiled loops.

A silence's cost is linear in the *products* of its loop: each entry of y times each entry of e,
weighted by the belief in each state of the link, and last ‖e‖ (‖x‖ + ‖e‖) for the margins. So a
pool adds up its silent loops' products first, and pays for each step of the window only once.
"""

import functools

import numpy as np

from ett_gym._support import Array, compiled

_summing = functools.partial(compiled, reorders=True)


@compiled
def gather(
    pair: Array, belief: Array, sends: np.ndarray, units: Array, scale: float, loops: Array
) -> None:
    """Fill ``loops``, which has a column for each loop of one pool.

    Its rows are y, then e times the belief in each state, and last ‖e‖ (‖x‖ + ‖e‖). A loop that
    sends has zeros below y, and so costs nothing.
    """
    n, sizes = len(pair) // 2, loops[-1]
    for a in range(2 * n):
        for j in range(len(sizes)):
            loops[a, j] = pair[a, j] * (units[a] * scale)
    for j in range(len(sizes)):
        state = error = 0.0
        for i in range(n):
            state += (loops[i, j] + loops[n + i, j]) ** 2
            error += loops[n + i, j] ** 2
        sizes[j] = 0.0 if sends[j] else np.sqrt(state * error) + error
    for s in range(len(belief)):
        for i in range(n):
            for j in range(len(sizes)):
                loops[(2 + s) * n + i, j] = 0.0 if sends[j] else belief[s, j] * loops[n + i, j]


@compiled
def _factors(n: int, row: int) -> tuple[int, int]:
    """The two rows of ``loops`` whose product this row of the table is for."""
    return row // n % (2 * n), (2 + row // (2 * n * n)) * n + row % n


@_summing
def book(n: int, loops: Array, table: Array, balance: Array, totals: Array) -> None:
    """totals = the balance, plus the mean cost of the silences at each lag and to the tail."""
    for lag in range(len(totals)):
        totals[lag] = balance[lag]
    for row in range(len(table)):
        total, costs = 0.0, table[row]
        if row == len(table) - 1:
            for j in range(loops.shape[1]):
                total += loops[-1, j]
        else:
            a, b = _factors(n, row)
            for j in range(loops.shape[1]):
                total += loops[a, j] * loops[b, j]
        for lag in range(len(totals)):
            totals[lag] += total * costs[lag]


@compiled
def overdraft(totals: Array, slack: Array, cap: float) -> tuple[int, float]:
    """The lag that is furthest over its limit, and by how much. The last one is the tail."""
    worst, most = len(totals) - 1, totals[-1] - cap
    for lag in range(len(totals) - 1):
        if totals[lag] - slack[lag] > most:
            worst, most = lag, totals[lag] - slack[lag]
    return worst, most


@_summing
def over_the_window(table: Array, inverse_envelope: Array, weights: Array) -> None:
    """For each product, the sum of its cost over the envelope."""
    for row in range(len(table)):
        weight, costs = 0.0, table[row]
        for lag in range(len(costs) - 1):
            weight += costs[lag] * inverse_envelope[lag]
        weights[row] = weight


@compiled
def weigh_loops(n: int, loops: Array, weights: Array, worth: Array) -> None:
    """Each loop's products times these weights."""
    for j in range(len(worth)):
        worth[j] = weights[-1] * loops[-1, j]
    for row in range(len(weights) - 1):
        weight, (a, b) = weights[row], _factors(n, row)
        for j in range(len(worth)):
            worth[j] += weight * loops[a, j] * loops[b, j]


@compiled
def move_on(totals: Array, decay: float) -> None:
    """From one step's totals to the next step's balance."""
    for lag in range(len(totals) - 1):
        totals[lag] = totals[lag + 1]
    totals[-1] *= decay
