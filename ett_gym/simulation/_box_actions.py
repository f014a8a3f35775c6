"""The continuous form of the action: one number, which sends if it is above 0."""

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._support import checks


def from_box(actions: ArrayLike, count: int) -> np.ndarray:
    """A batch of 0 and 1. A number beyond ±1, from an unclipped Gaussian, counts by its sign."""
    array = np.asarray(actions)
    is_one = count == 1 and not array.ndim
    if array.dtype.kind not in "biuf" or not (is_one or array.shape in ((count,), (count, 1))):
        raise ValueError(
            f"a continuous action is one number for each of {count} environment(s), and sends if "
            f"it is above 0; got {checks.shown(actions)}"
        )
    if np.isnan(array).any():
        raise ValueError("a continuous action must be a number; got NaN")
    return (array > 0).astype(np.int64).reshape(count)
