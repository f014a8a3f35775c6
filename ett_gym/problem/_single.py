"""From a preset's name, a path, a dict or a file's entry to one loop.

Links and sets are both made of such loops, and their files of such entries.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ett_gym._files import files
from ett_gym._support import checks
from ett_gym.problem import _file
from ett_gym.problem._cost import CostProblem, cost_problem_of_table, refuse_cost_problem
from ett_gym.problem._problem import CHANGEABLE, SHORTCUTS, Problem

Loop: TypeAlias = Problem | CostProblem
"""A single loop, with either objective."""


class Preset(NamedTuple):
    name: str
    build: Callable[[], Any]


_PRESETS: dict[str, Preset] = {}
_REPLACES = {"gain": ("state_weight", "input_weight"), "sensor": ("measurement_noise",)}
"""A change to each of these keys takes the place of those others in a file."""


def register(preset: Preset, ids: Iterable[str]) -> None:
    """Let the preset's name and its environments' ids stand for it wherever a problem goes."""
    for key in (preset.name, *ids):
        _PRESETS[key.lower()] = preset


def named(text: object) -> Preset | None:
    if not isinstance(text, str):
        return None
    return _PRESETS.get(text.strip().lower().removeprefix("ett_gym:").replace("_", "-"))


def existing_file(problem: object, folder: Path) -> files.PathLike:
    """The path of something that is neither a problem nor a preset's name."""
    if not isinstance(problem, str | os.PathLike):
        raise ValueError(
            "problem must be a Problem, a preset's name, an environment id or a path; "
            f"got {checks.shown(problem)}"
        )
    path = problem if folder == Path() else folder / problem
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if os.fspath(problem).lower() in ("pendulum", "ett/pendulum-v0"):
        raise ValueError(
            "Pendulum is not a linear problem. Use `ett-gym benchmark pendulum`, or in Python "
            "wrappers.trade_off"
        )
    hint = checks.suggestion(problem, [name for name in _PRESETS if "/" not in name])
    raise ValueError(f"problem {os.fspath(path)!r} is neither a file nor a preset. {hint}")


def _refuse_many(fields: Mapping[str, Any]) -> None:
    if "loops" in fields:
        raise ValueError(
            "this needs a single loop; got a shared link. Take one of its loops, or use what is "
            "made for links: ETT/Fleet-v0, RoundRobin and Priority."
        )
    if "members" in fields:
        raise ValueError(
            "this is built for one problem, and would know nothing of the others in a set. Take "
            "one of the set's members, or use what is made for sets: Adaptive and calibrate."
        )


def any_loop(problem: Any, folder: Path = Path()) -> Loop:
    """As ``resolve``, where neither a shared link nor a set will do."""
    preset = named(problem)
    if preset:
        problem = preset.build()
    for kind in (Problem, CostProblem):
        if isinstance(problem, kind):
            checks.refuse_overrides(problem, kind, "Express the change through its fields.")
            return problem
    if isinstance(problem, Mapping):
        _refuse_many(problem)
        return (CostProblem if _file.has_a_cost(problem) else Problem).from_dict(problem)
    _refuse_many(getattr(problem, "__dict__", {}))
    with files.naming(path := existing_file(problem, folder)):
        return loop_of_table(_file.read_table(path), {}, Path(path).parent)


def resolve_loop(problem: Any, what: str = "this") -> Problem:
    """As :func:`any_loop`, for something that needs an envelope. The error calls it ``what``."""
    loop = any_loop(problem)
    if isinstance(loop, CostProblem):
        refuse_cost_problem(what)
    return loop


def entry_fields(entry: object) -> dict[str, Any]:
    """An entry of a file's list of loops is a table, or just a preset's name or a path."""
    return dict(entry) if isinstance(entry, dict) else {"problem": entry}


def is_a_file(problem: object) -> bool:
    """Whether it is meant as a path."""
    return isinstance(problem, str | os.PathLike) and not named(problem)


def loop_of_table(table: dict[str, Any], changes: Mapping[str, Any], folder: Path) -> Loop:
    """What a problem file would give with these changes made in it."""
    has_a_cost = _file.has_a_cost(table)
    if not has_a_cost:
        checks.reject_unknown(changes, (*CHANGEABLE, *_file.PLANT_KEYS), "key")
    shortcuts = {key: changes[key] for key in changes.keys() & SHORTCUTS}
    replaced = [key for new in changes.keys() & _REPLACES.keys() for key in _REPLACES[new]]
    table = {key: value for key, value in table.items() if key not in replaced}
    table |= {key: value for key, value in changes.items() if key not in shortcuts}
    loop: Loop
    if has_a_cost:
        loop = cost_problem_of_table(table, folder)
    else:
        loop = Problem.from_system(**_file.arguments(table, folder))
    both = {key: changes[key] for key in changes.keys() & {"channel", "sensor"}}
    return loop.replace(**both, **shortcuts) if shortcuts else loop


def changed_loop(problem: object, changes: Mapping[str, Any], folder: Path = Path()) -> Loop:
    """A change to a file means what it would mean in that file. So where the file has ``dt``, a new
    ``state_matrix`` is in continuous time, and where it has no gain, LQR gives a new one."""
    if is_a_file(problem) and changes.keys() & _file.PLANT_KEYS:
        with files.naming(path := existing_file(problem, folder)):
            return loop_of_table(_file.read_table(path), changes, Path(path).parent)
    loop = any_loop(problem, folder)
    checks.reject_unknown(changes, loop.changeable, "key")
    return loop.replace(**changes) if changes else loop


def loop_of_entry(fields: dict[str, Any], folder: Path, changes: Mapping[str, Any]) -> Loop:
    """From the keys of a problem file, or from a ``problem`` and changes to it. The further
    ``changes`` are those to the whole link or set."""
    if not fields.keys() & {"problem", "state_matrix"}:
        raise ValueError(
            'the key problem is missing, as in problem = "scalar". Give that, or else all the keys '
            "of a problem file, beginning with state_matrix"
        )
    if "problem" not in fields:
        return loop_of_table(fields, changes, folder)
    problem = str(fields.pop("problem"))
    for one, other in (("channel", "success_prob"), ("sensor", "measurement_noise")):
        if changes.keys() & {one, other}:
            fields = {key: value for key, value in fields.items() if key not in (one, other)}
    return changed_loop(problem, {**_file.with_files_read(fields, folder), **changes}, folder)
