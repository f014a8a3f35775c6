"""The one engine of sweeps and comparisons. Each cell is stored as it finishes."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ett_gym import tuning
from ett_gym._files import files
from ett_gym._workers import WorkerDied
from ett_gym.evaluation._cells import Done, Trainer, run_cells
from ett_gym.evaluation._code_record import record_of
from ett_gym.evaluation._folder import claim, store_cell, stored_cell
from ett_gym.evaluation._run_code import Shipped
from ett_gym.evaluation._study import Cell, Study
from ett_gym.evaluation._ways import Job, Ways
from ett_gym.problem import Task
from ett_gym.scoring import Progress

_DIED = Done({"status": "failed", "reason": "the worker's process died twice"})


class Cells(NamedTuple):
    """All of a study's, in order."""

    cells: list[Cell]
    done: list[Done]
    computed: int
    """How many of them were missing."""

    @property
    def shipped(self) -> list[str]:
        """The policies that have a run of a shipped object."""
        pairs = zip(self.cells, self.done, strict=True)
        return [*dict.fromkeys(c.policy for c, done in pairs if (done.code or {}).get("shipped"))]


def _groups(cells: list[Cell], missing: list[int]) -> list[tuple[int, ...]]:
    """The cells of each job, in the order in which they begin."""
    together: dict[object, list[int]] = {}
    for index in missing:
        cell = cells[index]
        # A baseline is tuned once for all its seeds.
        key = (cell.task, cell.policy) if cell.is_baseline else index
        together.setdefault(key, []).append(index)

    def turn(group: list[int]) -> tuple[bool, str]:
        cell = cells[group[0]]
        # The runs of one shipped object share a process, so they stay together.
        return not cell.is_baseline, cell.policy if isinstance(cell.recipe.code, Shipped) else ""

    return [tuple(group) for group in sorted(together.values(), key=turn)]


def _fit_prices(task: Task, stop_at: object = ()) -> tuning.KnownPrices:
    with contextlib.suppress(ValueError):  # The reason is kept too.
        tuning.objective_prices(task)
    return tuning.known_prices(task)


def _prices_for(cells: Iterable[Cell], ways: Ways) -> dict[Task, tuning.KnownPrices]:
    """Each run's curve needs its task's prices, and so do most learners. They are slow to fit."""
    tasks = dict.fromkeys(cell.problem for cell in cells if cell.has_curve)
    unknown = [task for task in tasks if tuning.has_prices_to_fit(task)]
    found = {task: tuning.known_prices(task) for task in tasks}
    for task, outcome in ways.run({t: Job(functools.partial(_fit_prices, t)) for t in unknown}):
        if not isinstance(outcome, WorkerDied):
            found[task] = outcome
            tuning.remember_prices(outcome)
    return found


def _job(cells: list[Cell], trainer: Trainer | None, prices: tuning.KnownPrices) -> Job:
    first = cells[0]
    trainer = trainer if first.recipe.family == "train" else None
    run = functools.partial(run_cells, cells, trainer, prices)
    return Job(run, first.policy, first.recipe.code, trainer)


def run_study(
    study: Study,
    out: Path,
    ways: Ways,
    retry_failed: bool,
    trainer: Trainer | None,
    progress: Progress | None,
    reuse: bool = False,
) -> Cells:
    """The caller must hold the folder."""
    if trainer is None and study.trains:
        from ett_gym.training import train  # Only now, as it needs the extra.

        trainer = train
    study = dataclasses.replace(study, recipes=ways.settled(study.recipes))
    cells = list(claim(out, study, reuse).cells())
    done: dict[int, Done] = {}
    for index in range(len(cells)):
        stored = stored_cell(out, index)
        if stored and not (retry_failed and stored.row["status"] == "failed"):
            done[index] = stored
    missing = [index for index in range(len(cells)) if index not in done]
    groups = {group: [cells[index] for index in group] for group in _groups(cells, missing)}

    ways.begin([_job(group, trainer, {}) for group in groups.values()])
    report = progress or (lambda done, total: None)
    report(len(done), len(cells))
    prices = _prices_for((cells[index] for index in missing), ways)
    jobs = {
        indices: _job(group, trainer, prices.get(group[0].problem, {}))
        for indices, group in groups.items()
    }
    with contextlib.closing(ways.run(jobs)) as running:
        for indices, outcome in running:
            results = [_DIED] * len(indices) if isinstance(outcome, WorkerDied) else outcome
            for index, finished in zip(indices, results, strict=True):
                code = cells[index].recipe.code
                if code is not None and not finished.code:
                    finished = finished._replace(code=record_of(code))
                store_cell(out, index, finished, is_timed=bool(study.baselines))
                done[index] = finished._replace(row=files.plain(finished.row), weights=None)
                report(len(done), len(cells))
    return Cells(cells, [done[index] for index in range(len(cells))], len(missing))
