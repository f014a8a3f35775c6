"""Logs of yes-or-no outcomes, and of sequence numbers. What is unclear is asked, not guessed."""

import re
from collections.abc import Sequence

import numpy as np

from ett_gym._files.files import PathLike
from ett_gym._files.tables import Row, read_rows
from ett_gym._support import checks

MAX_LENGTH = 1_000_000

_FLAGS = {
    "1": True,
    "1.0": True,
    "1,0": True,
    "true": True,
    "0": False,
    "0.0": False,
    "0,0": False,
    "false": False,
}
_FLAGS |= {"yes": True, "no": False}
_ARRIVED = ("received", "delivered", "success", "successful", "ack", "acked", "ok", "rx", "arrived")
_MISSING = ("lost", "dropped", "loss", "drop", "failed", "missed")
_SEQUENCE = ("seq", "sequence", "seq_no", "seqno", "seq_num", "sequence_number")


def _word(name: str) -> str:
    """A column's name without its case, and without a prefix that leaves its sense alone."""
    word = re.sub(r"[\W_]+", "_", name.lower()).strip("_")
    return re.sub(r"^(is_|was_|packet_|pkt_)+", "", word)


def _is_data(cell: str) -> bool:
    return cell.lower() in _FLAGS or bool(re.match(r"[+-]?\.?\d", cell))


def _column(
    path: PathLike, column: str | int | None, known: Sequence[str]
) -> tuple[str | None, list[Row]]:
    """The chosen column's name, if it has one, and its cells, one to a row."""
    rows, mark = read_rows(path)
    start = next((i for i, row in enumerate(rows) if any(map(_is_data, row.cells))), len(rows))
    # Above the data may stand a title, the names and their units.
    above, rows = [row.cells for row in reversed(rows[:start])], rows[start:]
    wanted = {*known, _word(str(column))}
    header = next(
        (cells for cells in above if wanted & {*map(_word, cells)}), above[0] if above else None
    )
    if not rows:
        raise ValueError("no outcomes were found; 0 and 1, or true and false, are needed")
    width = max(len(row.cells) for row in rows)
    if header is None and len(rows) == 1 and column is None:  # All on one line.
        return None, [Row(rows[0].line, [cell]) for cell in rows[0].cells]
    if header is not None and width == 1 and mark is None:
        header = [" ".join(header)]
    words = [_word(name) for name in header or []]
    if isinstance(column, str) and not column.strip().isdigit():
        matches = [index for index, word in enumerate(words) if word == _word(column)]
        if len(matches) != 1:
            raise ValueError(
                f"no single column is called {column!r}. {checks.suggestion(column, header or [])}"
            )
    elif column is not None:
        matches = [checks.integer("column", int(column)) - 1]
    else:
        matches = (
            [0]
            if max(width, len(words)) == 1
            else [i for i, word in enumerate(words) if word in known]
        )
    if len(matches) != 1:
        listed = ", ".join(header) if header else f"1 to {width}"
        raise ValueError(f"which column holds the outcomes? Give column, as one of: {listed}")
    (index,) = matches
    for row in rows:
        if index >= len(row.cells) or not row.cells[index]:
            raise ValueError(f"line {row.line} has nothing in column {index + 1}")
    name = header[index] if header and index < len(header) else None
    return name, [Row(row.line, [row.cells[index]]) for row in rows]


def within_limit(length: int) -> None:
    if not 2 <= length <= MAX_LENGTH:
        raise ValueError(f"a trace must have 2 to {MAX_LENGTH:,} outcomes; got {length:,}")


def read_outcomes(path: PathLike, column: str | int | None, means: str | None) -> np.ndarray:
    """True where a packet arrived. ``means`` is what a 1 stands for: received or lost."""
    name, rows = _column(path, column, (*_ARRIVED, *_MISSING))
    flags = [_FLAGS.get(row.cells[0].lower()) for row in rows]
    if None in flags:
        line, (cell,) = rows[flags.index(None)]
        hint = " For a list of the packets that arrived, give sequence_numbers." * cell.isdigit()
        raise ValueError(
            f"line {line} must be 0, 1, true or false; got {checks.shown(cell)}.{hint}"
        )
    word = "received" if name is None else _word(name)
    named = "received" if word in _ARRIVED else "lost" if word in _MISSING else None
    if means is None and named is None:
        raise ValueError(
            f"does a 1 in the column {name!r} mean that the packet arrived? Give means as "
            '"received" or "lost".'
        )
    if means is not None and name is not None and named not in (None, means):
        raise ValueError(f"the column is called {name!r}, but means is {means!r}")
    return np.array(flags, np.bool_) == ((means or named) == "received")


def from_sequence_numbers(numbers: np.ndarray) -> np.ndarray:
    """True for each number that occurs, from the first to the last. Repeats count once."""
    span = int(numbers.max()) - int(numbers.min()) + 1
    within_limit(span)
    fallen = np.maximum.accumulate(numbers) - numbers
    if fallen.max() > min(64, span // 2):
        at = int(fallen.argmax())
        raise ValueError(
            f"the sequence numbers fall back to {numbers[at]} at entry {at + 1}, too far for "
            "a late "
            "packet. If the counter wrapped round or restarted, make the numbers rise throughout."
        )
    outcomes = np.zeros(span, np.bool_)
    outcomes[numbers - numbers.min()] = True
    return outcomes


def read_sequence_numbers(path: PathLike, column: str | int | None) -> np.ndarray:
    _, rows = _column(path, column, _SEQUENCE)
    for line, (cell,) in rows:
        if not re.fullmatch(r"\d{1,18}(\.0)?", cell):
            raise ValueError(f"line {line} must be a whole number; got {checks.shown(cell)}")
    return from_sequence_numbers(np.array([int(row.cells[0].removesuffix(".0")) for row in rows]))
