"""One ledger for a pool of loops, which limits the mean of their costs (docs/proofs.md).

Many pools run side by side. With P of them, loop j has the place j // P in pool j mod P.
"""

import copy
from typing import Self

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.decisions._books import book, gather, move_on, over_the_window, overdraft, weigh_loops
from ett_gym.decisions._coins import settle_with_coins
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
    weigh_loops(n, loops, weights, worth)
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
        gather(pair[:, pool::pools], belief[:, pool::pools], sends, units, scales[pool], loops)
        while True:
            # The proof rests on this check alone, which is of sums made afresh from what is left.
            book(n, loops, table, balances[pool], totals)
            lag, excess = overdraft(totals, slack[first:], caps[first + length])
            if excess <= 0 or silent == 0:
                break
            if silent < 0:
                over_the_window(table, inverse_envelope[first:], weights)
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
        move_on(totals, decay)


class PooledLedger:
    """The books of pools of ``size`` loops of one problem.

    A pool's *balance* is what its loops' silences have cost the times k + 2, k + 3, … on average,
    and last a bound on what they cost the times beyond that window.
    """

    send_prob = 1.0
    """The books are kept against a sensor that sends with this probability."""

    def __init__(self, problem: Problem, size: int, send_prob: float = 1.0) -> None:
        self.send_prob = send_prob
        n, states = problem.dimension, len(problem.channel.chain().success)
        longest = int(np.clip(_LARGEST_TABLE // (2 * n * n * states), *_WINDOW_LIMITS))
        self._size = size
        self._window = window = CostWindow(problem, _NEGLIGIBLE, longest, send_prob)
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
        twin = copy.copy(self)
        twin._aim(problem)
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
        self,
        k: np.ndarray,
        balances: Array,
        pair: Array,
        belief: Array,
        sends: np.ndarray,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """Add to ``sends``, the most expensive silence first, until the rest fit in each pool's
        slack. With a ``send_prob`` under 1, ``rng`` may also toss a coin in place of a decision.

        ``k`` and ``balances`` have an entry for each pool. ``pair`` has (x̂, e) over √env, and like
        ``belief`` a column for each loop. Returns the next step's balances.
        """
        window, size, n = self._window, self._size, len(pair) // 2
        if window.tail is None:
            sends[:] = True if rng is None else rng.random(len(sends)) < self.send_prob
            return balances
        loops, weights = np.empty(((2 + len(belief)) * n + 1, size)), np.empty(len(self._table))
        pair = pair if window.frame.is_diagonal else window.frame.into(pair)
        pools = k, np.sqrt(self._problem.envelope(k)), balances
        costs, new_balances = (self._units, self._table, window.decay), np.empty_like(balances)
        if self.send_prob == 1:
            scratch = loops, weights, np.empty(size), np.empty(size, np.int64)
            _settle(*pools, (pair, belief, sends), costs, self._times, scratch, new_balances)
            return new_balances

        assert rng is not None
        batch = pair, belief, sends.astype(np.float64)
        room = loops, weights, np.empty(size), np.empty(size), np.empty(size, np.bool_)
        settle_with_coins(self.send_prob, *pools, batch, costs, self._times, room, new_balances)
        sends[:] = rng.random(len(sends)) < batch[-1]
        return new_balances
