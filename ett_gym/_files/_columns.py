"""One column of a log, from the rows that were asked for, and what the other columns give away."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

import ett_gym._files.tables as tables
from ett_gym._files._log_forms import Log, word
from ett_gym._files._sequences import MAX_LENGTH
from ett_gym._support import checks

_MOST_SENDERS = 256
_SENDER = re.compile(
    r"(node|sender|source|src|dev|device|mote|host|station|sensor|mac|addr|address|link)"
    r"(_?(id|name|addr|eui|no))?|(.*_)?(id|eui)|from|tx|"
    r"(sys|system|comp|component|vehicle|uav|drone|robot|client|unit|tag|peer|stream|tx)_?id"
)
_REMARK = re.compile(
    r"(.*_)?(note|comment|remark|memo|annotation|description|desc|info|detail|message|msg|text|"
    r"reason|status|event|weather|condition)s?"
)
"""The names of columns that say something about a packet, and not who sent it."""
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|count)s?\b", re.IGNORECASE)


class Column(NamedTuple):
    values: np.ndarray
    lines: np.ndarray
    first_row: list[str]
    is_uneven: bool
    """Whether blank lines stand between some of its rows and not between others."""


def place_of(column: str | int, names: Sequence[str]) -> int:
    """Counted from 0, for a column's name or its place counted from 1."""
    if not isinstance(column, str) or column.strip().isdigit():
        return checks.integer("column", int(column) if isinstance(column, str) else column) - 1
    matches = [index for index, name in enumerate(names) if word(name) == word(column)]
    if len(matches) == 1:
        return matches[0]
    hint = (
        checks.suggestion(column, filter(None, names))
        if names
        else ("The columns have no names, so give a place, counted from 1.")
    )
    raise ValueError(f"no single column is called {column!r}. {hint}")


def _spelling(value: object) -> str | float:
    text = str(value).strip()
    return (
        float(tables.plain_number(text))
        if tables.is_number(text) and len(text) < 16
        else text.lower()
    )


class _Other:
    """Another column, for as long as it has few enough values to name senders."""

    def __init__(self) -> None:
        self.values: dict[str, int] = {}
        self.codes: list[np.ndarray] | None = []

    def add(self, cells: Sequence[str]) -> None:
        if self.codes is not None:
            for cell in dict.fromkeys(cells):
                self.values.setdefault(cell, len(self.values))
            if len(self.values) > _MOST_SENDERS:
                self.values, self.codes = {}, None
            else:
                self.codes.append(np.fromiter(map(self.values.get, cells), np.int16, len(cells)))

    def names_senders(self, name: str, values: np.ndarray) -> bool:
        if not self.codes or len({value.strip() for value in self.values} - {""}) < 2:
            return False
        codes = np.concatenate(self.codes)
        if len(codes) != len(values):
            return False
        repeats = len(self.values) < len(codes)
        if _SENDER.fullmatch(word(name)):
            return repeats
        has_one_stretch_each = np.count_nonzero(np.diff(codes)) < len(self.values)  # As dates do.
        is_one_counter = values.dtype != np.bool_ and (np.diff(values) > 0).all()
        if has_one_stretch_each or is_one_counter or _REMARK.fullmatch(word(name)):
            return False
        is_text = all(re.match(r"\s*([^\W\d]|\d+(\.\d+){3})", value) for value in self.values)
        order = np.argsort(codes, kind="stable")
        steps = np.diff(values[order].astype(np.int64))[np.diff(codes[order]) == 0]
        if values.dtype == np.bool_:  # A status that follows the outcome is no sender.
            return is_text and bool(steps.any())
        return is_text or (bool((steps > 0).all()) and bool((np.diff(values) <= 0).mean() > 0.2))


def _refuse_a_summary(line: int, cells: Sequence[str], above: Sequence[str]) -> None:
    pairs = zip(map(str.strip, cells), map(str.strip, above), strict=False)
    for place, (cell, usual) in enumerate(pairs):
        is_label = place == 0 < len(cells) - 1 and usual[:1].isdigit() and cell[:1].isalpha()
        if cell != usual and (
            _SUMMARY.match(cell) or (is_label and not tables.MISSING.fullmatch(cell))
        ):
            raise ValueError(
                f"line {line} has {cell!r}, and looks like a total or another summary. Remove it"
            )


def read_column(
    log: Log,
    index: int,
    where: Mapping[int, Sequence[object]],
    parse: Callable[[list[str], np.ndarray], np.ndarray],
) -> Column:
    """``where`` has, by a column's place, the values of the rows to keep."""
    wanted = {place: set(map(_spelling, values)) for place, values in where.items()}
    others: dict[int, _Other] = {}
    values, lines, gaps, count = [], [], set(), 0
    first_row: list[str] = []
    met: dict[str, None] = {}
    for piece in log.pieces:
        places, columns = piece.filled()
        gaps.update(np.unique(np.diff(places)).tolist())
        piece_lines = piece.lines
        numbers = (
            places + piece_lines.start
            if isinstance(piece_lines, range)
            else np.asarray(piece_lines)[places]
        )
        for at in range(max(len(numbers) - 3, 1), len(numbers)):
            _refuse_a_summary(numbers[at], *([each[i] for each in columns] for i in (at, 0)))
        for place, allowed in wanted.items():
            cells = columns[place] if place < len(columns) else [""] * len(numbers)
            fits = {cell: _spelling(cell) in allowed for cell in dict.fromkeys(cells)}
            met.update(dict.fromkeys(itertools.islice(fits, 12)))
            kept = list(map(fits.get, cells))
            columns = [list(itertools.compress(each, kept)) for each in columns]
            numbers = numbers[np.array(kept, np.bool_)]
        if not len(numbers):
            continue
        count += len(numbers)
        if count > MAX_LENGTH:
            raise ValueError(f"a log may have at most {MAX_LENGTH:,} rows, and this has more")
        chosen = list(map(str.strip, columns[index])) if index < len(columns) else [""]
        if "" in chosen:
            raise ValueError(f"line {numbers[chosen.index('')]} has nothing in column {index + 1}")
        values.append(parse(chosen, numbers))
        lines.append(numbers)
        first_row = first_row or [each[0].strip() for each in columns]
        for place in set(range(min(len(columns), 64))) - {index, *wanted}:
            others.setdefault(place, _Other()).add(columns[place])
    if not values:
        seen = f" The values are: {', '.join(itertools.islice(met, 12))}." if met else ""
        raise ValueError(f"no row fits where.{seen}" if where else "no packet arrived in this log")
    found = np.concatenate(values)
    for place, other in others.items():
        name = log.names[place] if place < len(log.names) else ""
        if other.names_senders(name, found):
            key, (one, two, *_) = name or str(place + 1), map(str.strip, other.values)
            raise ValueError(
                f"the column {key!r} seems to name several senders, such as {one!r} and {two!r}. "
                f"Pick one with where = {{{key!r}: {one!r}}} (--where '{key}={one}'), or list "
                "all the values that belong to one link"
            )
    return Column(found, np.concatenate(lines), first_row, len(gaps) > 1)
