"""Text tables as spreadsheets and logging scripts save them."""

import csv
import re
from typing import NamedTuple

from ett_gym._files.files import PathLike, read_text


class Row(NamedTuple):
    line: int
    cells: list[str]


def _delimiter(lines: list[str]) -> str | None:
    """A comma comes last, as it may be a decimal one. None stands for runs of spaces."""
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines[-50:]]
    for mark in "\t;|,":
        if 2 * sum(mark in line.strip(" ") for line in sample) > len(sample) - 1:
            return mark
    return None


def read_rows(path: PathLike) -> tuple[list[Row], str | None]:
    """The rows that hold anything, with their cells trimmed, and the mark between the cells."""
    text = read_text(path).replace("\u00a0", " ").replace("\u2212", "-").rstrip("\x1a")
    if "\0" in text:
        raise ValueError("not a text file. Save the sheet as CSV.")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip() and not re.match(r"\s*(# |#$|#[a-z_]|%|//)", line)
    ]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"? *', lines[0][1], re.IGNORECASE)):
        mark, lines = declared[1], lines[1:]
    else:
        mark = _delimiter([line for _, line in lines]) if lines else None
    rows = []
    for number, line in lines:
        if '"' in line:
            try:
                cells = next(
                    csv.reader([line.strip(" ")], delimiter=mark or " ", skipinitialspace=True)
                )
            except csv.Error as error:
                raise ValueError(f"line {number} is not CSV ({error})") from None
        else:
            cells = line.split(mark)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    return rows, mark
