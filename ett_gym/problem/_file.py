"""The TOML format of a problem."""

import contextlib
import json
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ett_gym._files import files, matrices
from ett_gym._support import checks
from ett_gym.channels import TYPES, as_channel
from ett_gym.problem import _controller
from ett_gym.problem._sensor import as_sensor

COST_VERSION = 5
VERSION = max(COST_VERSION, *(kind.file_version for kind in TYPES.values()))
"""Versions 2 and 3 add these keys, and version 5 cost problems. A file is written at the lowest
version that holds it."""
_SECOND = ("overshoot", "norm_weight", "delay", "measurement_noise", "sensor")
_THIRD = ("between_packets",)

LINK_KEYS, SET_KEYS = ("loop", "loops"), ("member", "members", "held_out")
_WEIGHTS = ("state_weight", "input_weight")
_COSTS = ("state_cost", "input_cost", "error_cost")
COST_KEYS = ("price", *_COSTS)
PLANT_KEYS = ("state_matrix", "input_matrix", "dt", *_WEIGHTS)
"""Those from which a file's discrete plant and its gain are worked out."""
MATRICES = (
    *("state_matrix", "input_matrix", "gain", "noise_cov", "initial_state"),
    *(*_WEIGHTS, "norm_weight", "measurement_noise"),
)
_KEYS = tuple(
    dict.fromkeys(
        ("version", *MATRICES, "dt", "rate", "bound", "noise", "channel", *_SECOND, *_THIRD)
    )
)
_OPTIONAL = ("version", "gain", "dt", "noise", *_WEIGHTS, *_SECOND, *_THIRD)


def with_files_read(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The table with its text turned into values, and its paths taken from ``folder``."""
    readers = {"channel": as_channel, "sensor": as_sensor, "between_packets": _controller.read}
    found, size = dict(table), None
    for key in (key for key in (*MATRICES, *_COSTS) if key in table):
        found[key] = matrices.resolved(
            key, table[key], folder, None if key == "measurement_noise" else size
        )
        if key in ("state_matrix", "input_matrix"):
            with contextlib.suppress(ValueError):  # The problem itself says what is wrong.
                n = len(checks.matrix(key, found.get("state_matrix")))
                size = n, checks.matrix(key, found[key], n).shape[1]
    return found | {key: read(table[key], folder) for key, read in readers.items() if key in table}


def read_table(path: files.PathLike) -> dict[str, Any]:
    if Path(path).suffix.lower() in (".mat", ".npz"):
        raise ValueError(
            f"a problem file is TOML. Make one from this file with: ett-gym init {Path(path).name}"
        )
    return files.read_toml(path)


def check_layout(table: dict[str, Any], keys: Sequence[str]) -> None:
    """Refuse a table that is not one loop's, or has a key in the wrong section. This takes the
    version out of it."""
    for telling, what in ((LINK_KEYS, "a shared link"), (SET_KEYS, "a set")):
        if table.keys() & telling:
            raise ValueError(f"this is {what}'s file, and a single loop is needed here")
    files.reject_strays(table, "channel", keys)
    files.reject_strays(table, "sensor", [key for key in keys if key != "noise_cov"])
    files.check_version(table.pop("version", 1), VERSION, "problem file")
    if "success_prob" in table:
        raise ValueError("success_prob must stand below a [channel] line")
    if "output_matrix" in table:
        raise ValueError("output_matrix must stand below a [sensor] line")


def has_a_cost(table: Mapping[str, Any]) -> bool:
    """Whether a loop's fields are meant for a cost problem."""
    return bool(table.keys() & {"objective", "price", "error_cost"})


def arguments(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The arguments of ``Problem.from_system`` that a file's table gives."""
    if has_a_cost(table):
        raise ValueError("this is a cost problem's file, which CostProblem.load reads")
    check_layout(table, _KEYS)
    checks.reject_unknown(table, _KEYS, "key")
    checks.require_keys(table, [key for key in _KEYS if key not in _OPTIONAL], "a problem file")
    table = with_files_read(table, folder)
    return {"sys": (table.pop("state_matrix"), table.pop("input_matrix")), **table}


def _entry(key: str, value: Any) -> list[str]:
    """Lists of finite floats and plain words are spelled as in JSON."""
    if isinstance(value, list) and isinstance(value[0], list) and len(value) > 1:
        return [f"{key} = [", *(f"    {json.dumps(row)}," for row in value), "]"]
    if isinstance(value, str) and len(value) > 80:
        return [f'{key} = """', *(value[i : i + 100] for i in range(0, len(value), 100)), '"""']
    return [f"{key} = {json.dumps(value)}"]


def lines(fields: Mapping[str, Any], comments: Mapping[str, str], prefix: str = "") -> list[str]:
    """The entries, then the tables, whose names get the prefix. A comment goes above its key."""
    found = []
    for key, value in sorted(fields.items(), key=lambda item: isinstance(item[1], dict)):
        if key in comments or isinstance(value, dict):
            found += ["", *(f"# {line}" for line in textwrap.wrap(comments.get(key, ""), 96))]
        if isinstance(value, dict):
            found += [f"[{prefix}{key}]", *lines(value, {})]
        else:
            found += _entry(key, value)
    return found


def file_version(fields: Mapping[str, Any]) -> int:
    """The lowest that holds a problem with these fields."""
    if has_a_cost(fields):
        of_keys = COST_VERSION
    elif fields.keys() & set(_THIRD):
        of_keys = 3
    else:
        of_keys = 2 if fields.keys() & set(_SECOND) else 1
    return max(of_keys, TYPES[fields["channel"]["type"]].file_version)


def render(fields: Mapping[str, Any], comments: Mapping[str, str] | None = None) -> str:
    head = ["# An ett-gym problem."]
    if "input_matrix" in fields:
        head[0] += " The control is u = +gain * estimate."
    return (
        "\n".join([*head, f"version = {file_version(fields)}", *lines(fields, comments or {})])
        + "\n"
    )
