"""What the transmitter remembers of its last steps, so that a receipt can correct them."""

import copy
import itertools

import numpy as np

from ett_gym._support import Array
from ett_gym.loop._model_check import Evidence, ModelCheck, Steps
from ett_gym.loop._recent import BATCH, MOST_LATE, Recent
from ett_gym.loop._sensor import filtered
from ett_gym.problem import Loop

MEASURED, SENT, ARRIVED, SIZE = range(4)
"""The first columns: three flags, and the ‖x‖² that a packet stood for."""


class History:
    """A row for each step. ``y``, ``s``, ``u`` and ``packet`` are its further columns.

    A row that is too old to be corrected becomes evidence for the model check.
    """

    def __init__(self, problem: Loop) -> None:
        self._problem, n = problem, problem.dimension
        outputs = len(problem.sensor.output_matrix) if problem.sensor else n
        ends = [*itertools.accumulate([SIZE + 1, outputs, n, len(problem.gain), n])]
        self.y, self.s, self.u, self.packet = itertools.starmap(slice, itertools.pairwise(ends))
        self._recent = Recent(problem.delay + MOST_LATE + 1, ends[-1])
        self._evidence = Evidence(problem)

    @property
    def rows(self) -> Array:
        return self._recent.rows

    def add(self, y: Array | None, s: Array, is_sent: bool) -> None:
        if self._recent.is_full:
            self._evidence.add(self._steps(self.rows[: BATCH + 1]))
        row = self._recent.new_row()
        row[self.s] = s
        if y is not None:
            row[MEASURED], row[self.y] = 1, y
        if is_sent:
            row[SENT], row[self.packet] = 1, s

    def count_a_late_packet(self) -> None:
        self._evidence.late_packets += 1

    def distrust_the_start(self) -> None:
        """After a restart x_0 was a guess, and the inputs until now were too."""
        self._evidence.skip_noise(len(self.rows) - 1)

    def correct_inputs(self, inputs: Array) -> None:
        """Take the true inputs, up to the last row's, and filter again from the first new one."""
        count = min(len(inputs), len(rows := self.rows))
        first, inputs = len(rows) - count, inputs[len(inputs) - count :]
        differs = (rows[first:, self.u] != inputs).any(axis=1)
        if not differs.any():
            return
        rows[first:, self.u] = inputs
        for before, row in itertools.pairwise(rows[first + int(differs.argmax()) :]):
            y = row[self.y] if row[MEASURED] else None
            row[self.s] = filtered(self._problem, before[self.s], before[self.u], y)

    def _steps(self, rows: Array) -> Steps:
        """Of all these rows but the first."""
        problem, before = self._problem, rows[:-1]
        expected = before[:, self.s] @ problem.state_matrix.T
        expected += before[:, self.u] @ problem.input_matrix.T
        if problem.sensor is not None:
            expected = expected @ problem.sensor.output_matrix.T
        flags = rows[1:, [MEASURED, SENT, ARRIVED]].T > 0
        return Steps(rows[1:, self.y], expected, *flags)

    def model_check(self, last_known: int | None) -> ModelCheck:
        """With receipts, ``last_known`` counts the rows since the last one. A packet among those
        that was not acknowledged may have arrived all the same, so nothing after it is used."""
        rows, evidence = self.rows, copy.deepcopy(self._evidence)
        if last_known is not None:
            first = max(len(rows) - last_known, 1)
            doubtful = np.flatnonzero(rows[first:, SENT] > rows[first:, ARRIVED])
            rows = rows[: first + doubtful[0]] if len(doubtful) else rows
        evidence.add(self._steps(rows))
        return evidence.report()
