"""Whether a policy stays silent at errors so large that even the conditional
estimate has a heavy tail."""

import numpy as np

from ett_gym._support import Array, compiled

_LEAST_INDEX = 2.3
"""The variance is finite if the tail's index is above 2. The rest is for its estimate's error."""
_OUTLIER = 30.0
"""A tail counts only if it reaches this many times the mean, which Gaussian errors hardly do."""


@compiled
def _note(values: Array, scale: float, peaks: Array, totals: Array) -> None:
    for j in range(len(values)):
        peaks[j] = max(peaks[j], values[j] * scale)
        totals[j] += values[j] * scale


class SilentErrors:
    """Keeps, for each loop, the largest of the episodes' peaks of a silence's size over env."""

    def __init__(self, episodes: int, loops: int) -> None:
        self._kept = int(np.clip(episodes**0.5, 10, 150)) + 1
        self._largest = np.zeros((0, loops))
        self._total = np.zeros(loops)
        self._silences = np.zeros(loops)

    def open(self, columns: int) -> None:
        self._peaks, self._totals = np.zeros(columns), np.zeros(columns)

    def add(self, squared_errors: Array, scale: float) -> None:
        _note(squared_errors, scale, self._peaks, self._totals)

    def close(self, silences: np.ndarray) -> None:
        peaks = np.vstack([self._largest, self._peaks.reshape(-1, len(silences))])
        self._largest = np.sort(peaks, axis=0)[-self._kept :]
        self._total += self._totals.reshape(-1, len(silences)).sum(axis=0)
        self._silences += silences

    def heavy_index(self, loop: int) -> float | None:
        """Hill's estimate of the tail's index, if it is too low for a finite variance."""
        largest = self._largest[self._largest[:, loop] > 0, loop]
        if len(largest) < 5 or largest[-1] * self._silences[loop] < _OUTLIER * self._total[loop]:
            return None
        spread = float(np.log(largest[1:] / largest[0]).mean())
        return 1 / spread if spread * _LEAST_INDEX > 1 else None
