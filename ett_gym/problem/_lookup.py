"""From whatever a user gives as a problem to the problem, link or set that it stands for."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ett_gym._files import files
from ett_gym._objectives import ENVELOPE
from ett_gym._support import checks
from ett_gym.problem import _file, _links, _set
from ett_gym.problem._cost import CostProblem, refuse_cost_problem
from ett_gym.problem._links import ContendedLink, SharedLink
from ett_gym.problem._problem import CHANGEABLE, Problem
from ett_gym.problem._set import ProblemSet
from ett_gym.problem._single import Loop, any_loop, existing_file, is_a_file, loop_of_table, named
from ett_gym.problem._system import System, SystemSource

Task: TypeAlias = System | ProblemSet
"""What a policy is scored on: one system, or a set of single loops."""
ProblemLike: TypeAlias = SystemSource | ProblemSet


def resolve(
    problem: ProblemLike, folder: Path = Path()
) -> Problem | CostProblem | SharedLink | ContendedLink | ProblemSet:
    """What a preset's name, an environment id, a path or a dict stands for.

    Parameters
    ----------
    problem : problem, link, set, str, path or dict
        A dict is one that ``to_dict`` gave.
    folder : Path
        Where a relative path starts.

    Returns
    -------
    Problem, CostProblem, SharedLink, ContendedLink or ProblemSet
    """
    for kind in (Problem, CostProblem, SharedLink, ContendedLink, ProblemSet):
        if isinstance(problem, kind):
            checks.refuse_overrides(problem, kind, "Express the change through its fields.")
            return problem
    if isinstance(problem, Mapping):
        if "members" in problem:
            return ProblemSet.from_dict(problem)
        if "loops" in problem:
            return _links.kind_of(problem).from_dict(problem)
        return any_loop(problem)
    preset = named(problem)
    if preset:
        return preset.build()
    return _from_file(existing_file(problem, folder), {})


def _from_file(
    path: files.PathLike, changes: Mapping[str, Any]
) -> Problem | CostProblem | SharedLink | ContendedLink | ProblemSet:
    with files.naming(path):
        table, folder = _file.read_table(path), Path(path).parent
        if table.keys() & _file.SET_KEYS:
            return _set.from_table(table, folder, changes)
        if table.keys() & _file.LINK_KEYS:
            return _links.from_table(table, folder, changes)
        return loop_of_table(table, changes, folder)


def with_its_plant_changed(
    problem: ProblemLike, changes: Mapping[str, Any], folder: Path = Path()
) -> tuple[Problem | CostProblem | SharedLink | ContendedLink | ProblemSet, dict[str, Any]]:
    """The task, and those of the changes that are left for its ``replace``.

    A change to a file's plant is made in the file's own terms, which the task no longer knows.
    """
    if not (is_a_file(problem) and changes.keys() & _file.PLANT_KEYS):
        return resolve(problem, folder), dict(changes)
    of_a_loop = *CHANGEABLE, *_file.PLANT_KEYS, *_file.COST_KEYS
    of_loops = {key: changes[key] for key in changes if key in of_a_loop}
    left = {key: value for key, value in changes.items() if key not in of_loops}
    return _from_file(existing_file(problem, folder), of_loops), left


def is_a_task(value: object) -> bool:
    """Whether it can only be meant as one, without reading any file."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_a_task, value))
    is_a_path = isinstance(value, str | os.PathLike) and Path(value).suffix == ".toml"
    is_an_object = isinstance(
        value, Problem | CostProblem | SharedLink | ContendedLink | ProblemSet
    )
    return is_an_object or is_a_path or named(value) is not None


def require_order(call: str, problem: object, policy: object) -> None:
    """Refuse a problem that was given in the place of the policy. ``call`` shows the order."""
    if is_a_task(policy) and not is_a_task(problem):
        raise ValueError(
            f"the arguments seem to be swapped: {checks.shown(policy)} is a problem, and not a "
            f"policy. The order is {call}"
        )


def resolve_system(problem: ProblemLike) -> System:
    """As :func:`resolve`, where a set will not do."""
    found = resolve(problem)
    if isinstance(found, ProblemSet):
        raise ValueError(
            f"this needs one problem; got a set of {len(found.members)}. Take one of its members"
        )
    return found


def loop_or_set(problem: ProblemLike) -> Problem | CostProblem | ProblemSet:
    """As :func:`resolve`, where a shared link will not do."""
    found = resolve(problem)
    return found if isinstance(found, ProblemSet) else any_loop(found)


def require_envelope(task: Task, what: str) -> None:
    """Refuse a cost problem, or a link of them. The error says that ``what`` needs an envelope."""
    if task.objective is not ENVELOPE:
        refuse_cost_problem(what)


def any_loops_in(task: Task) -> tuple[Loop, ...]:
    """A system's own loops, or a set's members."""
    return tuple(loop for system in task.systems for loop in system.loops)


def loops_in(task: Task) -> tuple[Problem, ...]:
    """The same, for something that needs their envelopes."""
    require_envelope(task, "this")
    return tuple(loop for system in task.systems for loop in system.loops)


def system_of(task: Task) -> System:
    """A system with the task's observations, actions and phases: itself, or a set's clock."""
    return task.clock if isinstance(task, ProblemSet) else task
