"""From learners to a table over tasks and seeds. It is a sweep, with a score for each cell."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ett_gym import presets
from ett_gym._agents import is_policy
from ett_gym._defaults import EPISODES, MOST_EPISODES, TRAIN_STEPS, DefaultCount
from ett_gym._files import files
from ett_gym._objectives import columns_for
from ett_gym._support import Estimate, checks
from ett_gym.checker import needs_no_packets
from ett_gym.evaluation import _scores
from ett_gym.evaluation._catalog import INFORMED
from ett_gym.evaluation._cells import HELD_OUT_COLUMNS, ORACLE, POINT, SET_COLUMNS
from ett_gym.evaluation._comparison import COLUMNS, REFERENCE, Comparison, Row
from ett_gym.evaluation._engine import Cells, run_study
from ett_gym.evaluation._folder import cell_path
from ett_gym.evaluation._recipes import Recipe, by_label
from ett_gym.evaluation._study import MAX_CELLS, Cell, Study, parsed_recipe, priced_tasks
from ett_gym.evaluation._user_code import CodeName, Learn, why_no_learner
from ett_gym.evaluation._ways import Ways
from ett_gym.policies import PolicyLike, as_policy, sample_steps
from ett_gym.presets import ProblemLike
from ett_gym.problem import Task, require_order, system_of
from ett_gym.scoring import LEAST_EPISODES, Progress
from ett_gym.simulation import simulator_for

LEADERBOARD_FILE = Path(__file__).with_name("leaderboard.json")
LEADERBOARD_FORMAT = "ett-gym stored runs"
_RARE_COLUMNS = "shield_share", "episodes", "unranked"
"""Each is left out of a table in which no run has it."""


def _baselines(task: Task) -> dict[str, Recipe]:
    names = {REFERENCE: system_of(task).reference}
    if not system_of(task).is_link:
        names[task.objective.baseline] = task.objective.baseline
    if task.oracle is not None:
        names[task.oracle] = task.oracle
    return {label: Recipe.parse(name) for label, name in names.items()}


def _is_list(given: Any) -> bool:
    """Or an array, a range or the like."""
    return np.iterable(given) and not isinstance(given, str | bytes | Mapping)


def _sources(tasks: Any) -> dict[str, ProblemLike]:
    """Each task as it was given, by its label."""
    if tasks is None:
        tasks = list(presets.ENV_IDS)
    if isinstance(tasks, Mapping):
        pairs = [(str(label), task) for label, task in tasks.items()]
    else:
        pairs = []
        for number, task in enumerate(tasks if _is_list(tasks) else [tasks], 1):
            system = presets.resolve(task)
            is_file = isinstance(task, str | os.PathLike) and not presets.preset_named(task)
            label = Path(task).stem if is_file else presets.preset_of(system) or f"task {number}"
            pairs.append((label, task))
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError(
            "tasks must be one or more, with different names; got "
            f"{[label for label, _ in pairs]}. A dict can name them"
        )
    return dict(pairs)


def _seeds(seeds: Any) -> list[int]:
    if not _is_list(seeds):
        seeds = range(checks.integer("seeds", seeds, 1, MAX_CELLS))
    seeds = list(itertools.islice(seeds, MAX_CELLS + 1))
    if not 0 < len(seeds) <= MAX_CELLS or len(set(seeds)) < len(seeds):
        raise ValueError(
            f"seeds must be a count, or a list of different seeds; got {checks.shown(seeds)}"
        )
    return [checks.integer("seeds", seed, 0) for seed in seeds]


def _is_a_policy(given: Any, task: Task) -> bool:
    """A function is tried, as it may be a learner that lacks some of its arguments."""
    if not callable(given) or isinstance(given, type) or is_policy(given):
        return is_policy(given) and not isinstance(given, type)
    try:
        system = system_of(task)
        seen = sample_steps(system)[0]
        simulator_for(system, len(seen)).checked(as_policy(given, system).predict(seen)[0])
    except Exception:
        return False
    return True


def _recipe(label: str, given: object, task: Task) -> Recipe:
    if isinstance(given, CodeName):
        return Recipe("code", given)
    if isinstance(given, str):
        recipe = parsed_recipe(given, Path())
        if recipe.family == "code":
            return recipe.with_innermost(recipe.setting._replace(role="either"))
        return recipe
    cause = why_no_learner(given)
    if cause is None:
        return Recipe("learner", given)
    if _is_a_policy(given, task):
        return Recipe("code", given)
    raise ValueError(
        f"{label!r} must be a policy, a policy's name, or a function learn(problem, steps, seed); "
        f"got {checks.shown(given)} ({cause})"
    )


def _recipes(policies: object, calibrate: bool, task: Task, taken: set[str]) -> dict[str, Recipe]:
    if isinstance(policies, list | tuple):
        policies = by_label(policies)
    if not isinstance(policies, Mapping) or not all(isinstance(label, str) for label in policies):
        raise ValueError(
            "policies must be a dict from labels to learners or names, as in {'mine': learn}; got "
            f"{checks.shown(policies)}"
        )
    recipes = {}
    for label, given in policies.items():
        if label not in taken:
            recipes[label] = _recipe(label, given, task)
        elif given != label:
            raise ValueError(f"every table has a row {label!r}, so choose another label")
    if not calibrate and any(recipe.family == "train" for recipe in recipes.values()):
        raise ValueError("train: always ends with a calibration, so it cannot be run without one")
    return recipes


def _columns(found: Cells) -> list[str]:
    columns = columns_for({cell.problem.objective for cell in found.cells}, COLUMNS)
    if any(cell.problem.is_set for cell in found.cells):
        columns += [*SET_COLUMNS, "problems", "unranked", *HELD_OUT_COLUMNS[1:]]
    return columns + [name for name in _RARE_COLUMNS if any(name in d.row for d in found.done)]


def _references(found: Cells) -> dict[str | None, _scores.Reference]:
    """For each task."""
    runs: dict[str | None, dict[str, dict[int, Row]]] = {}
    for cell, done in zip(found.cells, found.done, strict=True):
        row = done.row | {"objective": cell.problem.objective.name}
        runs.setdefault(cell.task, {}).setdefault(cell.policy, {})[cell.seed] = row
    problems = {cell.task: cell.problem for cell in found.cells}
    return {
        task: _scores.reference(runs[task], problem.oracle or REFERENCE, _baselines(problem))
        for task, problem in problems.items()
    }


def _compared(cell: Cell, stored: Row, reference: Mapping[str, Any], is_free: bool) -> Row:
    """A cell's row, with all that depends on the reference. A task ``is_free`` if it needs no
    packets."""
    row: Row = stored | {"objective": cell.problem.objective.name}
    row |= {"stored": False, "needs_no_packets": is_free}
    row["score"] = _scores.score(row, reference, is_free)
    if cell.recipe.family == INFORMED:  # Older folders do not record it.
        row["unranked"] = ORACLE
    curve = row.get("curve", [])
    row["steps_to_parity"] = _scores.steps_to_parity(curve, reference.get("priced_cost"))
    taken = row.get("steps_taken", curve[-1][0] if curve else 0)
    if taken and cell.recipe.family == "learner":
        row["extra_steps"] = max(taken - (cell.train_steps or TRAIN_STEPS), 0)
    return row


def _runs(found: Cells, out: Path | None) -> tuple[list[Row], list[Row]]:
    """The rows, and the points of the curves."""
    references = _references(found)
    columns = _columns(found)
    if any(each.substitute for each in references.values()):
        columns.append("reference")
    problems = {cell.task: cell.problem for cell in found.cells}
    free = {task: needs_no_packets(problem) for task, problem in problems.items()}
    rows, curves = [], []
    for index, (cell, done) in enumerate(zip(found.cells, found.done, strict=True)):
        reference = references[cell.task]
        run = {"task": cell.task, "policy": cell.policy, "seed": cell.seed}
        row = _compared(cell, done.row, reference.runs[cell.seed], free[cell.task])
        row |= run | {"cell": index, "reference": reference.substitute}
        if out is not None:
            file = cell_path(out, index).with_suffix(".npz")
            row["file"] = file.relative_to(out).as_posix() if file.exists() else None
        rows.append({name: row.get(name) for name in columns})
        for point in row.get("curve", []):
            curves.append(run | dict(itertools.zip_longest(POINT, point)))
    return rows, curves


def _stored_rows(tasks: Mapping[str, Task]) -> list[Row]:
    stored = files.read_json(LEADERBOARD_FILE, LEADERBOARD_FORMAT, 1)["rows"]
    blank = dict.fromkeys(columns_for({task.objective for task in tasks.values()}, COLUMNS))
    rows = [
        blank | row | {"task": label, "policy": f"{row['policy']} (stored)"}
        for label, preset in zip(tasks, map(presets.preset_of, tasks.values()), strict=True)
        for row in stored
        if row["task"] == preset
    ]
    if not rows:
        raise ValueError("the leaderboard has only the presets, and none of these tasks is one")
    return [row | {"stored": True} for row in rows]


def _aggregates(rows: Sequence[Row]) -> dict[str, Estimate]:
    unranked = {row["policy"] for row in rows if row.get("unranked")}
    scores: dict[str, dict[str, list[float]]] = collections.defaultdict(dict)
    for row in rows:
        if row["score"] is not None:
            scores[row["policy"]].setdefault(row["task"], []).append(row["score"])
    found = {
        label: _scores.aggregate(list(by_task.values()))
        for label, by_task in scores.items()
        if by_task.keys() == scores[REFERENCE].keys() and label not in unranked
    }
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))


def compare(
    policies: Mapping[str, Learn | PolicyLike | str] | Sequence[Learn | PolicyLike | str],
    tasks: Sequence[ProblemLike] | Mapping[str, ProblemLike] | None = None,
    seeds: int | Iterable[int] = 5,
    out: files.PathLike | None = None,
    *,
    train_steps: int | None = None,
    episodes: int | None = EPISODES,
    calibrate: bool = True,
    leaderboard: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    reuse: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Run learners and rules on several tasks and seeds, and score each run against the value rule.

    A learner is a function ``learn(problem, steps, seed)``. It returns a policy, or yields
    ``(steps so far, policy)`` as it goes, which also gives a learning curve. :func:`priced_env`
    makes its environment. It runs on one thread, and if it raises, only that run fails.
    Stable-Baselines3 seeds the i-th environment of a ``DummyVecEnv`` with
    seed + i, so neighbouring seeds would share their noise: use ``training.TransmissionVecEnv``.
    The table always has the value rule and the fitted threshold. The value rule
    is our value-of-information trigger. On a set the table also has the oracle ``informed``, which
    knows the problem that it is in, and runs are scored against that. On a cost problem a run's
    score is the value rule's total cost over its own, and the table has a tuned threshold.

    Parameters
    ----------
    policies : dict or list
        From labels to learners, to policies, or to names such as ``"ledger"``, ``"train:ppo"``, a
        policy file, or ``"file.py:name"`` of a learner or a policy. Each run of a name has a fresh
        process. Each run of an object has a fork of this one, if it is on Linux and has one thread.
        Otherwise objects run here, one at a time.
    tasks : list or dict of problems, preset names or paths, optional
        The default is the six single-loop presets.
    seeds : int or list of int
        How many, counted from 0, or the seeds themselves.
    out : path, optional
        A folder for the runs, their policies, the tables and the plots. The same call then does
        only what is missing. It is refused if the files that a stored run imported, or the plain
        values in them, have changed. The table says how many runs were stored, and what was not
        checked.
    train_steps : int, optional
        The ``steps`` that a learner gets. The default is 1,638,400.
    episodes : int
        How many episodes each calibration and each evaluation runs. The default is 20,000, or 4,000
        for each problem of a set.
    calibrate : bool
        Whether a learner's last policy is calibrated before it is scored. A shielded one is scored
        as it is, and its learner is not ranked.
    leaderboard : bool
        Also show the leaderboard's learners, from stored runs.
    reuse : bool
        Keep the stored runs of a learner or a policy that has changed. The table says so.
    workers : int, optional
        The most processes to use. The default is one for each core. No result depends on it. With
        0, every run is in this process, where a breakpoint works. With 2 or more where forking is
        not safe, objects are shipped to workers, which may lose a setting (docs/comparing.md).
    scheduler : str, optional
        The address of a running Dask scheduler, to use in place of local processes. Objects are
        then shipped.
    retry_failed : bool
        Whether to run again the stored runs that failed.
    progress : callable, optional
        Called as ``progress(done, total)`` while the work goes on.

    Returns
    -------
    Comparison

    See Also
    --------
    benchmark : Scores policies on one problem, with one seed.
    sweep : Scores policies over a grid of problems.

    Examples
    --------
    >>> def learn(problem, steps, seed):
    ...     return lambda seen: seen[..., 0] * seen[..., 1] > 1
    >>> table = compare({"mine": learn}, ["scalar"], seeds=2, episodes=1000)
    >>> list(table.scores)[-1]
    'fitted-threshold'
    """
    require_order("compare(policies, tasks)", tasks, policies)
    sources = _sources(tasks)
    systems = {label: presets.resolve(source) for label, source in sources.items()}
    taken = {task.objective.baseline for task in systems.values()}
    taken.update(*map(_baselines, systems.values()))
    recipes = _recipes(policies, bool(calibrate), next(iter(systems.values())), taken)
    if episodes is None or isinstance(episodes, DefaultCount):
        episodes = EPISODES
    else:
        episodes = checks.integer("episodes", episodes, LEAST_EPISODES, MOST_EPISODES)
    if train_steps is not None:
        train_steps = checks.integer("train_steps", train_steps)
    study = Study(
        systems,
        {},
        recipes,
        _seeds(seeds),
        episodes,
        None,
        train_steps,
        _baselines,
        priced_tasks(sources),
    )
    most = int(max(map(study.episodes_on, systems.values())))
    stored = _stored_rows(systems) if leaderboard else []
    clashes = recipes.keys() & {row["policy"] for row in stored}
    if clashes:
        raise ValueError(f"the leaderboard has a row {min(clashes)!r}, so choose another label")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        ways = stack.enter_context(Ways(workers, scheduler))
        recipes = {label: ways.with_its_code(r, bool(calibrate)) for label, r in recipes.items()}
        study = dataclasses.replace(study, recipes=recipes)
        stack.enter_context(files.holding(folder))
        found = run_study(study, folder, ways, retry_failed, None, progress, reuse)
        rows, curves = _runs(found, None if out is None else folder)
        seconds = [done.seconds for done in found.done] + [row.pop("seconds") for row in stored]
        unscored = {row["task"] for row in rows if row["score"] is None}
        rows += [row | {"score": None} if row["task"] in unscored else row for row in stored]
        scores = _aggregates(rows)
        table = Comparison(rows, scores, curves, most, found.computed, seconds, found.shipped)
        if out is not None:
            table.save(out)
    return table
