"""The last rows of a record that has no end, in memory that does not grow."""

import numpy as np

from ett_gym._support import Array

MOST_LATE = 100
"""The steps by which a packet or a receipt may be late, and still be used."""
BATCH = 32
"""The oldest rows are forgotten so many at a time."""


class Recent:
    """Keeps at least the last ``length`` rows, the oldest first."""

    def __init__(self, length: int, width: int) -> None:
        self._table, self._count = np.zeros((length + BATCH, width)), 0

    @property
    def rows(self) -> Array:
        """A view, which is good until the next :meth:`new_row`."""
        return self._table[: self._count]

    @property
    def is_full(self) -> bool:
        """Whether the next row will push out the oldest."""
        return self._count == len(self._table)

    def new_row(self) -> Array:
        """A view of it, with zeros."""
        if self._count == len(self._table):
            self._table[:-BATCH] = self._table[BATCH:]
            self._table[-BATCH:] = 0
            self._count -= BATCH
        self._count += 1
        return self._table[self._count - 1]
