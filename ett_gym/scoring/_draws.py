"""Random numbers that are drawn once for many simulations.

All the rows of a benchmark get the same noise and losses, and so do the trials of a search.
Drawing them is a third of the work of simulating a plain policy.
"""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from ett_gym._support import Array

_MOST_NUMBERS = 17_000_000
"""Of one recording."""
_MOST_IN_ALL = 2 * _MOST_NUMBERS
"""So a process keeps at most 272 MB."""
_LEAST_FOR_A_STEP = 1500
"""Fewer numbers are drawn as quickly as they are played back."""
_KEPT: contextvars.ContextVar[dict[Hashable, Array] | None] = contextvars.ContextVar(
    "kept", default=None
)


class _Recording(np.random.Generator):
    """Records the two draws of a plain step, or plays them back in the same order."""

    def __init__(self, seed: np.random.SeedSequence, numbers: Array, records: bool) -> None:
        super().__init__(np.random.PCG64(seed))
        self.numbers, self._records, self._place = numbers, records, 0

    def _fill(self, draw: Callable[..., Array], out: Array) -> None:
        stored = self.numbers[self._place : self._place + out.size].reshape(out.shape)
        self._place += out.size
        if self._records:
            draw(out=stored)
        out[...] = stored

    def standard_normal(self, *, out: Any) -> None:  # type: ignore[override]
        self._fill(super().standard_normal, out)

    def random(self, *, out: Any) -> None:  # type: ignore[override]
        self._fill(super().random, out)


@contextlib.contextmanager
def keeping_draws(kept: dict[Hashable, Array] | None) -> Iterator[None]:
    """Simulations within this share their draws through ``kept``, if given. No result changes."""
    token = _KEPT.set(kept)
    try:
        yield
    finally:
        _KEPT.reset(token)


def sharing_draws() -> contextlib.AbstractContextManager[None]:
    """As :func:`keeping_draws`, with the store that is in use if there is one."""
    kept = _KEPT.get()
    return keeping_draws({} if kept is None else kept)


def keep_draws_from_now_on() -> None:
    """For a worker, which ends when its caller's work does."""
    _KEPT.set({})


@contextlib.contextmanager
def generator(
    seed: np.random.SeedSequence, key: Hashable, size: int | None, steps: int
) -> Iterator[np.random.Generator]:
    """``key`` tells simulations apart. ``size`` counts their draws, if all are of the two kinds."""
    kept = _KEPT.get()
    if kept is None or size is None or not _LEAST_FOR_A_STEP * steps < size <= _MOST_NUMBERS:
        yield np.random.default_rng(seed)
        return
    numbers = kept.pop(key, None)
    while size + sum(map(len, kept.values())) > _MOST_IN_ALL:
        del kept[next(iter(kept))]
    recording = _Recording(
        seed, np.empty(size) if numbers is None else numbers, records=numbers is None
    )
    yield recording
    kept[key] = recording.numbers  # Only a recording that is whole.
