"""A study's folder: whose it is, and which of its stored cells still count."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

from ett_gym._files import files
from ett_gym._objectives import COST
from ett_gym._support import VERSION, versions
from ett_gym._workers import identity
from ett_gym.evaluation import _code_record
from ett_gym.evaluation._cells import Done
from ett_gym.evaluation._recipes import Recipe
from ett_gym.evaluation._study import Study

_SWEEP, _SWEEP_VERSION = "ett-gym sweep", 5
"""Version 2 has a list of problems. Version 3 has sets, priced ids, or one record of each user's
code. In version 4 each run of such code has its own record, and a grid changes a file's plant in
that file's own terms. Version 5 has cost problems."""
_CELL, _CELL_VERSION = "ett-gym sweep cell", 1
_RESULTS = "cells", "results.csv", "results.png", "runs.csv", "table.md", "table.tex"
_TOO_LITTLE = "ett-gym {} stored them, and kept too little to show that the code is the same"
_READ_AS_DISCRETE = (
    "{} was begun by a release that read the grid's matrices as discrete and kept the file's gain, "
    "even where the file has dt or an LQR gain. It goes on in that way, so its rows may not be the "
    "plants that you meant. Run the study in another folder."
)
_MOST_NAMED = 6


def cell_path(out: Path, index: int) -> Path:
    return out / "cells" / f"{index:05d}.json"


def stored_cell(out: Path, index: int) -> Done | None:
    path = cell_path(out, index)
    if not path.exists():
        return None
    record = files.read_json(path, _CELL, _CELL_VERSION)
    return Done(record["result"], seconds=record.get("seconds", 0.0), code=record.get("code"))


def store_cell(out: Path, index: int, done: Done, is_timed: bool) -> None:
    """The row comes last, as it is what marks the cell as done."""
    path = cell_path(out, index)
    if done.weights is None:
        path.with_suffix(".npz").unlink(missing_ok=True)
    else:
        files.write_atomically(path.with_suffix(".npz"), done.weights)
    head = {"format": _CELL, "version": _CELL_VERSION, "ett-gym": VERSION}
    timed = {"seconds": done.seconds} if is_timed else {}
    code = {} if done.code is None else {"code": done.code}
    files.write_atomically(path, files.to_json(head | timed | {"result": done.row} | code))


def about_stored_runs(total: int, computed: int) -> str | None:
    """What a table must say if it has runs that this call did not make."""
    if computed >= total:
        return None
    return (
        f"{total - computed:,} of the {total:,} runs are stored ones, from an earlier call. The "
        "settings and problems were checked, and the text and plain values of your own files. Data "
        "files, environment variables, installed libraries and the insides of other objects, such "
        "as a network's weights, were not. To run them again, use another folder."
    )


def _changes(label: str, recipe: Recipe, done: Done, stored: dict[str, Any]) -> list[str]:
    """What differs from the file or the code that made this run."""
    digest = dict(stored["study"]["policies"])[label]
    code = recipe.code
    if code is None:
        return [] if recipe.digest == digest else ["its file"]
    if done.code is not None:
        return _code_record.changes(done.code, code)
    if label in stored.get("code", {}):
        return _code_record.changes_since_0_5(stored["code"][label], code)
    return [] if code.old_digest == digest else ["its code"]


def _listed(changes: list[str]) -> str:
    more = f" and {len(changes) - _MOST_NAMED} more" if len(changes) > _MOST_NAMED else ""
    return f"has changed in {', '.join(changes[:_MOST_NAMED])}{more}"


def _mark_as_reused(path: Path, recipe: Recipe, done: Done, reason: str) -> None:
    content = files.read_json(path, _CELL, _CELL_VERSION)
    if done.row["status"] == "ok":
        content["result"]["reused"] = done.row.get("reused") or reason
    if recipe.code is not None:  # From now on, changes count from this code.
        known = done.code or _code_record.record_of(recipe.code)
        content["code"] = _code_record.as_it_is_now(known, recipe.code)
    files.write_atomically(path, files.to_json(content))


def _settle_changes(out: Path, study: Study, stored: dict[str, Any], reuse: bool) -> None:
    """Refuse changed code or files that have finished runs, or else mark those runs as reused.

    Runs that only failed are forgotten, as the change may have mended them.
    """
    runs = [
        (index, cell, done, _changes(cell.policy, cell.recipe, done, stored))
        for index, cell in enumerate(study.cells())
        if cell.policy in study.recipes and (done := stored_cell(out, index))
    ]
    for _, cell, done, changes in runs:
        if changes and done.row["status"] == "ok" and not reuse:
            raise ValueError(
                f"{cell.policy!r} {_listed(changes)} since its runs in {out} were made, so this is "
                "a different study. Restore it, or choose another output folder. If that cannot "
                "affect those runs, keep them with reuse=True (--reuse)."
            )
    for index, cell, done, changes in runs:
        has_no_record = cell.recipe.code is not None and done.code is None
        if changes and done.row["status"] != "ok":
            cell_path(out, index).unlink()
        elif changes:
            _mark_as_reused(cell_path(out, index), cell.recipe, done, f"it {_listed(changes)}")
        elif has_no_record:
            release = "0.5.0" if cell.policy in stored.get("code", {}) else "0.4.0"
            _mark_as_reused(cell_path(out, index), cell.recipe, done, _TOO_LITTLE.format(release))


def _priced(study: Study) -> list[Any]:
    return files.plain(list(study.priced.items()))


def _digest_of_the_files(study: Study) -> str:
    """Of the problem files as the grid changes them."""
    return identity.digest(files.plain(list(study.changed_files.values())))


def _as_it_began(
    out: Path, study: Study, described: dict[str, Any], stored: dict[str, Any]
) -> Study:
    """The study to go on with. Refuses one that is not the folder's.

    One that began in an earlier release goes on as it began: with 400 steps when those were the
    only default, and without the prices of a priced id.
    """
    earlier = stored.get("study", {})
    changed = files.changed_keys(earlier, described)
    if not stored.get("steps_by_run_length"):
        study = dataclasses.replace(study, steps=described["steps"])
    elif study.steps is not None and "steps" not in changed:
        changed.append("steps")

    if stored["version"] < 3 or not stored.get("priced"):
        study = dataclasses.replace(study, priced={})
    elif stored["priced"] != _priced(study):
        changed.append("prices")

    if "changed_files" not in stored:
        if study.changed_files:
            study = dataclasses.replace(study, changed_files={})
            warnings.warn(_READ_AS_DISCRETE.format(out), stacklevel=1)
    elif stored["changed_files"] != _digest_of_the_files(study) and "grid" not in changed:
        changed.append("problem")

    labels = [label for label, _ in earlier.get("policies", [])]
    if labels == list(study.recipes):  # Their files and code are compared run by run.
        changed = [key for key in changed if key != "policies"]
    if changed:
        raise ValueError(
            f"{out} holds a different study (changed: {', '.join(changed)}). "
            "Restore the study, or choose another output folder."
        )
    return study


def _first_record(out: Path, study: Study, described: dict[str, Any]) -> dict[str, Any]:
    if any((out / name).exists() for name in _RESULTS):
        raise ValueError(f"{out} holds results but no study.json. Choose another output folder.")
    if study.priced and study.grid:
        raise ValueError(
            "a priced id's prices stand for its own problem, which the grid changes. Name the "
            f"preset instead, as in {next(iter(study.priced.values()))!r}"
        )
    record = {
        "format": _SWEEP,
        "version": 1 if None in study.tasks else 2,
        "versions": versions(),
        "study": described,
        "steps_by_run_length": study.steps is None,
    }
    if study.changed_files:
        record["changed_files"] = _digest_of_the_files(study)
    return record


def _later_version(study: Study, described: dict[str, Any]) -> int | None:
    """The lowest that can hold it, if versions 1 and 2 cannot."""
    if any(task.objective is COST for task in study.tasks.values()):
        return 5
    if study.changed_files or any(recipe.code for recipe in study.recipes.values()):
        return 4
    if study.priced or "set_episodes" in described:
        return 3
    return None


def claim(out: Path, study: Study, reuse: bool) -> Study:
    """Make ``out`` this study's folder, or refuse if it holds anything else's results.

    Returns the study to run.
    """
    marker = out / "study.json"
    described = study.to_dict()
    stored = files.read_json(marker, _SWEEP, _SWEEP_VERSION) if marker.exists() else None
    if stored is None:
        record = _first_record(out, study, described)
    else:
        study = _as_it_began(out, study, described, stored)
        _settle_changes(out, study, stored, reuse)
        record = stored | {"study": stored["study"] | {"policies": described["policies"]}}
    version = _later_version(study, described)
    if version is not None:
        record |= {"version": version, "code": {}, "priced": _priced(study)}
    if record != stored:
        files.write_readably(marker, files.to_json(record))
    return study
