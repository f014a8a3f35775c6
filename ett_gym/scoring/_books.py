"""The booked estimate: what a batch's silences add to always-transmit's exact second moment.

Each group of episodes carries Z, the difference that its silences have made to the second moment
of (x̂, e), and gives one value of tr(C Z Cᵀ) at each step (docs/evaluation.md). Z has three
blocks: ``estimates`` for x̂x̂ᵀ, and ``crosses`` for x̂eᵀ and ``errors`` for eeᵀ, those two for each
state of the link. The last axis of every array runs over the groups.
"""

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.analysis import LinkFilter
from ett_gym.problem import Problem, error_dynamics
from ett_gym.simulation import BLAS_FROM, multiply


@compiled
def _sum_by_group(pairs: Array, errors: Array, out: Array) -> None:
    """out[a, b, g] = Σ_r pairs[a, r, g] errors[b, r, g]."""
    n, rows, groups = errors.shape
    if n >= BLAS_FROM:
        for g in range(groups):
            out[:, :, g] = np.dot(pairs[:, :, g].copy(), errors[:, :, g].copy().T)
        return
    out[:] = 0.0
    for a in range(2 * n):
        for b in range(n):
            for r in range(rows):
                for g in range(groups):
                    out[a, b, g] += pairs[a, r, g] * errors[b, r, g]


@compiled
def _conjugate(left: Array, block: Array, right: Array, work: Array) -> None:
    """block ← left · block · rightᵀ in each group."""
    n, _, groups = block.shape
    multiply(left, block.reshape(n, n * groups), work.reshape(n, n * groups))
    for a in range(n):
        multiply(right, work[a], block[a])


@compiled
def _mix_states(transition: Array, blocks: Array) -> None:
    good, bad = blocks[0].ravel(), blocks[1].ravel()
    for i in range(len(good)):
        was_good, was_bad = good[i], bad[i]
        good[i] = transition[0, 0] * was_good + transition[1, 0] * was_bad
        bad[i] = transition[0, 1] * was_good + transition[1, 1] * was_bad


@compiled
def _book(
    model: tuple[Array, Array, Array, Array],
    blocks: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array],
    pair: Array,
    actions: np.ndarray,
    belief: Array,
    silent_error: Array,
    excess: Array,
) -> None:
    closed_loop, plant, transition, success = model
    estimates, crosses, errors = blocks
    pairs, weighted, silences = scratch
    n, count, groups = len(plant), len(actions), len(excess)
    # The scratch arrays are padded with zeros to a whole number of episodes in each group.
    flat_pairs, flat_weighted = pairs.reshape(2 * n, -1), weighted.reshape(n, -1)
    for a in range(2 * n):
        for j in range(count):
            value = pair[a, j]
            flat_pairs[a, j] = value if actions[j] == 0 else 0.0
    silent_error[:] = 0.0
    for b in range(n):
        for j in range(count):
            silent_error[j] += flat_pairs[n + b, j] ** 2

    for s in range(len(success)):
        if len(success) == 1:
            _sum_by_group(pairs, pairs[n:], silences)
        else:
            for b in range(n):
                for j in range(count):
                    flat_weighted[b, j] = belief[s, j] * flat_pairs[n + b, j]
            _sum_by_group(pairs, weighted, silences)
        # A reception moves e into x̂. What was silent is kept out of that move.
        for a in range(n):
            for b in range(n):
                for g in range(groups):
                    cross = success[s] * (crosses[s, a, b, g] - silences[a, b, g])
                    error = success[s] * (errors[s, a, b, g] - silences[n + a, b, g])
                    crosses[s, a, b, g] -= cross
                    errors[s, a, b, g] -= error
                    estimates[a, b, g] += cross + error
                    estimates[b, a, g] += cross
        _conjugate(closed_loop, crosses[s], plant, silences[:n])
        _conjugate(plant, errors[s], plant, silences[:n])
    _conjugate(closed_loop, estimates, closed_loop, silences[:n])
    if len(success) > 1:
        _mix_states(transition, crosses)
        _mix_states(transition, errors)

    excess[:] = 0.0
    for a in range(n):
        for g in range(groups):
            excess[g] += estimates[a, a, g]
        for s in range(len(success)):
            for g in range(groups):
                excess[g] += 2 * crosses[s, a, a, g] + errors[s, a, a, g]


class Books:
    """The books of ``count`` episodes. Episode j belongs to group j mod ``groups``."""

    def __init__(self, problem: Problem, count: int, groups: int) -> None:
        transition, success, _ = problem.channel.chain()
        n, rows, states = problem.dimension, -(-count // groups), len(success)
        self._model = problem.basic.closed_loop, error_dynamics(problem), transition, success
        block = (n, n, groups)
        self._blocks = np.zeros(block), np.zeros((states, *block)), np.zeros((states, *block))
        self._scratch = (
            np.zeros((2 * n, rows, groups)),
            np.zeros((n, rows, groups)),
            np.zeros((2 * n, n, groups)),
        )
        self._filter = LinkFilter(problem.channel)
        self._belief = self._filter.start(count)
        self.excess = np.zeros(groups)
        """Each group's sum of what silence has added to E‖x‖² at the next step."""
        self.silent_error = np.zeros(count)
        """Each episode's ‖e‖² at the last decision if it was silent, and otherwise 0."""

    def book(self, pair: Array, actions: np.ndarray) -> None:
        """Enter the decisions taken at (x̂, e) = the columns of ``pair``."""
        _book(
            self._model,
            self._blocks,
            self._scratch,
            pair,
            actions,
            self._belief,
            self.silent_error,
            self.excess,
        )

    def acknowledge(self, transmitted: np.ndarray, received: np.ndarray) -> None:
        if len(self._belief) > 1:
            self._belief = self._filter.after(self._belief, transmitted & ~received, received)
