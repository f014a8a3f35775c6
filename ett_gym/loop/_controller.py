"""The end of the link that turns packets into inputs."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence

from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._support import Array, checks
from ett_gym.loop._packet import OrderError, Packet, checked_vector, require_a_recent_pickle
from ett_gym.loop._plant import predicted
from ett_gym.loop._receipt import Receipt
from ett_gym.loop._recent import MOST_LATE, Recent
from ett_gym.loop._set_point import SetPoint
from ett_gym.problem import Loop, any_loop

_MOST_SKIPPED = 16
"""A packet from so few steps ahead is likelier to show skipped calls of ``step`` than a restart."""
_UNUSABLE_IN_A_ROW = 8
_last_start = 0


def _time_of_a_start() -> int:
    """Later than any other in this process, even where the clock is coarse."""
    global _last_start
    _last_start = max(time.time_ns(), _last_start + 1)
    return _last_start


def used_packet(
    problem: Loop, k: int, waiting: dict[int, Array], inputs: Sequence[Array] | Array
) -> tuple[int, Array] | None:
    """The step of the newest packet that is due at k, and x̂⁺_k from it. None if none is due.

    x̂⁺_k is the packet's state, moved on by the ``inputs`` since, which end with u_{k−1}. All the
    packets that are due leave ``waiting``.
    """
    due = {p: waiting.pop(p) for p in [*waiting] if p + problem.delay <= k}
    if not due:
        return None
    newest = max(due)
    return newest, predicted(problem, due[newest], inputs[len(inputs) + newest - k :])


class Controller:
    """Keeps an estimate of the state from the packets that reach it, and gives u = L x̂⁺.

    A packet is used once it is as old as the problem's delay, and kept until then. One that is up
    to 100 steps later than that is brought up to date with the inputs given since. One that is
    later still, no newer than one that has been used, or from a step that has not come yet, is
    ignored, and there is a warning if that goes on. No verdict covers a link that does any of this.

    In remote estimation it is the receiver: u has no entries, and ``estimate`` is what it gives.

    Parameters
    ----------
    problem : Problem, CostProblem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    history : int, optional
        How many of the last inputs a receipt carries, which sets its size. It must cover the delay,
        and is 100 more than that by default. A transmitter with a ``Sensor`` mends its filter only
        so far back.

    Attributes
    ----------
    k : int or None
        The last step. None before ``reset``.
    estimate : ndarray
        x̂⁺_k, from which the last input was made.
    ignored : int
        How many packets it could not use since ``reset``, duplicates included.
    """

    _history: int | None = None

    def __init__(self, problem: presets.ProblemLike, history: int | None = None) -> None:
        self.problem: Loop = any_loop(problem)
        if history is not None:
            delay = self.problem.delay
            self._history = checks.integer("history", history, max(delay, 1), delay + MOST_LATE)
        self._own_model = self.problem.estimate_map
        self.k: int | None = None
        self.ignored, self._expects_restarts = 0, False

    def reset(self, initial_state: ArrayLike | None = None) -> Array:
        """Begin at k = 0, whose packet always arrives, with the set point 0. Returns u_0."""
        problem = self.problem
        given = problem.initial_state if initial_state is None else initial_state
        start = checked_vector("initial_state", given, problem.dimension)
        self._expects_restarts |= self.k is not None
        self._inputs = Recent(problem.delay + MOST_LATE, len(problem.gain))
        self._waiting, self._newest_used, self._started = {0: start}, -1, _time_of_a_start()
        self._arrived, self._heard, self._heard_at = 1, -1, 0
        self._set_point = self._next_set_point = SetPoint.origin(problem)
        self.ignored = self._unusable_in_a_row = 0
        return self._act(0, start)

    def _present_step(self) -> int:
        if self.k is None:
            raise OrderError("call reset() before the first step")
        return self.k

    def receive(self, packet: Packet) -> None:
        """Take a packet for the next ``step``, where several have come since the last one."""
        coming = self._present_step() + 1
        if not isinstance(packet, Packet):
            raise ValueError(f"a packet must be a loop.Packet or None; got {checks.shown(packet)}")
        sent_at = checks.integer("a packet's step", packet.step, 0)
        state = checked_vector("a packet's state", packet.state, self.problem.dimension)
        if 0 < sent_at - coming <= _MOST_SKIPPED and not self._expects_restarts:
            raise OrderError(
                f"this packet is from step {sent_at}, and the controller's next step is {coming}. "
                "Call step at every k, with None if nothing came. If the controller has restarted, "
                "send its receipt() to the transmitter first"
            )
        is_recent = 0 <= coming - sent_at <= self.problem.delay + MOST_LATE
        if is_recent and sent_at > self._newest_used and sent_at not in self._waiting:
            self._waiting[sent_at], self._unusable_in_a_row = state, 0
        else:
            self._ignore(sent_at, coming)
        self._arrived |= 1 << (coming - sent_at) if is_recent else 0
        self._heard, self._heard_at = sent_at, coming

    def _ignore(self, sent_at: int, coming: int) -> None:
        is_another = sent_at != self._heard
        if is_another and self._unusable_in_a_row + 1 == _UNUSABLE_IN_A_ROW:
            warnings.warn(
                f"the controller could not use the last {_UNUSABLE_IN_A_ROW} packets: the latest "
                f"is from step {sent_at}, and its own next step is {coming}. If either end has "
                "restarted or missed steps, pass controller.receipt() to the transmitter's "
                "synchronise.",
                stacklevel=3,
            )
        self.ignored += 1
        self._unusable_in_a_row += is_another

    def step(self, packet: Packet | None = None) -> Array:
        """Go on to the next k, with the packet that has come, if any. Returns u_k."""
        k = self._present_step()
        if packet is not None:
            self.receive(packet)
        return self._act(k + 1, self._set_point.moved_on(self._own_model, self.estimate))

    def _act(self, k: int, estimate: Array) -> Array:
        problem, held = self.problem, len(self._waiting)
        if held and (used := used_packet(problem, k, self._waiting, self._inputs.rows)):
            self._newest_used, estimate = used
            self.ignored += held - len(self._waiting) - 1
        self.k, self.estimate, self._set_point = k, estimate, self._next_set_point
        self._arrived = (self._arrived << 1) % (2 << problem.delay + MOST_LATE)
        self._inputs.new_row()[:] = u = self._set_point.input_for(problem, estimate)
        return u

    def set_point(self, state: ArrayLike) -> None:
        """Steer to this equilibrium from the next step on: u = u_ref + L (x̂⁺ − x_ref).

        Call the transmitter's ``set_point`` between the same two steps. A state that no constant
        input can hold is refused.
        """
        self._present_step()
        self._next_set_point = SetPoint.of(self.problem, state)

    def receipt(self) -> Receipt:
        """What to send back with an acknowledgement. Take it after ``step`` or ``reset``."""
        k, self._expects_restarts = self._present_step(), True
        history = self._history or self.problem.delay + MOST_LATE
        # Without the inputs since, the transmitter could do nothing with an older packet.
        waiting = sorted(step for step in self._waiting if step > k - history)
        return Receipt(
            k,
            self.estimate.copy(),
            tuple(Packet(step, self._waiting[step].copy()) for step in waiting),
            self._inputs.rows[-history:].copy(),
            self._set_point.state.copy(),
            self._arrived,
            self._heard,
            self._heard_at,
            self._started,
        )

    def __setstate__(self, fields: dict[str, object]) -> None:
        require_a_recent_pickle(fields, "ignored", "controller")
        vars(self).update(fields)
