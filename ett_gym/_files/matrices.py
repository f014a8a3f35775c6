"""Matrices given as text: in MATLAB's spelling, or as the name of a file that holds them."""

import functools
import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

import ett_gym._files._csv_matrix as csv_matrix
import ett_gym._files._matlab as matlab
import ett_gym._files.files as files
from ett_gym._support import checks

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_FRACTION = re.compile(rf"(?<![\d.]){_NUMBER.pattern}/(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_REFERENCE = re.compile(
    r"(.*\.(?:mat|npz))\s*(?::([^:/\\]*))?|(.*\.(?:npy|csv|tsv|txt))", re.IGNORECASE
)


def _cell(name: str, text: str) -> float:
    """A number, or a fraction such as ``2/3``."""
    if _NUMBER.fullmatch(text):
        return float(text)
    numerator, _, denominator = text.partition("/")
    if _FRACTION.fullmatch(text) and float(denominator):
        return float(numerator) / float(denominator)
    raise ValueError(
        f'{name} must be numeric, as in "[1 2; 3 4]", or name a file, as in "plant.mat:A", '
        f'"plant.npz:A", "A.npy" or "A.csv"; got {checks.shown(text)}'
    )


def _with_fractions(name: str, value: Any, depth: int = 2) -> Any:
    """TOML has no fractions, so in a list they stand in quotes."""
    if isinstance(value, list) and depth and len(value) <= checks.MAX_DIMENSION:
        return [_with_fractions(name, each, depth - 1) for each in value]
    return _cell(name, value) if isinstance(value, str) and _FRACTION.fullmatch(value) else value


def _spelled(name: str, text: str) -> Any:
    """``[1 2; 3 4]``, with or without its brackets, or ``[[1, 2], [3, 4]]``."""
    body = re.sub(r"\.\.\..*\n|%.*", " ", text.replace("\u2212", "-")).strip().rstrip(";")
    body = "/".join(part.strip() for part in body.split("/"))
    if re.match(r"\[\s*\[", body):
        try:
            return json.loads(_FRACTION.sub(lambda found: repr(_cell(name, found[0])), body))
        except (ValueError, RecursionError):
            raise ValueError(f"{name} must be numeric; got {checks.shown(text)}") from None
    transposed = body.endswith("]'")
    body = body.removesuffix("'").removeprefix("[").removesuffix("]")
    rows = [cells for row in re.split(r"[;\n]", body) if (cells := row.replace(",", " ").split())]
    array = checks.real_array(name, [[_cell(name, cell) for cell in row] for row in rows])
    return array.T if transposed else array


def _fits(name: str, size: tuple[int, int] | None, rows: int, columns: int) -> bool:
    if name == "state_matrix":
        return rows == columns
    if size is None:
        return True
    n, m = size
    flat = {(n, 1), (1, n)}
    return (rows, columns) in {
        "input_matrix": {(n, columns), *flat},
        "gain": {(m, n)},
        "initial_state": flat,
        "between_packets": {(n, n)},
        "input_weight": {(m, m), (m, 1), (1, m), (1, 1)},
    }.get(name, {(n, n), (1, 1), *flat})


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


def read(
    path: Path, variable: str = "", name: str = "the matrix", size: tuple[int, int] | None = None
) -> checks.Array:
    """A matrix from a file. ``variable`` is for the formats that hold several.

    The field's ``name``, and the plant's numbers of states and inputs, tell a header from a row.
    """
    suffix, fits = path.suffix.lower(), functools.partial(_fits, name, size)
    if suffix == ".mat":
        value = matlab.read(path, variable)
    elif suffix == ".npz":
        arrays = files.unpack_arrays(files.read_bytes(path))
        checks.reject_unknown([variable], arrays, "variable")
        value = arrays[variable]
    else:
        value = _from_npy(path) if suffix == ".npy" else csv_matrix.read(path, fits)
    array = checks.real_array(variable or "the matrix", value)
    checks.within_limit(variable or "the matrix", array.shape)
    shape = " × ".join(map(str, np.atleast_2d(array).shape))
    files.note(f"Read {name} from {path.name}{f':{variable}' * bool(variable)}: {shape}.")
    return array


def is_reference(value: Any) -> bool:
    return isinstance(value, str) and bool(_REFERENCE.fullmatch(value.strip()))


def resolved(
    name: str, value: Any, folder: Path = Path(), size: tuple[int, int] | None = None
) -> Any:
    """The numbers that text stands for. Any other value comes back as it is."""
    if isinstance(value, Path):
        value = str(value)
    if not isinstance(value, str):
        return _with_fractions(name, value)
    found = _REFERENCE.fullmatch(value.strip())
    if found is None:
        array = checks.real_array(name, _spelled(name, value))
    else:
        source = folder / (found[1] or found[3]).replace("\\", "/")
        with files.naming(f"{name}: {found[1] or found[3]}"):
            try:
                array = read(source, (found[2] or "").strip(), name, size)
            except OSError as error:
                raise ValueError(f"cannot read {source}: {error.strerror}") from None
    # MATLAB and spreadsheets have no flat lists, so one row or column is taken as the one that
    # fits.
    return array if name in ("gain", "output_matrix") else array.squeeze()
