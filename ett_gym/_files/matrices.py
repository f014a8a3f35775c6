"""Matrices given as text: in MATLAB's spelling, or as the name of a file that holds them."""

import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

import ett_gym._files._matlab as matlab
import ett_gym._files.files as files
import ett_gym._files.tables as tables
from ett_gym._support import checks

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_REFERENCE = re.compile(
    r"(.*\.(?:mat|npz))\s*(?::([^:/\\]*))?|(.*\.(?:npy|csv|tsv|txt))", re.IGNORECASE
)


def _spelled(name: str, text: str) -> Any:
    """``[1 2; 3 4]``, with or without its brackets, or ``[[1, 2], [3, 4]]``."""
    body = re.sub(r"\.\.\..*\n|%.*", " ", text.replace("\u2212", "-")).strip().rstrip(";")
    if re.match(r"\[\s*\[", body):
        try:
            return json.loads(body)
        except (ValueError, RecursionError):
            raise ValueError(f"{name} must be numeric; got {checks.shown(text)}") from None
    transposed = body.endswith("]'")
    body = body.removesuffix("'").removeprefix("[").removesuffix("]")
    rows = [cells for row in re.split(r"[;\n]", body) if (cells := row.replace(",", " ").split())]
    for cell in (cell for row in rows for cell in row):
        if not _NUMBER.fullmatch(cell):
            raise ValueError(
                f'{name} must be numeric, as in "[1 2; 3 4]", or name a file, as in "plant.mat:A", '
                f'"plant.npz:A", "A.npy" or "A.csv"; got {checks.shown(cell)}'
            )
    array = checks.real_array(name, [[float(cell) for cell in row] for row in rows])
    return array.T if transposed else array


def _is_numbered(rows: list[tables.Row]) -> bool:
    """Whether columns and rows are labelled 0, 1, … from an empty corner, as pandas writes them."""
    edges = (rows[0].cells, [row.cells[0] for row in rows]) if len(rows) > 1 else ([],)
    return all(edge == ["", *map(str, range(len(edge) - 1))] for edge in edges)


def _from_csv(path: Path) -> list[list[float]]:
    rows, mark = tables.read_rows(path)

    def is_number(cell: str) -> bool:
        return bool(_NUMBER.fullmatch(cell.replace(",", ".")))

    def is_label(cell: str) -> bool:
        return not re.match(r"[+-.]*\d|(nan|[+-]?inf|n/?a|null)$|#", cell, re.IGNORECASE)

    while rows and all(map(is_label, rows[0].cells)):  # A title and a header.
        labelled, rows = not rows[0].cells[0], rows[1:]
        if labelled and rows and all(row.cells[0] == str(i) for i, row in enumerate(rows)):
            rows = [row._replace(cells=["row", *row.cells[1:]]) for row in rows]
    if _is_numbered(rows):
        rows = [row._replace(cells=row.cells[1:]) for row in rows[1:]]
    while rows and all(len(row.cells) > 1 and is_label(row.cells[0]) for row in rows):
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    if not rows:
        raise ValueError("no numbers were found")
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = any("," in cell for _, cell in cells)
    for line, cell in cells:
        if not is_number(cell):
            raise ValueError(f"line {line} must hold numbers only; got {checks.shown(cell)}")
        # Each of these could be a decimal comma, or separate thousands or columns.
        if (commas and "." in cell) or (
            mark == "," and re.fullmatch(r"0\d+|[+-]?[1-9]\d{0,2},\d{3}", cell)
        ):
            raise ValueError(
                f"line {line} leaves open what a comma means, near {cell!r}. Write decimal points, "
                "and no separators between thousands."
            )
    return [[float(cell.replace(",", ".")) for cell in row.cells] for row in rows]


def _from_npy(path: Path) -> np.ndarray:
    content = files.read_bytes(path)
    if not content.startswith(b"\x93NUMPY"):
        raise ValueError("not a readable .npy file")
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except (EOFError, MemoryError) as error:
        raise ValueError(f"not a readable .npy file ({error})") from None


def variables(path: Path) -> list[str]:
    """The names of the matrices in a .mat or .npz file."""
    if path.suffix.lower() == ".mat":
        return matlab.variables(path)
    if path.suffix.lower() == ".npz":
        return list(files.unpack_arrays(files.read_bytes(path)))
    raise ValueError("a .mat or .npz file is needed")


def read(path: Path, variable: str = "") -> checks.Array:
    """A matrix from a file. ``variable`` is for the formats that hold several."""
    suffix = path.suffix.lower()
    if suffix == ".mat":
        value = matlab.read(path, variable)
    elif suffix == ".npz":
        arrays = files.unpack_arrays(files.read_bytes(path))
        checks.reject_unknown([variable], arrays, "variable")
        value = arrays[variable]
    else:
        value = _from_npy(path) if suffix == ".npy" else _from_csv(path)
    array = checks.real_array(variable or "the matrix", value)
    checks.within_limit(variable or "the matrix", array.shape)
    return array


def is_reference(value: Any) -> bool:
    return isinstance(value, str) and bool(_REFERENCE.fullmatch(value.strip()))


def resolved(name: str, value: Any, folder: Path = Path()) -> Any:
    """The numbers that text stands for. Any other value comes back as it is."""
    if isinstance(value, Path):
        value = str(value)
    if not isinstance(value, str):
        return value
    if (found := _REFERENCE.fullmatch(value.strip())) is None:
        array = checks.real_array(name, _spelled(name, value))
    else:
        source = folder / (found[1] or found[3]).replace("\\", "/")
        with files.naming(f"{name}: {found[1] or found[3]}"):
            try:
                array = read(source, (found[2] or "").strip())
            except OSError as error:
                raise ValueError(f"cannot read {source}: {error.strerror}") from None
    # MATLAB and spreadsheets have no flat lists, so one row or column is taken as the one that
    # fits.
    return array if name in ("gain", "output_matrix") else array.squeeze()
