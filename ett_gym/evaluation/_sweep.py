"""Running a study, one stored cell at a time."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

from ett_gym._files import files
from ett_gym._objectives import columns_for
from ett_gym._support import all_columns
from ett_gym.evaluation import _plots
from ett_gym.evaluation._cells import (
    COST_COLUMNS,
    HELD_OUT_COLUMNS,
    SET_COLUMNS,
    SETTLED_COLUMNS,
    Trainer,
)
from ett_gym.evaluation._engine import Cells, run_study
from ett_gym.evaluation._folder import about_stored_runs
from ett_gym.evaluation._study import Study
from ett_gym.evaluation._ways import Ways
from ett_gym.scoring import Progress

_COLUMNS = (
    *("policy", "seed", "status", "feasibility", "setting", "verdict", *COST_COLUMNS),
    *("transmission_fraction", "transmission_fraction_low", "transmission_fraction_high"),
    *("mean_return", "mean_return_low", "mean_return_high", "peak_ratio", "reason", "cell"),
)
_NEWER_COLUMNS = (
    *("basis", "steps", "collision_fraction", *SET_COLUMNS, "priced_cost", "reused"),
    *("shield_share", "episodes", *SETTLED_COLUMNS, *HELD_OUT_COLUMNS),
)
"""Each is left out of a table in which no cell has it, as 0.1.0 did not record them."""


@dataclasses.dataclass(frozen=True)
class SweepResult:
    """The rows of ``results.csv``, and how many of them this call computed.

    Attributes
    ----------
    rows : list
        One for each cell, from a column's name to its value.
    computed : int
        How many cells this call computed. The others were stored.
    """

    rows: list[dict[str, Any]]
    computed: int

    @property
    def note(self) -> str | None:
        """If some rows were stored by an earlier call: how many, and what was not checked."""
        return about_stored_runs(len(self.rows), self.computed)


def _as_cell(value: Any) -> Any:
    """A grid's value for the table. A trace is too long for one, and is named by its digest."""
    if isinstance(value, dict) and "outcomes" in value:
        digest = hashlib.sha256(str(value["outcomes"]).encode()).hexdigest()
        return f"trace {digest[:8]}"
    return json.dumps(value) if isinstance(value, list | dict) else value


def sweep(
    study: files.PathLike,
    out: files.PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    reuse: bool = False,
    trainer: Trainer | None = None,
    progress: Progress | None = None,
) -> SweepResult:
    """Run the cells of a study that ``out`` lacks, and write ``results.csv`` and ``results.png``.

    Parameters
    ----------
    study : path
        The TOML file (docs/sweeps.md). One that names code runs it, so it must be trusted.
    out : path
        The folder of this study's results. One that holds another study is refused.
    workers : int, optional
        How many local processes to use. The default is one for each core. With 0, every cell
        runs in this process, where a breakpoint works.
    scheduler : str, optional
        The address of a running Dask scheduler to use instead.
    retry_failed : bool
        Run again the cells that were recorded as failed.
    reuse : bool
        Keep the stored cells of a policy whose file or code has changed, and mark them.
    trainer : callable, optional
        What trains the ``train:`` policies, in place of ``ett_gym.training.train``. It runs where
        a learner that is given as an object would in :func:`compare`.
    progress : callable, optional
        Called with the cells done and their total.

    Returns
    -------
    SweepResult

    See Also
    --------
    compare : Scores learners over several tasks and seeds.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "study.toml").write_text("policies = ['periodic:3', 'never']\\nepisodes = 20")
    >>> [row["verdict"] for row in sweep(folder / "study.toml", folder / "results").rows]
    ['met', 'violated']
    """
    plan = Study.load(study)
    out = Path(out)
    with Ways(workers, scheduler, trainer) as ways:
        with files.naming(study):
            recipes = {name: ways.with_its_code(each) for name, each in plan.recipes.items()}
        plan = dataclasses.replace(plan, recipes=recipes)
        with files.holding(out):
            found = run_study(plan, out, ways, retry_failed, trainer, progress, reuse)
            return _written(plan, found, out)


def _written(plan: Study, found: Cells, out: Path) -> SweepResult:
    cells, done, computed = found
    newer = [name for name in _NEWER_COLUMNS if any(name in each.row for each in done)]
    columns = columns_for({cell.problem.objective for cell in cells}, (*_COLUMNS, *newer))
    rows = []
    for index, (cell, finished) in enumerate(zip(cells, done, strict=True)):
        known = finished.row | {"policy": cell.policy, "seed": cell.seed, "cell": index}
        known["objective"] = cell.problem.objective.name
        row = {name: _as_cell(value) for name, value in cell.changes.items()}
        row |= {} if cell.task is None else {"problem": cell.task}
        rows.append(row | {name: known.get(name) for name in columns})
    parameters = [name for name in rows[0] if name in (*plan.grid, "problem")]
    files.write_rows(out / "results.csv", rows)
    by_problem = [
        {name: row[name] for name in (*parameters, "policy", "seed", "cell")} | each
        for row, finished in zip(rows, done, strict=True)
        for each in finished.row.get("problems", ())
    ]
    if by_problem:
        files.write_rows(out / "members.csv", by_problem, all_columns(by_problem))
    files.save_figure(_plots.plot_sweep(rows, parameters), out / "results.png")
    return SweepResult(rows, computed)
