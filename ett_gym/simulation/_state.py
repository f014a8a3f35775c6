"""The rows of the arrays that the transition works on."""

from collections.abc import Callable
from typing import Any

import numba.extending
import numpy as np

TRANSMIT_WEIGHT, VIOLATION_WEIGHT = range(2)
"""``state`` has a column for each episode. The reward's weights come first, and outlast a reset."""
DECAY, Z, AGE, GOOD_CHANCE, SQUARED_NORM, DROPPED, SHRUNK, NEXT_PRICE, ESTIMATE = range(2, 11)
"""DECAY is γ c^{2k} ‖x_0‖². SHRUNK is 0, or the factor that saturation has taken off ‖x‖² so far.
NEXT_PRICE is the place of this decision's price, if there are prices. From ESTIMATE on come the
vectors of ``Blocks``."""

RATE_SQUARED, BOUND, DELAY, LAST_PRICE, LINK = range(5)
"""``constants`` has a number in each row, or for a set of problems one for each episode. From LINK
on come the four of ``Link.constants``."""


def of_episode(constant: Any, j: int) -> float:
    """Episode j's value of a row of ``constants``."""
    return constant[j] if np.ndim(constant) else constant


@numba.extending.overload(of_episode)
def _compiled_own(constant, j) -> Callable[..., float]:  # type: ignore[no-untyped-def] # noqa: ANN001
    """The choice is made once, by the type, so that one problem's episodes pay nothing for it."""
    if isinstance(constant, numba.types.Array):
        return lambda constant, j: constant[j]
    return lambda constant, j: constant
