"""A matrix in a text table, less its title, header and row labels."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path

import ett_gym._files.tables as tables
from ett_gym._files.tables import Row
from ett_gym._support import checks

Fits = Callable[[int, int], bool]
"""Whether a number of rows and of columns would do."""


def _is_label(cell: str) -> bool:
    is_numeric = re.fullmatch(r"[-+.,\s\d]*\d[-+.,\s\deEdD]*[ij%]?|\(.*j\)", cell)
    return not cell or not (is_numeric or tables.MISSING.fullmatch(cell))


def _counts(cells: list[str], first: int) -> bool:
    return cells == [str(first + i) for i in range(len(cells))]


def _without_labels(rows: list[Row]) -> tuple[list[Row], bool]:
    """Also whether there was a header."""
    header: list[str] = []
    while rows and all(map(_is_label, rows[0].cells)):  # A title and a header.
        header, rows = rows[0].cells, rows[1:]
    firsts = [row.cells[0] for row in rows]
    # pandas numbers rows and columns from 0 and R from 1, with an empty corner.
    if (
        len(rows) > 1
        and not firsts[0]
        and any(
            _counts(rows[0].cells[1:], first) and _counts(firsts[1:], first) for first in (0, 1)
        )
    ):
        header, rows = rows[0].cells, rows[1:]
    is_short = rows and len(header) == len(rows[0].cells) - 1 > 1 and _counts(firsts, 1)
    if header and (not header[0] or (is_short and header[0] == "V1")):
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    while rows and all(len(row.cells) > 1 and _is_label(row.cells[0]) for row in rows):
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    return rows, bool(header)


def _without_numbered_header(rows: list[Row], fits: Fits) -> list[Row]:
    """Without an index, pandas' header 0, 1, … looks like a row."""
    if len(rows) < 2 or not _counts(rows[0].cells, 0):
        return rows
    columns = len(rows[0].cells)
    is_header = fits(len(rows) - 1, columns)
    if is_header != fits(len(rows), columns):
        return rows[is_header:]
    if all(re.search(r"[.e]", cell) for row in rows[1:] for cell in row.cells):
        raise ValueError(
            f"line {rows[0].line} may be a row, or the header that pandas gives columns without "
            "names. Save with header=False, or if it is a row write it as 0.0, 1.0, …"
        )
    return rows


def read(path: Path, fits: Fits) -> list[list[float]]:
    table, most = tables.Table(tables.plain_text(path)), checks.MAX_DIMENSION + 16
    every = itertools.chain.from_iterable(map(tables.trimmed, table.pieces()))
    rows = list(itertools.islice(every, most + 1))
    if len(rows) > most:
        raise ValueError(f"a matrix may have at most {checks.MAX_DIMENSION} rows")
    rows, has_header = _without_labels(rows)
    if not (rows and rows[0].cells):
        raise ValueError("no numbers were found")
    checks.within_limit("the matrix", (len(rows), max(len(row.cells) for row in rows)))
    rows = rows if has_header else _without_numbered_header(rows, fits)
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = any("," in cell for _, cell in cells)
    for line, cell in cells:
        if not tables.is_number(cell):
            raise ValueError(f"line {line} must hold numbers only; got {checks.shown(cell)}")
        # Each of these could be a decimal comma, or separate thousands or columns.
        if (commas and "." in cell) or (
            table.mark == "," and re.fullmatch(r"0\d+|[+-]?[1-9]\d{0,2},\d{3}", cell)
        ):
            raise ValueError(
                f"line {line} leaves open what a comma means, near {cell!r}. Write decimal points, "
                "and no separators between thousands."
            )
    return [[float(tables.plain_number(cell)) for cell in row.cells] for row in rows]
