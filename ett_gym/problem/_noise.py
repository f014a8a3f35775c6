"""The noise laws. Each has mean 0 and variance 1, and is mixed to the problem's covariance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ett_gym._support import Array


class Law(NamedTuple):
    fill: Callable[[np.random.Generator, Array], None]
    density: Callable[[Array], Array]
    """Up to a constant factor."""
    reach: float
    """The mass beyond ±reach is negligible."""
    kurtosis: float


def _gaussian(rng: np.random.Generator, out: Array) -> None:
    rng.standard_normal(out=out)


def _uniform(rng: np.random.Generator, out: Array) -> None:
    out[...] = rng.uniform(-math.sqrt(3), math.sqrt(3), out.shape)


def _laplace(rng: np.random.Generator, out: Array) -> None:
    out[...] = rng.laplace(0.0, math.sqrt(0.5), out.shape)


LAWS = {
    "gaussian": Law(_gaussian, lambda v: np.exp(-v * v / 2), 7.0, 3.0),
    "uniform": Law(_uniform, lambda v: np.where(v * v <= 3, 1.0, 0.0), math.sqrt(3), 1.8),
    "laplace": Law(_laplace, lambda v: np.exp(-math.sqrt(2) * np.abs(v)), 14.0, 6.0),
}


def mixing_matrix(covariance: Array) -> Array:
    """The symmetric square root. A state with no noise gets exactly none."""
    noisy = np.ix_(covariance.any(axis=0), covariance.any(axis=0))
    values, vectors = np.linalg.eigh(covariance[noisy])
    root = np.zeros_like(covariance)
    root[noisy] = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return root
