"""Sums of a matrix carried along by linear maps, with one matrix for each state of the link."""

import numpy as np

from ett_gym._support import Array


def carry(weights: Array, left: Array, terms: Array, right: Array | None = None) -> Array:
    """Σ_i weights[i, j] · left terms[i] rightᵀ for each j. ``right`` is ``left`` by default."""
    return np.einsum("ij,ikl->jkl", weights, left @ terms @ (left if right is None else right).T)


def series(weights: Array, left: Array, first: Array, right: Array | None = None) -> Array:
    """The sum of ``first`` carried 0, 1, 2, … times. Each pass doubles the number of terms.

    SciPy solves one Lyapunov equation, but a bursty link couples one for each of its states.
    """
    total, right = first, left if right is None else right
    for _ in range(100):
        left_size, right_size = np.abs(left).max(), np.abs(right).max()
        if not (left_size and right_size and weights.any()):
            return total
        left, right = left / left_size, right / right_size
        weights = weights * (left_size * right_size)
        total = total + carry(weights, left, total, right)
        if np.abs(weights).max() * len(left) ** 2 < 1e-17:
            return total
        left, right, weights = left @ left, right @ right, weights @ weights
    return np.full_like(total, np.inf)


def lyapunov(plant: Array, first: Array) -> Array:
    return series(np.ones((1, 1)), plant, first[None])[0]
