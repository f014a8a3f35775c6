"""One ledger for a pool of loops, which limits the mean of their costs (docs/proofs.md).

Many pools run side by side. With P of them, loop j has the place j // P in pool j mod P.

A silence's cost is linear in the *products* of its loop: each entry of y times each entry of e,
weighted by the belief in each state of the link, and last ‖e‖ (‖x‖ + ‖e‖) for the margins. So a
pool adds up its silent loops' products first, and pays for each step of the window only once.
"""

import copy
import functools
from typing import Self

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.decisions._window import Budget, CostWindow
from ett_gym.problem import Problem

_NEGLIGIBLE = 1e-6
"""The window ends where a silence's cost is down to this share of its peak."""
_LARGEST_TABLE = 2**22
_WINDOW_LIMITS = 96, 2**15
"""The most steps in a window follow from the largest table, but lie between these two."""
_WAVE = 8
"""Silences are forced by their cost over the whole window, until one in so many of a pool's loops
has been. That order is then not mending the step that is overdrawn, and would go on until nearly
all the loops sent in one wave. So the rest are forced by their cost at that step."""

_summing = functools.partial(compiled, reorders=True)


@compiled
def _gather(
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
def _book(n: int, loops: Array, table: Array, balance: Array, totals: Array) -> None:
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
def _overdraft(totals: Array, slack: Array, cap: float) -> tuple[int, float]:
    """The lag that is furthest over its limit, and by how much. The last one is the tail."""
    worst, most = len(totals) - 1, totals[-1] - cap
    for lag in range(len(totals) - 1):
        if totals[lag] - slack[lag] > most:
            worst, most = lag, totals[lag] - slack[lag]
    return worst, most


@_summing
def _over_the_window(table: Array, inverse_envelope: Array, weights: Array) -> None:
    """For each product, the sum of its cost over the envelope."""
    for row in range(len(table)):
        weight, costs = 0.0, table[row]
        for lag in range(len(costs) - 1):
            weight += costs[lag] * inverse_envelope[lag]
        weights[row] = weight


@compiled
def _sift_down(heap: np.ndarray, count: int, place: int, worth: Array) -> None:
    """Restore a heap of ``count`` loops, which has the most expensive first, from this place on."""
    loop = heap[place]
    while 2 * place + 1 < count:
        child = 2 * place + 1
        if child + 1 < count and worth[heap[child + 1]] > worth[heap[child]]:
            child += 1
        if worth[heap[child]] <= worth[loop]:
            break
        heap[place], place = heap[child], child
    heap[place] = loop


@compiled
def _rank(
    n: int, loops: Array, sends: np.ndarray, weights: Array, worth: Array, heap: np.ndarray
) -> int:
    """Put the silent loops on the heap, by their products times these weights. Counts them."""
    for j in range(len(worth)):
        worth[j] = weights[-1] * loops[-1, j]
    for row in range(len(weights) - 1):
        weight, (a, b) = weights[row], _factors(n, row)
        for j in range(len(worth)):
            worth[j] += weight * loops[a, j] * loops[b, j]
    silent = 0
    for j in range(len(sends)):
        heap[silent] = j
        silent += not sends[j]
    for place in range(silent // 2 - 1, -1, -1):
        _sift_down(heap, silent, place, worth)
    return silent


@compiled
def _withdraw(n: int, loops: Array, j: int, costs: Array) -> float:
    """Take loop j's silence out. Returns what it cost at the lag that ``costs`` is for."""
    cost, row = costs[-1] * loops[-1, j], 0
    for first in range(2 * n, len(loops) - 1, n):
        for a in range(2 * n):
            for b in range(first, first + n):
                cost += costs[row] * loops[a, j] * loops[b, j]
                row += 1
    for b in range(2 * n, len(loops)):
        loops[b, j] = 0.0
    return cost


@compiled
def _settle(
    k: np.ndarray,
    scales: Array,
    balances: Array,
    batch: tuple[Array, Array, np.ndarray],
    window: tuple[Array, Array, float],
    times: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array, np.ndarray],
    new_balances: Array,
) -> None:
    """See :meth:`PooledLedger.settle`."""
    (pair, belief, all_sends), (units, table, decay) = batch, window
    (slack, caps, inverse_envelope), (loops, weights, worth, heap) = times, scratch
    n, pools, length = len(pair) // 2, len(k), balances.shape[1] - 1
    for pool in range(pools):
        sends, totals = all_sends[pool::pools], new_balances[pool]
        first, silent, turns = min(k[pool] + 1, len(slack) - length - 1), -1, 0
        _gather(pair[:, pool::pools], belief[:, pool::pools], sends, units, scales[pool], loops)
        while True:
            # The proof rests on this check alone, which is of sums made afresh from what is left.
            _book(n, loops, table, balances[pool], totals)
            lag, excess = _overdraft(totals, slack[first:], caps[first + length])
            if excess <= 0 or silent == 0:
                break
            if silent < 0:
                _over_the_window(table, inverse_envelope[first:], weights)
                silent, turns = _rank(n, loops, sends, weights, worth, heap), len(sends) // _WAVE
            if turns == 0:
                for row in range(len(table)):
                    weights[row] = table[row, lag]
                silent, turns = _rank(n, loops, sends, weights, worth, heap), -1
            while silent and turns and not excess <= 0:
                sends[heap[0]], silent, turns = True, silent - 1, turns - 1
                excess -= _withdraw(n, loops, heap[0], table[:, lag])
                heap[0] = heap[silent]
                _sift_down(heap, silent, 0, worth)
        for lag in range(length):
            totals[lag] = totals[lag + 1]
        totals[length] *= decay


class PooledLedger:
    """The books of pools of ``size`` loops of one problem.

    A pool's *balance* is what its loops' silences have cost the times k + 2, k + 3, … on average,
    and last a bound on what they cost the times beyond that window.
    """

    def __init__(self, problem: Problem, size: int) -> None:
        n, states = problem.dimension, len(problem.channel.chain().success)
        longest = int(np.clip(_LARGEST_TABLE // (2 * n * n * states), *_WINDOW_LIMITS))
        self._size, self._window = size, (window := CostWindow(problem, _NEGLIGIBLE, longest))
        self._table, frame = window.table / size, window.frame
        if window.tail is not None:
            # The tail's bound is at most ‖d‖‖t‖, and ‖y‖ ≤ √2 (‖x‖ + ‖e‖). That keeps it linear.
            self._table[-1, -1] += 2**0.5 * window.tail.size / size
        self._units = np.tile(np.diag(frame.inverse), 2) if frame.is_diagonal else np.ones(2 * n)
        self._aim(problem)

    def _aim(self, problem: Problem) -> None:
        budget = Budget.of(problem, self._window)
        envelope = problem.envelope(problem.delay + np.arange(len(budget.slack)))
        self._problem, self._times = problem, (*budget, 1 / envelope)

    def from_start(self, problem: Problem) -> Self:
        """For a problem that differs only in its start, which changes the slack and no cost."""
        (twin := copy.copy(self))._aim(problem)
        return twin

    @property
    def work(self) -> int:
        """The multiplications that a pool's books take at each step, whatever its size."""
        return self._table.size

    @property
    def width(self) -> int:
        """The numbers in a pool's balance, which are all zero at k = 0."""
        return self._window.length + 1

    def settle(
        self, k: np.ndarray, balances: Array, pair: Array, belief: Array, sends: np.ndarray
    ) -> Array:
        """Add to ``sends``, the most expensive silence first, until the rest fit in each pool's
        slack.

        ``k`` and ``balances`` have an entry for each pool. ``pair`` has (x̂, e) over √env, and like
        ``belief`` a column for each loop. Returns the next step's balances.
        """
        window, size, n = self._window, self._size, len(pair) // 2
        if window.tail is None:
            sends[:] = True
            return balances
        loops = np.empty(((2 + len(belief)) * n + 1, size))
        _settle(
            k,
            np.sqrt(self._problem.envelope(k)),
            balances,
            (pair if window.frame.is_diagonal else window.frame.into(pair), belief, sends),
            (self._units, self._table, window.decay),
            self._times,
            (loops, np.empty(len(self._table)), np.empty(size), np.empty(size, np.int64)),
            new_balances := np.empty_like(balances),
        )
        return new_balances
