"""Whether a policy stays silent at errors so large that its books have a heavy tail too."""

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
    """Keeps the largest of the episodes' peaks of ‖e‖²/env at a silent step."""

    def __init__(self, episodes: int) -> None:
        self._kept = int(np.clip(episodes**0.5, 10, 150)) + 1
        self._largest, self._total, self._silences = np.zeros(0), 0.0, 0

    def open(self, count: int) -> None:
        self._peaks, self._totals = np.zeros(count), np.zeros(count)

    def add(self, squared_errors: Array, scale: float) -> None:
        _note(squared_errors, scale, self._peaks, self._totals)

    def close(self, silences: int) -> None:
        peaks = np.concatenate([self._largest, self._peaks[self._peaks > 0]])
        self._largest = np.sort(peaks)[-self._kept :]
        self._total += float(self._totals.sum())
        self._silences += silences

    def heavy_index(self) -> float | None:
        """Hill's estimate of the tail's index, if it is too low for a finite variance."""
        largest = self._largest
        if len(largest) < 5 or largest[-1] * self._silences < _OUTLIER * self._total:
            return None
        spread = float(np.log(largest[1:] / largest[0]).mean())
        return 1 / spread if spread * _LEAST_INDEX > 1 else None
