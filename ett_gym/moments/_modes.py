"""How fast the plant's modes surely grow, whatever rounding does to their eigenvalues."""

from typing import NamedTuple

import numpy as np
import scipy

from ett_gym._support import Array
from ett_gym.moments._frames import EPSILON
from ett_gym.problem import Problem, noisy_states


class Radii(NamedTuple):
    """Lower bounds on the largest |λ| of A."""

    reached: float
    """Among the states that the noise can reach."""
    driven: float
    """Among the modes that the noise drives by more than rounding."""


def _eigenvalues(block: Array) -> tuple[np.ndarray, Array]:
    """Each with its error: to first order from its condition, or else by Elsner's bound."""
    size = len(block)
    if size == 1:
        return block[0], np.zeros(1)
    block = scipy.linalg.matrix_balance(block, permute=False)[0]
    values, left, right = scipy.linalg.eig(block, left=True)
    norm, rounding = np.linalg.norm(block), 4 * size * EPSILON
    cosines = np.abs((left.conj() * right).sum(axis=0))
    return values, norm * np.minimum(rounding / (cosines + 1e-300), 2 * rounding ** (1 / size))


def sure_radii(problem: Problem) -> Radii:
    reached = np.ix_(*[noisy_states(problem)] * 2)
    plant, noise = problem.basic.state_matrix[reached], problem.basic.noise_cov[reached]
    if not len(plant):
        return Radii(0.0, 0.0)
    # The zeros of A split it into blocks with their own eigenvalues, such as an integrator's 1.
    count, labels = scipy.sparse.csgraph.connected_components(plant != 0, connection="strong")
    blocks = (plant[np.ix_(*[labels == label] * 2)] for label in range(count))
    values, errors = map(np.concatenate, zip(*map(_eigenvalues, blocks), strict=True))
    least = np.maximum(np.abs(values) - errors, 0.0)
    found, left = np.linalg.eig(plant.T)
    excited = np.einsum("ij,ij->j", left.conj(), noise @ left).real > 1e-9 * np.trace(noise)
    nearest = np.abs(found[excited, None] - values).argmin(axis=1)
    driven = np.minimum(least[nearest], np.abs(found[excited]))
    return Radii(float(least.max()), float(driven.max(initial=0.0)))
