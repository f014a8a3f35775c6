"""Linear algebra that several layers need."""

import numpy as np

from ett_gym._support.checks import Array


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))
