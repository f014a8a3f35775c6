"""The forms that a log takes, each brought to named columns: CSV and JSON Lines."""

import collections
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import ett_gym._files.tables as tables
from ett_gym._files.tables import Piece, Row

WORDS = {"true": True, "yes": True, "t": True, "y": True}
WORDS |= {"false": False, "no": False, "f": False, "n": False}

STATUSES = dict.fromkeys(("success", "ok", "received", "delivered", "ack", "acked", "reply"), True)
STATUSES |= dict.fromkeys(("timeout", "timedout", "lost", "dropped", "failed", "failure"), False)
STATUSES |= dict.fromkeys(("fail", "unreachable", "destinationhostunreachable"), False)
"""Words that say by themselves whether a packet arrived."""


class Log(NamedTuple):
    names: list[str]
    """Of the columns. Empty if they have none."""
    pieces: Iterator[Piece]
    comments: list[str]


def status(cell: str) -> bool | None:
    return STATUSES.get(re.sub(r"[\s_-]", "", cell.lower()))


def word(name: str) -> str:
    """A column's name without its case, and without a prefix that leaves its sense alone."""
    plain = re.sub(r"[\W_]+", "_", name.lower()).strip("_")
    return re.sub(r"^(is_|was_|packets?_|pkts?_)+", "", plain)


def _kind(cell: str) -> str:
    if tables.is_number(cell) or re.fullmatch(r"0x[\da-f]+", cell, re.IGNORECASE):
        return "number"
    return "flag" if cell.lower() in WORDS else "" if tables.MISSING.fullmatch(cell) else "text"


def _first_data_row(rows: list[Row]) -> int:
    """The first whose cells are of the kinds that fill their columns further down."""
    later = itertools.zip_longest(
        *(row.cells[:256] for row in rows[len(rows) // 2 :]), fillvalue=""
    )
    tallies = (collections.Counter(filter(None, map(_kind, column))) for column in later)
    usual = [
        max(("number", "flag", "text"), key=tally.__getitem__) if tally else "" for tally in tallies
    ]
    for index, (_, cells) in enumerate(rows):
        pairs = [
            (_kind(c), kind)
            for c, kind in zip(cells, usual, strict=False)
            if kind in ("number", "flag")
        ]
        # Below a header, one fitting cell makes a row data, however dirty its others are.
        is_named = any(len(row.cells) >= len(cells) for row in rows[:index])
        is_clean = all(found in (kind, "") for found, kind in pairs)
        fits = any(found == kind for found, kind in pairs) and (is_clean or is_named)
        if fits and not _numbers_the_columns(cells, rows[index + 1 :]):
            return index
    return len(rows)


def _first_status_row(rows: list[Row], wanted: set[str]) -> int:
    """For a log that has words such as Success and Timeout, and no numbers."""
    for index, (line, cells) in enumerate(rows):
        found = [cell for cell in cells if status(cell) is not None]
        if found:
            recurs = any(found[0] in row.cells for row in rows[index + 1 :])
            if not index and word(found[0]) in wanted and not recurs:
                raise ValueError(
                    f"{found[0]!r} in line {line} may be the column's name or an outcome. Call "
                    "the column status"
                )
            return index
    return len(rows)


def _numbers_the_columns(cells: list[str], later: list[Row]) -> bool:
    """pandas names columns 0, 1, …. That shows above an index, or above numbers with a point."""
    names = cells[not cells[0] :]
    if not later or names != [str(i) for i in range(len(names))]:
        return False
    if not cells[0]:
        return all(row.cells[0] for row in later)
    return all("." in cell for row in later for cell in row.cells[len(cells) == 2 :])


def _from_table(text: str, wanted: set[str]) -> Log:
    table = tables.Table(text)
    pieces, first = table.pieces(), Piece([], [])
    for first in pieces:
        if any(map(any, first.rows)):
            break
    top = list(itertools.islice(tables.trimmed(first), 200))
    start = _first_data_row(top)
    if start == len(top):
        start = _first_status_row(top, wanted)
    if start == len(top):
        raise ValueError("no outcomes were found; 0 and 1, or true and false, are needed")
    width = max(len(row.cells) for row in top[start:])
    # Above the data may stand a title, the names and their units, behind a comment's sign or not.
    above = [row.cells for row in reversed(top[:start])]
    for comment in table.comments[::-1][: 0 if above else 1]:
        cells = [cell for cell in re.split(r'[\s,;|"]+', comment) if cell]
        if (
            len(cells) == width
            or len(cells := [cell.strip() for cell in comment.split(table.mark)]) == width
        ):
            above = [cells]
    names = next(
        (cells for cells in above if wanted & {*map(word, cells)}), above[0] if above else []
    )
    if table.mark is None and names:
        if width == 1:
            names = [" ".join(names)]
        elif len(names) == width - 1 and top[start].cells[0] == "1":
            names = ["", *names]  # R's write.table has no name above its row numbers.
    rest = first.after(first.lines.index(top[start].line))
    return Log(names, itertools.chain([rest], pieces), table.comments * (not names))


def _flat(record: object, prefix: str = "") -> Iterator[tuple[str, object]]:
    if not isinstance(record, dict):
        yield prefix.rstrip("."), record
        return
    for key, value in record.items():
        yield from _flat(value, f"{prefix}{key}.")


def _loaded(text: str, line: int) -> Any:
    """Numbers stay text, as in any other log."""
    try:
        return json.loads(text, parse_int=str, parse_float=str)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"line {line} is not JSON ({error}). One object to a line is needed"
        ) from None


def _json_records(text: str) -> Iterator[tuple[list[int], list[Any]]]:
    if text.lstrip().startswith("["):
        if len(text) > 2**23:
            raise ValueError("a JSON list may have at most 8 MiB. Write one object to a line")
        yield [1] * len(records := _loaded(text, 1)), records
        return
    first = 1
    for piece in tables.pieces_of(text):
        lines = piece.split("\n")
        numbers = [number for number, line in enumerate(lines, first) if line.strip()]
        try:
            records = _loaded(f"[{','.join(filter(str.strip, lines))}]", first)
        except ValueError:
            records = []
        if len(records) != len(numbers):
            records = [_loaded(lines[number - first], number) for number in numbers]
        yield numbers, records
        first += len(lines)


def _from_json(text: str) -> Log:
    found = _json_records(text)
    first = next(found)
    keys = list(dict.fromkeys(key for record in first[1][:1000] for key, _ in _flat(record)))[:256]

    def piece(numbers: list[int], records: list[Any]) -> Piece:
        if "." in "".join(keys) or set(map(type, records)) != {dict}:
            records = [dict(_flat(record)) for record in records]
        return Piece(numbers, columns=[[str(r.get(key, "")) for r in records] for key in keys])

    if not keys:
        raise ValueError("no outcomes were found; the JSON is empty")
    pieces = itertools.starmap(piece, itertools.chain([first], found))
    return Log(keys if any(keys) else [], pieces, [])


def opened(text: str, wanted: set[str]) -> Log:
    """``wanted`` are names by which to know the header among the lines above the data."""
    comments = re.match(r"(?:\s*(?:#|//).*\n)+(?=\s*\{)", text[:4096])
    if comments:
        text = "\n" * comments[0].count("\n") + text[comments.end() :]
    head = text[:4096]
    if re.match(r"\s*(\{|\[\s*[{\dtf][^\n]*[,\n]|\[\s*\n)", head):
        return _from_json(text)
    return _from_table(text, wanted)
