"""Text tables as spreadsheets and logging scripts save them, read a piece at a time."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ett_gym._files.files import PathLike, read_text

_PIECE = 2**17
_MOST_CELLS = 1_000_000 + _PIECE
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#)|%|//)")
_COMMENT_LINE = re.compile(r"^[ \t]*(#|%|//)", re.MULTILINE)
MISSING = re.compile(r"(nan|[+-]?inf|n/?a|null|none|#.*)?", re.IGNORECASE)
"""How tools write a value that they do not have."""


class Row(NamedTuple):
    line: int
    cells: list[str]


class Piece:
    """Rows that follow each other. A blank line has no cells, and the cells are not trimmed.

    It is given by its rows or, which is much quicker, by columns if no row is blank.
    """

    def __init__(
        self,
        lines: Sequence[int],
        rows: Sequence[Sequence[str]] = (),
        columns: Sequence[Sequence[str]] = (),
    ) -> None:
        self.lines, self._rows, self._columns = lines, rows, columns

    @property
    def rows(self) -> Iterable[Sequence[str]]:
        return zip(*self._columns, strict=True) if self._columns else self._rows

    def after(self, count: int) -> "Piece":
        return Piece(self.lines[count:], self._rows[count:], [c[count:] for c in self._columns])

    def filled(self) -> tuple[np.ndarray, Sequence[Sequence[str]]]:
        """The places of the rows that are not blank, and their columns."""
        if self._columns:
            return np.arange(len(self.lines)), self._columns
        # A quoted empty cell alone on its line is a value that is missing.
        kept = [bool("".join(row).strip()) or row == [""] for row in self._rows]
        rows = itertools.compress(self._rows, kept)
        return np.flatnonzero(kept), list(itertools.zip_longest(*rows, fillvalue=""))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def plain_number(cell: str) -> str:
    """With a point for a decimal comma, and an e for Fortran's D."""
    return cell.replace(",", ".").lower().replace("d", "e")


def plain_text(path: PathLike) -> str:
    text = read_text(path).replace("\u00a0", " ").replace("\u2212", "-").rstrip("\x1a")
    if "\0" in text:
        raise ValueError("not a text file. Save the sheet as CSV.")
    return text


def pieces_of(text: str, quoted: bool = False) -> Iterator[str]:
    """Whole lines at a time. With ``quoted``, no piece ends inside a quoted cell."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        for _ in range(1000 * quoted):
            if end == len(text) or not text.count('"', start, end) % 2:
                break
            end = text.find("\n", end) + 1 or len(text)
        if end - start > 2 * _MOST_CELLS and any(
            text.count(mark, start, end) > _MOST_CELLS for mark in ",;\t|"
        ):
            raise ValueError("a line may have at most 1,000,000 cells, and one has more")
        yield text[start:end].removesuffix("\n")
        start = end


def _delimiter(piece: str) -> str | None:
    """A comma comes last, as it may be a decimal one. None stands for runs of spaces."""
    lines = (line for line in piece.split("\n") if line.strip() and not _COMMENT.match(line))
    sample = re.sub(r'"[^"]*"', "0", "\n".join(lines)).split("\n")[-50:]
    for mark in "\t;|,":
        if 2 * sum(mark in line.strip(" ") for line in sample) > len(sample) - 1:
            return mark
    return None


class Table:
    """``mark`` divides the cells, and ``comments`` are those that stand above the first row."""

    def __init__(self, text: str) -> None:
        declared = re.match(r'\s*"?sep=(.)"? *(?=\n)', text, re.IGNORECASE)
        self._text = "\n" * declared[0].count("\n") + text[declared.end() :] if declared else text
        first = next(pieces_of(self._text, quoted=True), "")
        self.mark = declared[1] if declared else _delimiter(first)
        top = itertools.takewhile(_COMMENT.match, filter(str.strip, first.split("\n")))
        self.comments = [line.lstrip(" \t#%/").strip() for line in top]

    def _columns(self, lines: list[str]) -> list[list[str]] | None:
        """If the lines are many and all alike."""
        if len(lines) < 500:
            return None
        # A line's end becomes a cell, which shows whether each line has as many as the first.
        gap, width = self.mark or " ", len(lines[0].split(self.mark)) + 1
        cells = f"{gap}\0{gap}".join(lines).split(self.mark)
        if len(cells) != width * len(lines) - 1 or set(cells[width - 1 :: width]) != {"\0"}:
            return None
        columns = [cells[place::width] for place in range(width - 1)]
        return columns if columns and all(map(str.strip, columns[0])) else None

    def _parsed(self, piece: str, first: int) -> Piece:
        lines = piece.split("\n")
        numbers: range | list[int] = range(first, first + len(lines))
        if any(sign in piece for sign in "#%/") and _COMMENT_LINE.search(piece):
            kept, inside = [], False
            for number, line in zip(numbers, lines, strict=True):
                if inside or not _COMMENT.match(line):
                    kept.append(number)
                    inside ^= line.count('"') % 2 == 1
            numbers, lines = kept, [lines[number - first] for number in kept]
        if '"' in piece and self.mark and len(lines) >= 500:
            parts = "\n".join(lines).split('"')
            quoted = "".join(parts[1::2])
            if len(parts) % 2 and all(parts[1:-1]) and not (self.mark in quoted or "\n" in quoted):
                piece = "".join(parts)
                lines = piece.split("\n")  # These quotes change nothing.
        if '"' not in piece:
            columns = self._columns(lines)
            if columns:
                return Piece(numbers, columns=columns)
            return Piece(
                numbers, [line.split(self.mark, _MOST_CELLS) if line else [] for line in lines]
            )
        spaced = (line.strip().replace("\t", " ") if self.mark is None else line for line in lines)
        reader = csv.reader(
            (f"{line}\n" for line in spaced), delimiter=self.mark or " ", skipinitialspace=True
        )
        starts, rows, done = [], [], 0
        try:
            for cells in reader:
                starts.append(numbers[done])
                rows.append(cells)
                if reader.line_num > done + 1 and '"' not in lines[reader.line_num - 1]:
                    raise csv.Error("a quote is never closed")
                done = reader.line_num
        except csv.Error as error:
            raise ValueError(f"line {numbers[done]} is not CSV ({error})") from None
        return Piece(starts, rows)

    def pieces(self) -> Iterator[Piece]:
        first = 1
        for piece in pieces_of(self._text, quoted=True):
            yield self._parsed(piece, first)
            first += piece.count("\n") + 1


def trimmed(piece: Piece) -> Iterator[Row]:
    """The rows that hold anything, without spaces round their cells or empty cells at the end."""
    for line, row in zip(piece.lines, piece.rows, strict=True):
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)
