"""What passes between the two ends, and the checks on what they are given."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._support import Array, checks


class OrderError(RuntimeError, ValueError):
    """A call that came before the one that must precede it."""


def checked_vector(name: str, value: ArrayLike, size: int) -> Array:
    """A new array of ``size`` finite numbers. Unlike a problem's own, they may be of any size."""
    is_plain = type(value) is np.ndarray and value.dtype == np.float64 and value.shape == (size,)
    if is_plain and math.isfinite(sum(value.tolist())):  # type: ignore[union-attr]
        return np.array(value)
    array = checks.real_array(name, value)
    if array.shape not in ((size,), (size, 1), (1, size)) and not array.size == size == 1:
        raise ValueError(f"{name} must have {size} entries; got shape {array.shape}")
    return array.reshape(size)


class Packet(NamedTuple):
    """All that the transmitter tells the controller.

    Attributes
    ----------
    step : int
        The k at which it was sent.
    state : ndarray
        x_k, or with a sensor the filter's estimate of it.
    """

    step: int
    state: Array

    def to_bytes(self) -> bytes:
        """The step as an int64 and then the state as float64, all little-endian."""
        return np.array(self.step, "<i8").tobytes() + np.array(self.state, "<f8").tobytes()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Packet":
        """The inverse of :meth:`to_bytes`."""
        if len(content) < 16 or len(content) % 8:
            raise ValueError(f"a packet has 8 bytes and 8 more for each state; got {len(content)}")
        state = np.frombuffer(content, "<f8")[1:].astype(np.float64)  # The buffer may be reused.
        return cls(int(np.frombuffer(content, "<i8", 1)[0]), state)


def require_a_recent_pickle(fields: Mapping[str, object], newer_field: str, end: str) -> None:
    """The two ends of 0.5.0 had no receipts, and lack the history that those need."""
    if newer_field not in fields:
        raise ValueError(
            f"this {end} was pickled by ett-gym 0.5.0, and only that release can open it. Make a "
            "new one, and reset it"
        )
