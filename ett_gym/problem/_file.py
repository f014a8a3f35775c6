"""The TOML format of a problem, and the .mat and .npz files that it may point to."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ett_gym._support import checks, files

VERSION = 1

_WEIGHTS = ("state_weight", "input_weight")
_MATRICES = ("state_matrix", "input_matrix", "gain", "noise_cov", "initial_state", *_WEIGHTS)
_KEYS = ("version", *_MATRICES, "dt", "rate", "bound", "noise", "channel")
_OPTIONAL = ("version", "gain", "dt", "noise", *_WEIGHTS)


def read(path: files.PathLike) -> dict[str, Any]:
    """The arguments of ``Problem.from_system`` that the file gives."""
    if Path(path).suffix.lower() in (".mat", ".npz"):
        raise ValueError(
            "a problem file is TOML. It can take a matrix from this file with a line such as "
            f'state_matrix = "{Path(path).name}:A".'
        )
    table = files.read_toml(path)
    files.reject_strays(table, "channel", _KEYS)
    files.check_version(table.pop("version", None), VERSION, "problem file")
    if "success_prob" in table:
        raise ValueError("success_prob must stand below a [channel] line")
    checks.reject_unknown(table, _KEYS, "key")
    checks.require_keys(table, [key for key in _KEYS if key not in _OPTIONAL], "a problem file")
    for key in _MATRICES:
        if isinstance(table.get(key), str):
            table[key] = _stored_matrix(key, table[key], Path(path).parent)
    return {"sys": (table.pop("state_matrix"), table.pop("input_matrix")), **table}


def _stored_matrix(key: str, reference: str, folder: Path) -> Any:
    name, _, variable = (part.strip() for part in reference.rpartition(":"))
    source = folder / name.replace("\\", "/")
    reader = {".mat": _from_mat, ".npz": _from_npz}.get(source.suffix.lower())
    if reader is None:
        raise ValueError(
            f'{key} must be numbers, or a variable in a file such as "plant.mat:A" or '
            f'"plant.npz:A"; got {checks.shown(reference)}'
        )
    with files.naming(f"{key}: {name}"):
        try:
            content = files.read_bytes(source)
        except OSError as error:
            raise ValueError(f"cannot read {source}: {error.strerror}") from None
        value = checks.real_array(variable, reader(content, variable))
    # MATLAB stores a number as 1×1 and a list as a row.
    return value.squeeze() if reader is _from_mat and key != "gain" else value


def _from_npz(content: bytes, variable: str) -> Any:
    arrays = files.unpack_arrays(content)
    checks.reject_unknown([variable], arrays, "variable")
    return arrays[variable]


def _from_mat(content: bytes, variable: str) -> Any:
    import scipy.io

    def parse(reader: Any, **options: Any) -> Any:
        try:
            return reader(io.BytesIO(content), **options)
        except NotImplementedError:
            raise ValueError("MATLAB's -v7.3 format is not read. Save it with -v7.") from None
        except Exception as error:  # SciPy's reader fails in many ways on a damaged file.
            raise ValueError(
                f"not a readable MATLAB file ({error}). Save plain matrices with -v7; for a "
                "model, get them with [A, B] = ssdata(sys)."
            ) from None

    listing = {name: (shape, kind) for name, shape, kind in parse(scipy.io.whosmat)}
    checks.reject_unknown([variable], listing, "variable")
    shape, kind = listing[variable]
    if kind in ("struct", "cell", "object", "char", "function", "opaque", "unknown"):
        raise ValueError(f"{variable} must be a plain numeric matrix; got a MATLAB {kind}")
    checks.within_limit(variable, shape)
    return parse(scipy.io.loadmat, variable_names=[variable])[variable]


def render(fields: Mapping[str, Any]) -> str:
    """The file's text. Lists of finite floats and plain words are spelled as in JSON."""
    lines = ["# An ett-gym problem. The control is u = +gain * estimate.", f"version = {VERSION}"]
    for key, value in fields.items():
        if isinstance(value, list) and isinstance(value[0], list) and len(value) > 1:
            lines += [f"{key} = [", *(f"    {json.dumps(row)}," for row in value), "]"]
        elif key != "channel":
            lines.append(f"{key} = {json.dumps(value)}")
    lines += ["", "[channel]"]
    lines += [f"{key} = {json.dumps(value)}" for key, value in fields["channel"].items()]
    return "\n".join(lines) + "\n"
