"""What the controller does between packets."""

import re
from pathlib import Path

import numpy as np

from ett_gym._files import matrices
from ett_gym._support import Array, checks

WORDS = ("predict", "hold", "zero")
_NAME = "between_packets"


def read(value: object, folder: Path = Path()) -> object:
    """A word as it is, and other text as the matrix that it spells or names."""
    is_word = isinstance(value, str) and not re.match(r"\s*[-+\u2212.\d\[]", value)
    if is_word and not matrices.is_reference(value):
        return value
    return matrices.resolved(_NAME, value, folder)


def checked(value: object, n: int) -> str | Array:
    """One of ``WORDS``, or an n × n matrix."""
    try:
        value = read(value)
        if isinstance(value, str):
            return checks.choice("word", value, WORDS)
        return checks.matrix(_NAME, value, n, n)
    except ValueError as error:
        cause = (
            str(error)
            .partition(" Choose from")[0]
            .removeprefix(f"{_NAME} ")
            .replace("must", "it must", 1)
        )
        raise ValueError(
            f'{_NAME} must be "predict", "hold", "zero" or a {n} × {n} matrix: {cause}'
        ) from None


def matrix(between_packets: str | Array, closed_loop: Array) -> Array:
    """M."""
    if not isinstance(between_packets, str):
        return between_packets
    if between_packets == "predict":
        return closed_loop
    return np.eye(len(closed_loop)) * (between_packets == "hold")


def first_steps(unheard: Array, start: Array, delay: int) -> tuple[Array, Array]:
    """The mean of x_k and the controller's x̂_k, for k = 0 … ``delay``.

    No packet arrives before k = d, so x̂_k = Mᵏx_0 until then. ``unheard`` is the map of a silent
    step on (x̂, e), and ``start`` is x_0 or a column of it for each episode.
    """
    n = len(start)
    model, mismatch, plant = unheard[:n, :n], unheard[n:, :n], unheard[n:, n:]
    estimates, errors = [start], [np.zeros_like(start)]
    for _ in range(delay):
        errors.append(mismatch @ estimates[-1] + plant @ errors[-1])
        estimates.append(model @ estimates[-1])
    return np.add(estimates, errors), np.array(estimates)
