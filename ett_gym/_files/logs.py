"""Logs of yes-or-no outcomes, and of sequence numbers. What is unclear is asked, not guessed."""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np

import ett_gym._files.tables as tables
from ett_gym._files._columns import Column, place_of, read_column
from ett_gym._files._log_forms import WORDS, Log, opened, status, word
from ett_gym._files._ping import read_ping
from ett_gym._files._sequences import (
    Counter,
    outcomes_of,
    whole_numbers,
    within_limit as within_limit,
)
from ett_gym._files.files import PathLike
from ett_gym._support import checks

_ARRIVED = ("received", "delivered", "success", "successful", "ack", "acked", "ok", "rx", "arrived")
_MISSING = ("lost", "dropped", "loss", "losses", "drop", "drops", "failed", "missed")
_SEQUENCE = ("seq", "sequence", "seq_no", "seqno", "seq_num", "sequence_number", "icmp_seq")


def _flag(cell: str) -> bool | None:
    if tables.is_number(cell):
        return {0.0: False, 1.0: True}.get(float(tables.plain_number(cell)))
    return WORDS.get(cell.lower())


def _flags(cells: list[str], lines: np.ndarray) -> np.ndarray:
    known = {}
    for cell in dict.fromkeys(cells):
        flag = _flag(cell)
        if flag is None:
            hint = " For a list of the packets that arrived, give sequence_numbers."
            raise ValueError(
                f"line {lines[cells.index(cell)]} must be 0, 1, true or false; got "
                f"{checks.shown(cell)}.{hint if tables.is_number(cell) else ''}"
            )
        known[cell] = flag
    return np.fromiter(map(known.get, cells), np.bool_, len(cells))


def _statuses(cells: list[str], lines: np.ndarray) -> np.ndarray:
    known = {cell: status(cell) for cell in dict.fromkeys(cells)}
    unknown = [cell for cell, arrived in known.items() if arrived is None]
    if unknown:
        cell = unknown[0]
        raise ValueError(
            f"line {lines[cells.index(cell)]} has {checks.shown(cell)}, and we cannot tell if that "
            "packet arrived. Write Success or Timeout in its place"
        )
    return np.fromiter(map(known.get, cells), np.bool_, len(cells))


class _Outcomes:
    """Reads a column of flags, or of words such as Success and Timeout if it begins with one."""

    are_statuses: bool | None = None

    def __call__(self, cells: list[str], lines: np.ndarray) -> np.ndarray:
        if self.are_statuses is None:
            self.are_statuses = status(cells[0]) is not None
        return (_statuses if self.are_statuses else _flags)(cells, lines)


def _chosen(log: Log, column: str | int | None, known: Sequence[str]) -> tuple[Log, int]:
    """The column's place. A log that is all on one line is turned into one column."""
    if column is not None:
        return log, place_of(column, log.names)
    first = next(log.pieces)
    top = list(itertools.islice(tables.trimmed(first), 200))
    log = log._replace(pieces=itertools.chain([first], log.pieces))
    if not log.names and len(top) == 1:
        ((line, cells),) = top
        if known is _SEQUENCE and 1 < len(cells) < 4:
            raise ValueError(
                f"line {line}, the only one, may be one packet's columns or a list of packets. "
                "Give column, or write one number to a line"
            )
        turned = (
            tables.Piece([line] * len(part), columns=[part])
            for part in (cells[start : start + 2**16] for start in range(0, len(cells), 2**16))
        )
        return log._replace(
            pieces=itertools.chain(turned, itertools.islice(log.pieces, 1, None))
        ), 0
    width = max([len(log.names), *(len(row.cells) for row in top)])
    # An index, as pandas and R write it, has no name.
    candidates = list(range(int(len(log.names) > 1 and not log.names[0]), width))
    if len(candidates) > 1:
        candidates = [i for i, name in enumerate(log.names) if word(name) in known]
    if len(candidates) != 1:
        listed = ", ".join(filter(None, log.names[:40])) or f"1 to {width}"
        what = "sequence numbers" if known is _SEQUENCE else "outcomes"
        raise ValueError(f"which column holds the {what}? Give column, as one of: {listed}")
    return log, candidates[0]


def _one_means_received(log: Log, index: int, means: str | None) -> bool:
    name = log.names[index] if index < len(log.names) and not log.names[index].isdigit() else None
    if name is None:
        words = (re.findall(r"[a-z]+", comment.lower()) for comment in log.comments)
        if means is None and any(set(each) & set(_MISSING) for each in words):
            raise ValueError(
                "a comment speaks of losses, so does a 1 mean that the packet arrived? Give means "
                'as "received" or "lost".'
            )
        return means != "lost"
    named = "received" if word(name) in _ARRIVED else "lost" if word(name) in _MISSING else None
    if means is None and named is None:
        raise ValueError(
            f"does a 1 in the column {name!r} mean that the packet arrived? Give means as "
            '"received" or "lost".'
        )
    if means is not None and named not in (None, means):
        raise ValueError(f"the column is called {name!r}, but means is {means!r}")
    return (means or named) == "received"


def _without_a_numbered_header(log: Log, found: Column, first: int | None) -> Column:
    numbers, cells = found.values, found.first_row
    if log.names or len(numbers) < 2 or cells != [str(i) for i in range(len(cells))]:
        return found
    if first is not None:
        skipped = int(numbers[0] < first)
        return found._replace(values=numbers[skipped:], lines=found.lines[skipped:])
    if numbers[1] - numbers[0] > max(8, 2 * np.diff(numbers[1:]).max(initial=0)):
        raise ValueError(
            f"line {found.lines[0]} may be the header that pandas gives a column without a name, "
            f"or a packet long before number {numbers[1]}. Give first, or remove the header"
        )
    return found


def _allowed(where: object) -> dict[str | int, Sequence[object]]:
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not all(isinstance(key, str | int) for key in where):
        raise ValueError(
            f'where must give a column\'s value, as in {{"node": "a"}}; got {checks.shown(where)}'
        )
    return {key: v if isinstance(v, list | tuple) else [v] for key, v in where.items()}


def read_log(
    path: PathLike,
    column: str | int | None,
    means: str | None,
    sequence_numbers: bool,
    counter: Sequence[int | None],
    where: object,
) -> np.ndarray:
    """True where a packet arrived. ``counter`` is first, last and wrap. See ``Trace.load``."""
    allowed = _allowed(where)
    first, last, wrap = (
        None if value is None else checks.integer(name, value, least)
        for name, value, least in zip(Counter._fields, counter, (0, 0, 2), strict=True)
    )
    names = {*_ARRIVED, *_MISSING, *_SEQUENCE, *(word(str(each)) for each in (column, *allowed))}
    text = tables.plain_text(path)
    ping = read_ping(text)
    if ping is None:
        log, counter = opened(text, names), Counter(first, last, wrap)
        return _outcomes(log, column, means, sequence_numbers, counter, allowed)
    counter = Counter(
        ping.first if first is None else first, ping.last if last is None else last, wrap
    )
    outcomes = _outcomes(ping.log, column, means, ping.has_numbers, counter, allowed)
    ping.require_agreement(outcomes)
    return outcomes


def _outcomes(
    log: Log,
    column: str | int | None,
    means: str | None,
    sequence_numbers: bool,
    counter: Counter,
    allowed: dict[str | int, Sequence[object]],
) -> np.ndarray:
    if sequence_numbers and means == "lost":
        raise ValueError("sequence numbers must be those of the packets that were received")
    if not sequence_numbers and counter != Counter():
        raise ValueError("first, last and wrap are for a log of sequence numbers")
    try:
        log, index = _chosen(log, column, _SEQUENCE if sequence_numbers else _ARRIVED + _MISSING)
    except ValueError as error:
        has_numbers = not sequence_numbers and set(map(word, log.names)) & set(_SEQUENCE)
        hint = ". For a list of the packets that arrived, give sequence_numbers"
        raise ValueError(f"{error}{hint if has_numbers else ''}") from None
    places = {place_of(key, log.names): values for key, values in allowed.items()}
    flags = _Outcomes()
    found = read_column(log, index, places, whole_numbers if sequence_numbers else flags)
    if sequence_numbers:
        found = _without_a_numbered_header(log, found, counter.first)
        return outcomes_of(found.values, found.lines, counter)
    if found.is_uneven and len(found.first_row) == 1:
        steps = np.diff(found.lines)
        raise ValueError(
            f"line {found.lines[steps.argmax()] + 1} is blank, as a spreadsheet writes an empty "
            "cell. Fill it in, or remove it"
        )
    if flags.are_statuses:
        if means == "lost":
            raise ValueError(
                "this column's words say what became of each packet, so leave out means"
            )
        return found.values
    return found.values == _one_means_received(log, index, means)
