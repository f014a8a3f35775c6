"""Sums of a matrix carried along by linear maps, with one matrix for each state of the link."""

import numpy as np

from ett_gym._support.checks import Array


def mixed(weights: Array, terms: Array) -> Array:
    """Σ_i weights[i, j] · terms[..., i, :, :] for each j."""
    if len(weights) == 1:
        return terms if weights.item() == 1 else weights.item() * terms
    return (weights.T @ terms.reshape(*terms.shape[:-2], -1)).reshape(terms.shape)


def series(weights: Array, left: Array, first: Array, right: Array | None = None) -> Array:
    """The sum of ``first`` moved 0, 1, 2, … times by X ↦ mixed(weights, left X rightᵀ).

    SciPy solves one Lyapunov equation, but a bursty link couples one for each of its states. Each
    pass doubles the number of terms. Squaring loses digits unless the frame suits the matrices.
    """
    total, right = first, left if right is None else right
    for _ in range(100):
        left_size, right_size = np.abs(left).max(), np.abs(right).max()
        if not (left_size and right_size and weights.any()):
            return total
        left, right = left / left_size, right / right_size
        weights = weights * (left_size * right_size)
        total = total + mixed(weights, left @ total @ right.T)
        if not 1e-17 < np.abs(weights).max() * len(left) ** 2 < np.inf:
            return total
        left, right, weights = left @ left, right @ right, weights @ weights
    return np.full_like(total, np.inf)


def lyapunov(plant: Array, first: Array) -> Array:
    return series(np.ones((1, 1)), plant, first[None])[0]
