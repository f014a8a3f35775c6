"""From the numbers of the packets that arrived to the outcome of each packet that was sent."""

import collections
import decimal
import re
import warnings
from typing import NamedTuple

import numpy as np

import ett_gym._files.tables as tables
from ett_gym._support import checks

MAX_LENGTH = 1_000_000
_REORDERED = 8
"""Packets that overtake each other are at most this far apart."""


class Counter(NamedTuple):
    """What is known of the sender's counter."""

    first: int | None = None
    last: int | None = None
    wrap: int | None = None


def within_limit(length: int) -> None:
    if not 2 <= length <= MAX_LENGTH:
        raise ValueError(f"a trace must have 2 to {MAX_LENGTH:,} outcomes; got {length:,}")


def _whole(cell: str) -> int:
    """−1 if it is no whole number, or if its comma may divide thousands."""
    if re.fullmatch(r"0x[\da-f]{1,15}", cell, re.IGNORECASE):
        return int(cell, 16)
    if not tables.is_number(cell) or len(cell) > 40 or re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        return -1
    value = decimal.Decimal(tables.plain_number(cell))
    return int(value) if 0 <= value < 10**18 and value == value.to_integral() else -1


def whole_numbers(cells: list[str], lines: np.ndarray) -> np.ndarray:
    try:
        values = np.array(cells, np.float64)  # Quick, and exact below 2^53.
        is_plain = bool(((values >= 0) & (values < 2**53) & (values % 1 == 0)).all())
    except ValueError:
        is_plain = False
    numbers = values.astype(np.int64) if is_plain else np.array(list(map(_whole, cells)), np.int64)
    if (numbers < 0).any():
        at = int(numbers.argmin())
        raise ValueError(f"line {lines[at]} must be a whole number; got {checks.shown(cells[at])}")
    if (np.diff(numbers) == 0).any():
        for cell, count in collections.Counter(cells).items():
            short = re.fullmatch(r"\d[.,]?(\d*)[eE]\+?(\d+)", cell)
            if count > 1 and short and len(short[1]) < int(short[2]):
                raise ValueError(
                    f"{cell!r} repeats, so it has lost digits. Save the numbers in full"
                )
    return numbers


def _warn_of_a_restart(
    numbers: np.ndarray, steps: np.ndarray, lines: np.ndarray, wrap: int
) -> None:
    """A counter that starts again looks like one that went round during an outage. That is in doubt
    where such an outage would be far longer than any in which the counter did not go round."""
    goes_round = (np.diff(numbers) < 0) & (steps > 0)
    usual = max(int(steps[~goes_round].max(initial=1)) - 1, _REORDERED // 2)
    doubtful = goes_round & (steps - 1 > 2 * usual)
    if doubtful.any():
        at = int(doubtful.argmax()) + 1
        warnings.warn(
            f"the counter goes from {numbers[at - 1]} to {numbers[at]} at line {lines[at]}. With "
            f"wrap = {wrap} that is read as an outage of {steps[at - 1] - 1:,} packets. If the "
            "sender restarted there instead, those were not lost: split the log at that line",
            stacklevel=1,
        )


def _unwrapped(
    numbers: np.ndarray, lines: np.ndarray, counter: Counter
) -> tuple[np.ndarray, Counter]:
    first, last, wrap = counter
    if wrap is None:
        return numbers, counter
    if numbers.max() >= wrap:
        at = int(numbers.argmax())
        raise ValueError(f"line {lines[at]} has {numbers[at]}, which wrap = {wrap} rules out")
    # A step back is a late packet only if it is short. Otherwise the counter went round.
    back = min(_REORDERED, wrap // 4)
    steps = (np.diff(numbers) + back) % wrap - back
    doubtful = steps > wrap // 2
    if doubtful.any():
        at = int(doubtful.argmax()) + 1
        raise ValueError(
            f"from {numbers[at - 1]} to {numbers[at]} at line {lines[at]}, the counter may have "
            "gone forwards or back. If these are several senders, pick one with where. Otherwise "
            "number the packets so that they rise throughout"
        )
    _warn_of_a_restart(numbers, steps, lines, wrap)
    numbers = numbers[0] + np.cumsum(np.append(0, steps))
    low, high = int(numbers.min()), int(numbers.max())
    if first is not None:
        first = low - (low - first) % wrap
    if last is not None:
        last = high + (last - high) % wrap
    return numbers, Counter(first, last)


def _refuse_restarts(numbers: np.ndarray, lines: np.ndarray, first: int | None) -> None:
    """One late packet is followed by the numbers that were due. A restart is not."""
    highest = np.maximum.accumulate(numbers)
    edges = np.flatnonzero(np.diff(np.concatenate([[0], numbers < highest, [0]])))
    starts, ends = edges[::2], edges[1::2]
    if not len(starts):
        return
    lowest = np.minimum.reduceat(np.append(numbers, 0), edges)[::2]
    is_near = highest[starts] - lowest <= _REORDERED
    fills_a_gap = lowest > np.where(starts > 1, highest[starts - 2], -1)
    is_single = (ends - starts == 1) & (lowest >= (numbers[0] if first is None else first))
    is_pair = (ends - starts <= 2) & (ends < len(numbers))
    is_late = is_single | (is_near & (fills_a_gap | is_pair))
    if not is_late.all():
        at = starts[is_late.argmin()]
        raise ValueError(
            f"the sequence numbers fall back from {highest[at]} to {numbers[at]} at line "
            f"{lines[at]}. If the counter wrapped round, give its modulus as wrap. If it "
            "restarted, split the log there. If these are several senders, pick one with where"
        )


def outcomes_of(numbers: np.ndarray, lines: np.ndarray, counter: Counter) -> np.ndarray:
    """True for each number that occurs, from the first to the last. Repeats count once."""
    if len(numbers) > 2 and numbers[-1] == numbers[:-1].sum() > numbers[:-1].max() + _REORDERED:
        raise ValueError(f"line {lines[-1]} is the sum of those above. If it is a total, remove it")
    if len(numbers) > 2 and numbers.max() <= 1:
        raise ValueError("all the numbers are 0 or 1, like outcomes. Leave out sequence_numbers")
    numbers, (first, last, _) = _unwrapped(numbers, lines, counter)
    _refuse_restarts(numbers, lines, first)
    low = int(numbers.min()) if first is None else first
    high = int(numbers.max()) if last is None else last
    outside = (numbers < low) | (numbers > high)
    if outside.any():
        at = int(outside.argmax())
        raise ValueError(
            f"line {lines[at]} has {numbers[at]}, outside first = {low} to last = {high}"
        )
    within_limit(high - low + 1)
    outcomes = np.zeros(high - low + 1, np.bool_)
    outcomes[numbers - low] = True
    return outcomes
