"""A study's folder: whose it is, and which of its stored cells still count."""

import dataclasses
from pathlib import Path
from typing import Any

from ett_gym._files import files
from ett_gym._support import VERSION, identity, versions
from ett_gym.evaluation._cells import Done
from ett_gym.evaluation._recipes import Recipe
from ett_gym.evaluation._study import Study
from ett_gym.evaluation._user_code import Packed

_SWEEP, _SWEEP_VERSION = "ett-gym sweep", 3
"""Version 2 has a list of problems. Version 3 has sets, priced ids, or records of users' code."""
_CELL, _CELL_VERSION = "ett-gym sweep cell", 1
_RESULTS = "cells", "results.csv", "results.png", "runs.csv", "table.md", "table.tex"
_BEGUN_BY_0_4 = "ett-gym 0.4.0 stored them, and kept too little to show that the code is the same"
_MOST_NAMED = 6


def cell_path(out: Path, index: int) -> Path:
    return out / "cells" / f"{index:05d}.json"


def stored_cell(out: Path, index: int) -> Done | None:
    if not (path := cell_path(out, index)).exists():
        return None
    record = files.read_json(path, _CELL, _CELL_VERSION)
    return Done(record["result"], seconds=record.get("seconds", 0.0))


def store_cell(out: Path, index: int, done: Done, is_timed: bool) -> None:
    """The row comes last, as it is what marks the cell as done."""
    path = cell_path(out, index)
    if done.weights is None:
        path.with_suffix(".npz").unlink(missing_ok=True)
    else:
        files.write_atomically(path.with_suffix(".npz"), done.weights)
    head = {"format": _CELL, "version": _CELL_VERSION, "ett-gym": VERSION}
    timed = {"seconds": done.seconds} if is_timed else {}
    files.write_atomically(path, files.to_json(head | timed | {"result": done.row}))


def _changes(recipe: Recipe, digest: str | None, record: identity.Record | None) -> list[str]:
    """What differs from the file or the code that the folder knows under this recipe's label."""
    code = recipe.innermost.setting
    if not isinstance(code, Packed):
        return [] if recipe.digest == digest else ["its file"]
    if record is None:
        return [_BEGUN_BY_0_4 if code.old_digest == digest else "its code"]
    return identity.differences(record, code.record)


def _settle_changes(out: Path, study: Study, stored: dict[str, Any], reuse: bool) -> None:
    """Refuse changed code or files that have finished runs, or else mark those runs as reused.

    Runs that only failed are forgotten, as the change may have mended them.
    """
    digests, records = dict(stored["study"]["policies"]), stored.get("code", {})
    changes = {
        label: found
        for label, recipe in study.recipes.items()
        if (found := _changes(recipe, digests[label], records.get(label)))
    }
    cells = [(i, cell.policy) for i, cell in enumerate(study.cells()) if cell.policy in changes]
    runs = [(index, label, done) for index, label in cells if (done := stored_cell(out, index))]
    reasons = {}
    for label, found in changes.items():
        more = f" and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
        listed = f"it has changed in {', '.join(found[:_MOST_NAMED])}{more}"
        reasons[label] = found[0] if found == [_BEGUN_BY_0_4] else listed
    for _, label, done in runs:
        if done.row["status"] == "ok" and not reuse and reasons[label] != _BEGUN_BY_0_4:
            raise ValueError(
                f"{label!r}{reasons[label].removeprefix('it')} since its runs in {out} were made, "
                "so this is a different study. Restore it, or choose another output folder. If "
                "that cannot affect those runs, keep them with reuse=True (--reuse)."
            )
    for index, label, done in runs:
        if done.row["status"] == "ok":
            marked = done.row | {"reused": done.row.get("reused") or reasons[label]}
            content = files.read_json(cell_path(out, index), _CELL, _CELL_VERSION)
            files.write_atomically(
                cell_path(out, index), files.to_json(content | {"result": marked})
            )
        elif reasons[label] != _BEGUN_BY_0_4:
            cell_path(out, index).unlink()


def claim(out: Path, study: Study, reuse: bool) -> Study:
    """Make ``out`` this study's folder, or refuse if it holds anything else's results.

    Returns the study to run. One that began in an earlier release goes on as it began: with 400
    steps when those were the only default, and without the prices of a priced id.
    """
    marker, described = out / "study.json", study.to_dict()
    record: dict[str, Any] = {"format": _SWEEP, "version": 1 if None in study.tasks else 2}
    record |= {"versions": versions(), "study": described}
    record |= {"steps_by_run_length": study.steps is None}
    stored = files.read_json(marker, _SWEEP, _SWEEP_VERSION) if marker.exists() else None
    if stored is not None:
        changed = files.changed_keys(earlier := stored.get("study", {}), described)
        if not stored.get("steps_by_run_length"):
            study = dataclasses.replace(study, steps=described["steps"])
        elif study.steps is not None and "steps" not in changed:
            changed.append("steps")
        if stored["version"] < 3 or not stored.get("priced"):
            study = dataclasses.replace(study, priced={})
        elif stored["priced"] != files.plain(list(study.priced.items())):
            changed.append("prices")
        if [name for name, _ in earlier.get("policies", [])] == list(study.recipes):
            changed = [key for key in changed if key != "policies"]
        if changed:
            raise ValueError(
                f"{out} holds a different study (changed: {', '.join(changed)}). "
                "Restore the study, or choose another output folder."
            )
        _settle_changes(out, study, stored, reuse)
        record = stored | {"study": earlier | {"policies": described["policies"]}}
    elif any((out / name).exists() for name in _RESULTS):
        raise ValueError(f"{out} holds results but no study.json. Choose another output folder.")
    elif study.priced and study.grid:
        raise ValueError(
            "a priced id's prices stand for its own problem, which the grid changes. Name the "
            f"preset instead, as in {next(iter(study.priced.values()))!r}"
        )
    held = {label: recipe.innermost.setting for label, recipe in study.recipes.items()}
    newer = {
        "code": {label: own.record for label, own in held.items() if isinstance(own, Packed)},
        "priced": files.plain(list(study.priced.items())),
    }
    if any(newer.values()) or "set_episodes" in described:
        record |= {"version": 3, **newer}
    if record != stored:
        files.write_readably(marker, files.to_json(record))
    return study
