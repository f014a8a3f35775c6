"""The transmitter's picture of the controller, and the sensor's filter that depends on it."""

import numpy as np

from ett_gym._support import Array
from ett_gym.loop._controller import used_packet
from ett_gym.loop._history import ARRIVED, SENT, History
from ett_gym.loop._plant import predicted
from ett_gym.loop._receipt import Receipt
from ett_gym.loop._recent import MOST_LATE
from ett_gym.loop._sensor import filtered
from ett_gym.loop._set_point import SetPoint
from ett_gym.problem import Loop


class Mirror:
    """Between two steps it has the controller's estimates and inputs for k … k + d.

    A packet that is sent at k + 1 cannot change any of those.
    """

    def __init__(self, problem: Loop, start: Array) -> None:
        self._problem, self._own_model = problem, problem.estimate_map
        self.k, self.history = 0, History(problem)
        self._set_points = {0: SetPoint.origin(problem)}
        """By the first step at which each holds, in order."""
        self.set_point = self._set_points[0]
        """The last of those."""
        self._counted_from = 0
        """The first step whose packet was numbered by the present count."""
        self._waiting: dict[int, Array] = {0: start} if problem.delay else {}
        """The packets at the controller that the last receipt named."""
        self._waiting_at = 0
        self._told: Array | None = None
        """The inputs in that receipt."""
        self.history.add(None, start, is_sent=False)
        self._run(0, start, self.set_point.input_for(problem, start)[None], dict(self._waiting))

    @property
    def s(self) -> Array:
        """The filter's estimate of x_k."""
        return self.history.rows[-1, self.history.s]

    def look_ahead(self, y: Array | None) -> tuple[Array, Array, Array]:
        """s_{k+1}, and what x and x̂ will be when a packet that is sent at k + 1 is used."""
        s = filtered(self._problem, self.s, self.inputs[0], y)
        has_just_changed = not self._problem.delay and self.k + 1 in self._set_points
        before = self._set_point_at(self.k) if has_just_changed else self.set_point
        x = predicted(self._problem, s, self.inputs[1:])
        return s, x, before.moved_on(self._own_model, self.estimates[-1])

    def advance(self, y: Array | None, s: Array, is_sent: bool) -> None:
        self.k += 1
        self.history.add(y, s, is_sent)
        del self.estimates[0], self.inputs[0]

    def settle(self, estimate: Array, has_arrived: bool) -> None:
        """End a step, with the estimate that the controller will have at k + d."""
        self.estimates.append(estimate)
        self.inputs.append(self.set_point.input_for(self._problem, estimate))
        row = self.history.rows[-1]
        row[self.history.u], row[ARRIVED] = self.inputs[0], has_arrived

    def _set_point_at(self, k: int) -> SetPoint:
        earlier = [first for first in self._set_points if first <= k]
        return self._set_points[max(earlier, default=min(self._set_points))]

    def _arrived_since(self, k: int) -> dict[int, Array]:
        """The packets that are known to have got through, and are used after step k."""
        rows = self.history.rows
        first = max(k - self._problem.delay + 1, self._counted_from, self.k + 1 - len(rows))
        recent = ((step, rows[step - self.k - 1]) for step in range(first, self.k + 1))
        return {step: row[self.history.packet].copy() for step, row in recent if row[ARRIVED]}

    def _run(self, k: int, estimate: Array, inputs: Array, waiting: dict[int, Array]) -> None:
        """Follow the controller on from its step k, at which it had these."""
        problem, estimates, known = self._problem, [estimate], len(inputs)
        inputs = np.concatenate([inputs, np.empty((self.k + problem.delay - k, inputs.shape[1]))])
        for count, step in enumerate(range(k + 1, self.k + problem.delay + 1), known):
            used = used_packet(problem, step, waiting, inputs[:count])
            if used:
                estimates.append(used[1])
            else:
                before = self._set_point_at(step - 1)
                estimates.append(before.moved_on(self._own_model, estimates[-1]))
            inputs[count] = self._set_point_at(step).input_for(problem, estimates[-1])
        self.estimates = estimates[-problem.delay - 1 :]
        self.inputs = list(inputs[-problem.delay - 1 :].copy())
        self.history.correct_inputs(inputs[: len(inputs) - problem.delay])

    def _run_again(self) -> None:
        """From the present step."""
        is_fresh, first = self._waiting_at == self.k, self.k - self._problem.delay
        waiting = {step: state for step, state in self._waiting.items() if is_fresh or step > first}
        inputs = self._told if is_fresh and self._told is not None else self._own_inputs()
        self._run(self.k, self.estimates[0], inputs, self._arrived_since(self.k) | waiting)

    def _own_inputs(self) -> Array:
        remembered = self.history.rows[:, self.history.u]
        if self._told is None or len(remembered) >= self._problem.delay:
            return remembered
        # Just after a restart, the packets that wait are older than anything in the history.
        return np.concatenate(
            [self._told, remembered[len(remembered) - (self.k - self._waiting_at) :]]
        )

    def mark_as_arrived(self) -> None:
        """This step's packet, after the step has been settled without it."""
        self.history.rows[-1, ARRIVED] = 1
        if self._problem.delay:
            self._run_again()
        elif self._waiting_at < self.k:  # Otherwise a receipt has told what became of it.
            del self.estimates[0], self.inputs[0]
            self.settle(self.history.rows[-1, self.history.packet].copy(), has_arrived=True)

    def change_set_point(self, set_point: SetPoint) -> None:
        """From the next step on."""
        oldest = self.k - MOST_LATE
        recent = {first: point for first, point in self._set_points.items() if first > oldest}
        self._set_points = {oldest: self._set_point_at(oldest), **recent, self.k + 1: set_point}
        self.set_point = set_point
        self._run_again()

    def recount(self, k: int) -> None:
        """Call the last step k."""
        shift, self.k, self._counted_from = k - self.k, k, k + 1
        self._set_points = {first + shift: point for first, point in self._set_points.items()}

    def other_set_point_in(self, receipt: Receipt) -> SetPoint | None:
        """The controller's, if it is not the one that was expected."""
        if self._set_point_at(receipt.step).state.tobytes() == receipt.set_point.tobytes():
            return None
        return SetPoint.of(self._problem, receipt.set_point)

    def was_late(self, step: int, receipt: Receipt) -> bool:
        """Whether the receipt shows that the packet of this step was not used when it was due."""
        problem, inputs = self._problem, receipt.inputs
        if step == receipt.heard:
            return receipt.heard_at > step + problem.delay
        first = len(inputs) - 1 - (receipt.step - step)
        if not 0 <= first < len(inputs) - problem.delay:
            return False
        packet = self.history.rows[step - self.k - 1, self.history.packet]
        estimate = predicted(problem, packet, inputs[first : first + problem.delay])
        on_time = self._set_point_at(step + problem.delay).input_for(problem, estimate)
        return not np.allclose(inputs[first + problem.delay], on_time, 1e-9, 0)

    def follow(self, receipt: Receipt) -> list[int]:
        """Take the controller's word. Returns the steps of the packets that it has and that were
        not acknowledged, the newest first."""
        other = self.other_set_point_in(receipt)
        if other is not None:
            later = {
                first: point for first, point in self._set_points.items() if first > receipt.step
            }
            self._set_points = {receipt.step: other, **later}
            self.set_point = self._set_points[max(self._set_points)]
        newest_first, unheard = self.history.rows[::-1][: self.k + 1 - self._counted_from], []
        for back in np.flatnonzero(newest_first[:, SENT] > newest_first[:, ARRIVED]).tolist():
            bit = receipt.step + 1 - (self.k - back)
            if bit >= 0 and receipt.arrived >> bit & 1:
                unheard.append(self.k - back)
                newest_first[back, ARRIVED] = 1
        self._waiting, self._waiting_at = dict(receipt.waiting), receipt.step
        self._told = receipt.inputs
        waiting = self._arrived_since(receipt.step) | self._waiting
        self._run(receipt.step, receipt.estimate, receipt.inputs, waiting)
        return unheard

    def acknowledged_and_due(self, receipt: Receipt) -> list[int]:
        """The steps of the recent packets that should have been used by the receipt's step."""
        due, rows = receipt.step - self._problem.delay, self.history.rows
        steps = self.k + 1 - len(rows) + np.flatnonzero(rows[:, SENT] * rows[:, ARRIVED])
        oldest = max(receipt.step - MOST_LATE, self._counted_from)
        return steps[(oldest < steps) & (steps <= due)].tolist()
