"""What the controller tells the transmitter."""

import struct
from typing import Any, NamedTuple

import numpy as np

from ett_gym._support import Array, checks
from ett_gym.loop._packet import Packet, checked_vector
from ett_gym.loop._recent import MOST_LATE
from ett_gym.problem import Loop

_VERSION = 1
_HEAD = struct.Struct("<6H4q")
"""The version, n, m, the numbers of inputs and of packets, the bytes of ``arrived``; and four steps
or times."""
_MOST_STEPS = 2**63 - 1


def _as_an_integer(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.isdecimal() else value


class Receipt(NamedTuple):
    """What an acknowledgement should carry, so that the transmitter can follow the controller.

    ``Controller.receipt`` makes one, and ``Transmitter.synchronise`` takes it. Its size is bounded.
    Send it with :meth:`to_bytes`, or in a form of your own such as JSON: lists may stand for its
    arrays, and pairs for its packets. ``arrived`` and ``started`` have more digits than a
    double holds. If your reader of JSON would round them, write them as text.

    Attributes
    ----------
    step : int
        The controller's last step k.
    estimate : ndarray
        Its x̂⁺_k.
    waiting : tuple of Packet
        The packets that it holds and has not used yet.
    inputs : ndarray
        A row for each of its last inputs, up to u_k. The controller's ``history`` limits them.
    set_point : ndarray
        The one for which it made u_k.
    arrived : int
        Bit j is set if the packet of step k + 1 − j has reached it.
    heard : int
        The step of the last packet that reached it, usable or not, or −1 if none has.
    heard_at : int
        Its own next step at that time. The two together show whether the ends count steps alike.
    started : int
        When it was last reset, in nanoseconds. A new value shows that it has restarted.
    """

    step: int
    estimate: Array
    waiting: tuple[Packet, ...]
    inputs: Array
    set_point: Array
    arrived: int
    heard: int
    heard_at: int
    started: int

    def to_bytes(self) -> bytes:
        """The receipt for a radio or a socket. docs/formats.md has the layout."""
        arrived = _as_an_integer(self.arrived)
        flags = arrived.to_bytes(-(-arrived.bit_length() // 8), "little")
        count, m = np.shape(self.inputs)
        sizes = _VERSION, len(self.estimate), m, count, len(self.waiting), len(flags)
        head = _HEAD.pack(
            *sizes, self.step, self.heard, self.heard_at, _as_an_integer(self.started)
        )
        numbers = np.concatenate([self.estimate, self.set_point, np.ravel(self.inputs)])
        packets = b"".join(Packet(*packet).to_bytes() for packet in self.waiting)
        return head + numbers.astype("<f8").tobytes() + packets + flags

    @classmethod
    def from_bytes(cls, content: bytes) -> "Receipt":
        """The inverse of :meth:`to_bytes`."""
        if len(content) < _HEAD.size:
            raise ValueError(f"a receipt has at least {_HEAD.size} bytes; got {len(content)}")
        version, n, m, count, packets, flags, step, *times = _HEAD.unpack_from(content)
        if version != _VERSION:
            raise ValueError(f"this is no receipt of version {_VERSION}; it begins with {version}")
        first, each = _HEAD.size + 8 * (2 * n + count * m), 8 + 8 * n
        if len(content) != (end := first + packets * each) + flags:
            raise ValueError(f"this receipt should have {end + flags} bytes; got {len(content)}")
        numbers = np.frombuffer(content[_HEAD.size : first], "<f8").astype(np.float64)  # A copy.
        waiting = (Packet.from_bytes(content[at : at + each]) for at in range(first, end, each))
        inputs, arrived = (
            numbers[2 * n :].reshape(count, m),
            int.from_bytes(content[end:], "little"),
        )
        return cls(step, numbers[:n], tuple(waiting), inputs, numbers[n : 2 * n], arrived, *times)


def _whole(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, str) and len(value) < 100:
        value = _as_an_integer(value)
    if type(value) is int and least <= value <= most:
        return value
    return checks.integer(f"a receipt's {name}", value, least, most)


def checked_receipt(receipt: object, problem: Loop) -> Receipt:
    """With plain arrays and ints, if a controller of this problem could have made it."""
    if not isinstance(receipt, Receipt):
        raise ValueError(f"a receipt must be a loop.Receipt; got {checks.shown(receipt)}")
    n, step = problem.dimension, _whole("step", receipt.step, 0, _MOST_STEPS)
    shape = min(step + 1, problem.delay + MOST_LATE), len(problem.gain)
    given, fewest = np.shape(receipt.inputs), min(step + 1, max(problem.delay, 1))
    if len(given) != 2 or given[1] != shape[1] or not fewest <= given[0] <= shape[0]:
        raise ValueError(
            f"a receipt's inputs must have the shape {shape} at its step, or as few as {fewest} "
            f"rows; got {given}. Both ends need the same problem"
        )
    packets = receipt.waiting
    is_short = isinstance(packets, tuple | list) and len(packets) <= shape[0] + 1
    if not is_short or not all(isinstance(p, tuple | list) and len(p) == 2 for p in packets):
        raise ValueError(
            f"a receipt's waiting must be at most {shape[0] + 1} packets; got "
            f"{checks.shown(packets)}"
        )
    waiting = tuple(
        Packet(
            _whole("waiting step", sent_at, step + 1 - given[0], step + 1),
            checked_vector("a receipt's waiting state", state, n),
        )
        for sent_at, state in packets
    )
    checked = Receipt(
        step,
        checked_vector("a receipt's estimate", receipt.estimate, n),
        waiting,
        checks.real_array("a receipt's inputs", receipt.inputs),
        checked_vector("a receipt's set_point", receipt.set_point, n),
        _whole("arrived", receipt.arrived, 0, (2 << shape[0]) - 1),
        _whole("heard", receipt.heard, -1, _MOST_STEPS),
        _whole("heard_at", receipt.heard_at, 0, step + 1),
        _whole("started", receipt.started, 0, _MOST_STEPS),
    )
    # Rounding to a double clears the lowest bits, which are those of the latest packets.
    bit = step + 1 - checked.heard
    was_counted = 0 <= checked.heard <= checked.heard_at and bit <= shape[0]
    if was_counted and checked.arrived >> 53 and not checked.arrived >> bit & 1:
        raise ValueError(
            "a receipt's arrived has been rounded on its way, as a reader of JSON that holds "
            "doubles does. Send it as text, or use to_bytes"
        )
    return checked
