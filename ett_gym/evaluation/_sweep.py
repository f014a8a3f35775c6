"""Running a study, one stored cell at a time."""

import contextlib
import csv
import dataclasses
import functools
import hashlib
import io
import json
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from ett_gym import policies
from ett_gym._files import files
from ett_gym._support import VERSION, WorkerDied, parallel, versions
from ett_gym.checker import feasibility, infeasibility_proofs
from ett_gym.evaluation import _plots
from ett_gym.evaluation._catalog import Context
from ett_gym.evaluation._recipes import describe
from ett_gym.evaluation._study import Cell, Study
from ett_gym.scoring import Effort, Progress, evaluate

_SWEEP, _CELL, _VERSION = "ett-gym sweep", "ett-gym sweep cell", 1
_COLUMNS = (
    *("policy", "seed", "status", "feasibility", "setting", "verdict"),
    *("transmission_fraction", "transmission_fraction_low", "transmission_fraction_high"),
    *("mean_return", "mean_return_low", "mean_return_high", "peak_ratio", "reason", "cell"),
)
_NEWER_COLUMNS = ("basis", "steps", "collision_fraction")
"""Each is left out of a table in which no cell has it, as 0.1.0 did not record them."""

# Stable-Baselines3 seeds process-wide generators, so cells on one worker's threads take turns.
_ONE_AT_A_TIME = threading.Lock()


class Trained(Protocol):
    @property
    def policy(self) -> policies.Network: ...


@dataclasses.dataclass(frozen=True)
class SweepResult:
    """The rows of ``results.csv``, and how many of them this call computed.

    Attributes
    ----------
    rows : list
        One for each cell, from a column's name to its value.
    computed : int
    """

    rows: list[dict[str, Any]]
    computed: int


def _score(trainer: Callable[..., Any] | None, cell: Cell) -> tuple[dict[str, Any], bytes | None]:
    problem = cell.changed_problem()
    verdict, reasons, _ = feasibility(problem)
    row: dict[str, Any] = {"feasibility": verdict}
    if infeasibility_proofs(problem):
        return row | {"status": "infeasible", "reason": " ".join(reasons)}, None
    weights = None
    if cell.recipe.family == "train" and trainer is not None:
        trained = trainer(
            problem,
            cell.recipe.setting,
            steps=cell.train_steps,
            seed=cell.seed,
            episodes=cell.episodes,
        )
        policy: policies.PolicyLike = trained.policy
        weights = trained.policy.to_bytes()
    else:
        try:
            policy = cell.recipe.build(
                Context(problem, Effort(cell.episodes, cell.steps, cell.seed))
            )
        except ValueError as error:
            return row | {"status": "failed", "reason": str(error)}, None
    result = evaluate(policy, problem, cell.episodes, cell.steps, cell.seed)
    row |= {"status": "ok", "setting": describe(cell.policy, policy), "verdict": result.verdict}
    for name in ("transmission_fraction", "mean_return"):
        estimate = getattr(result, name)
        row |= {name: float(estimate), f"{name}_low": estimate.low, f"{name}_high": estimate.high}
    if result.collision_fraction is not None:
        row["collision_fraction"] = float(result.collision_fraction)
    names = ("peak_ratio", "reason", "basis", "steps")
    return row | {name: getattr(result, name) for name in names}, weights


def _run_cell(
    trainer: Callable[..., Any] | None, cell: Cell
) -> tuple[dict[str, Any], bytes | None]:
    """Runs on a worker. One thread keeps the arithmetic the same on workers of any size."""
    with _ONE_AT_A_TIME, threadpool_limits(1):
        try:
            return _score(trainer, cell)
        except Exception as error:  # The study goes on, and the cell says what happened.
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            return {"status": "failed", "reason": f"{kind}{error}"}, None


def _claim(out: Path, study: Study) -> Study:
    """Make ``out`` this study's folder, or refuse if it holds anything else's results.

    Returns the study to run. One that began when 400 steps were the only default keeps them.
    """
    marker, described = out / "study.json", study.to_dict()
    if marker.exists():
        stored = files.read_json(marker, _SWEEP, _VERSION)
        changed = files.changed_keys(stored.get("study", {}), described)
        if not stored.get("steps_by_run_length"):
            study = dataclasses.replace(study, steps=described["steps"])
        elif study.steps is not None and "steps" not in changed:
            changed.append("steps")
        if changed:
            raise ValueError(
                f"{out} holds a different study (changed: {', '.join(changed)}). "
                "Restore the study, or choose another output folder."
            )
    elif any((out / name).exists() for name in ("cells", "results.csv", "results.png")):
        raise ValueError(f"{out} holds results but no study.json. Choose another output folder.")
    else:
        record = {"format": _SWEEP, "version": _VERSION, "versions": versions(), "study": described}
        record["steps_by_run_length"] = study.steps is None
        files.write_atomically(marker, files.to_json(record))
    return study


def _as_cell(value: Any) -> Any:
    """A grid's value for the table. A trace is too long for one, and is named by its digest."""
    if isinstance(value, dict) and "outcomes" in value:
        digest = hashlib.sha256(str(value["outcomes"]).encode()).hexdigest()
        return f"trace {digest[:8]}"
    return json.dumps(value) if isinstance(value, list | dict) else value


def _as_csv(rows: list[dict[str, Any]]) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([inert(value) for value in row.values()] for row in rows)
    return text.getvalue()


def sweep(
    study: files.PathLike,
    out: files.PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    trainer: Callable[..., "Trained"] | None = None,
    progress: Progress | None = None,
) -> SweepResult:
    """Run the cells of a study that ``out`` lacks, and write ``results.csv`` and ``results.png``.

    Parameters
    ----------
    study : path
        The TOML file (docs/sweeps.md).
    out : path
        The folder of this study's results. One that holds another study is refused.
    workers : int, optional
        How many local processes to use. The default is one for each core.
    scheduler : str, optional
        The address of a running Dask scheduler to use instead.
    retry_failed : bool
        Run again the cells that were recorded as failed.
    trainer : callable, optional
        What trains the ``train:`` policies, in place of ``ett_gym.training.train``.
    progress : callable, optional
        Called with the cells done and their total.

    Returns
    -------
    SweepResult
    """
    plan, out = Study.load(study), Path(out)
    if workers is not None and scheduler is not None:
        raise ValueError("give workers or a scheduler; got both")
    workers = parallel.checked_workers(workers)
    if trainer is None and plan.trains:
        from ett_gym.training import train  # Only now, as it needs the extra.

        trainer = train
    plan = _claim(out, plan)

    cells = dict(enumerate(plan.cells()))
    paths = {index: out / "cells" / f"{index:05d}.json" for index in cells}
    done = {}
    for index, path in paths.items():
        if path.exists():
            row = files.read_json(path, _CELL, _VERSION)["result"]
            if not (retry_failed and row["status"] == "failed"):
                done[index] = row
    missing = {index: cell for index, cell in cells.items() if index not in done}
    report = progress or (lambda *_: None)
    report(len(done), len(cells))
    work = {index: functools.partial(_run_cell, trainer, cell) for index, cell in missing.items()}
    jobs = parallel.run_jobs(work, workers, scheduler=scheduler)
    with contextlib.closing(jobs):
        for index, outcome in jobs:
            if isinstance(outcome, WorkerDied):
                outcome = {"status": "failed", "reason": "the worker's process died twice"}, None
            done[index], weights = outcome
            if weights is not None:
                files.write_atomically(paths[index].with_suffix(".npz"), weights)
            record = {
                "format": _CELL,
                "version": _VERSION,
                "ett-gym": VERSION,
                "result": done[index],
            }
            files.write_atomically(paths[index], files.to_json(record))
            report(len(done), len(cells))

    rows = []
    newer = [name for name in _NEWER_COLUMNS if any(name in row for row in done.values())]
    for index, cell in cells.items():
        known = done[index] | {"policy": cell.policy, "seed": cell.seed, "cell": index}
        row = {k: _as_cell(v) for k, v in cell.changes.items()}
        rows.append(row | {name: known.get(name) for name in (*_COLUMNS, *newer)})
    files.write_atomically(out / "results.csv", _as_csv(rows))
    files.save_figure(_plots.plot_sweep(rows, list(plan.grid)), out / "results.png")
    return SweepResult(rows, len(missing))
