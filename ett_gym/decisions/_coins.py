"""A pool's books against a sensor that sends with probability q, and the choice of that q.

A silence then costs q times its usual cost, a packet earns 1 − q times it, and a *coin*, which
sends with probability q, costs nothing (docs/proofs.md).
"""

import functools

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.decisions._books import book, gather, move_on, over_the_window, overdraft, weigh_loops
from ett_gym.moments import Schedule, is_witness, moments_of
from ett_gym.problem import Problem

_CHOICES = 0.01, 0.015, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5
_ROOM = 0.95
"""The coin's own second moment must settle under this share of the bound."""
_LEAST_JUMP = 1.02
_STEPS_OF_A_JUMP = 50
_WAVE = 8
"""At most one in so many of a pool's loops is made to send in one step. The rest toss coins."""


def jump(problem: Problem, send_prob: float) -> float:
    """The factor by which E‖x‖² rises at most, if a settled coin gives way to always sending."""
    coin = moments_of(problem, Schedule(send_prob=send_prob))
    dynamics, sizes = coin.dynamics, []
    moments = dynamics.step(coin.mean_after_reception, 0.0) + dynamics.noise
    for _ in range(_STEPS_OF_A_JUMP):
        sizes.append(float(dynamics.norms(moments)))
        moments = dynamics.step(moments, 1.0) + dynamics.noise
    return max(sizes) / sizes[0] if sizes[0] else 1.0


@functools.lru_cache(maxsize=64)
def best_coin(problem: Problem) -> float:
    """The least q whose coin meets the objective, if a packet makes the state jump. Otherwise 1.

    Books against always sending must leave room for every loop's jump at once.
    """
    if not problem.channel.is_exact:
        return 1.0
    found = 1.0
    for chance in reversed(_CHOICES):
        coin = Schedule(send_prob=chance)
        if not (
            moments_of(problem, coin).limit <= _ROOM * problem.bound and is_witness(problem, coin)
        ):
            break
        found = chance
    return found if found < 1 and jump(problem, found) > _LEAST_JUMP else 1.0


@compiled
def _scale(n: int, loops: Array, j: int, factor: float) -> None:
    """Multiply what loop j's decision costs. Its margin is never negative."""
    for row in range(2 * n, len(loops) - 1):
        loops[row, j] *= factor
    loops[-1, j] *= abs(factor)


@compiled
def _dearest(worth: Array, is_open: np.ndarray) -> int:
    """Of the loops that are still open, the one that is worth most, or −1 if there is none."""
    best = -1
    for j in range(len(worth)):
        if is_open[j] and (best < 0 or worth[j] > worth[best]):
            best = j
    return best


@compiled
def _mend(
    n: int,
    send_prob: float,
    chances: Array,
    books: tuple[Array, Array, Array],
    limits: tuple[Array, float, Array],
    scratch: tuple[Array, Array, Array, Array, np.ndarray],
) -> None:
    """Change one pool's ``chances`` of sending until its totals fit.

    The decision that costs most at the overdrawn step goes first. A silence becomes a real packet
    if that helps over the whole window, as a coin would let a loop that is running away wait.
    """
    (table, balance, totals), (slack, cap, inverse_envelope) = books, limits
    loops, weights, worth, at_the_lag, is_open = scratch
    packets_left = len(chances) // _WAVE + 1
    while True:
        # The proof rests on this check alone, which is of sums made afresh.
        book(n, loops, table, balance, totals)
        lag, excess = overdraft(totals, slack, cap)
        if excess <= 0:
            return
        for row in range(len(table)):
            weights[row] = table[row, lag]
        weigh_loops(n, loops, weights, at_the_lag)
        over_the_window(table, inverse_envelope, weights)
        weigh_loops(n, loops, weights, worth)

        for j in range(len(chances)):
            is_open[j] = chances[j] != send_prob
        changed = 0
        while not excess <= 0:
            j = _dearest(at_the_lag, is_open)
            if j < 0:
                break
            is_open[j], changed = False, changed + 1
            if chances[j] == 0 and worth[j] > 0 and packets_left > 0:
                chances[j], packets_left = 1.0, packets_left - 1
                _scale(n, loops, j, (send_prob - 1) / send_prob)
                excess -= at_the_lag[j] / send_prob
            else:
                chances[j] = send_prob
                _scale(n, loops, j, 0.0)
                excess -= at_the_lag[j]
        if not changed:  # All toss coins, so the balance is as it was, and that fitted.
            return


@compiled
def settle_with_coins(
    send_prob: float,
    k: np.ndarray,
    scales: Array,
    balances: Array,
    batch: tuple[Array, Array, Array],
    window: tuple[Array, Array, float],
    times: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array, Array, np.ndarray],
    new_balances: Array,
) -> None:
    """As ``PooledLedger.settle``, but ``batch`` has each loop's chance of sending."""
    (pair, belief, all_chances), (units, table, decay) = batch, window
    (slack, caps, inverse_envelope), loops, none_sends = times, scratch[0], scratch[-1]
    n, pools, length = len(pair) // 2, len(k), balances.shape[1] - 1
    for pool in range(pools):
        chances, totals = all_chances[pool::pools], new_balances[pool]
        first = min(k[pool] + 1, len(slack) - length - 1)
        none_sends[:] = False
        gather(pair[:, pool::pools], belief[:, pool::pools], none_sends, units, scales[pool], loops)
        for j in range(len(chances)):
            _scale(n, loops, j, send_prob - chances[j])
        limits = slack[first:], caps[first + length], inverse_envelope[first:]
        _mend(n, send_prob, chances, (table, balances[pool], totals), limits, scratch)
        move_on(totals, decay)
