"""Many control loops that share one link, and their file."""

import dataclasses
import functools
import itertools
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ett_gym._files import files
from ett_gym._support import Array, checks
from ett_gym.problem import _file
from ett_gym.problem._decisions import Decisions, Kind
from ett_gym.problem._problem import CHANGEABLE, Problem

MAX_LOOPS = 256
_VERSION = 2
"""Version 2 adds ``between_packets``."""

NAMED: dict[str, Callable[[], Any]] = {}
"""The presets' builders by name and by id, in lower case. ``ett_gym.presets`` enters them."""


def named(text: Any) -> Callable[[], Any] | None:
    return (
        NAMED.get(text.strip().lower().removeprefix("ett_gym:")) if isinstance(text, str) else None
    )


def resolve(problem: Any, folder: Path = Path()) -> "Problem | SharedLink":
    """What a preset's name, an environment id, a path or a dict stands for."""
    if isinstance(problem, Problem | SharedLink):
        return problem
    if isinstance(problem, Mapping):
        return (SharedLink if "loops" in problem else Problem).from_dict(problem)
    if build := named(problem):
        return build()
    if not isinstance(problem, str | os.PathLike):
        raise ValueError(
            "problem must be a Problem, a preset's name, an environment id or a path; "
            f"got {checks.shown(problem)}"
        )
    path = problem if folder == Path() else folder / problem
    if os.path.isdir(path) or not os.path.exists(path):
        hint = checks.suggestion(problem, [name for name in NAMED if "/" not in name])
        raise ValueError(f"problem {os.fspath(path)!r} is neither a file nor a preset. {hint}")
    with files.naming(path):
        table = _file.read_table(path)
        if not table.keys() & {"loop", "loops"}:
            return Problem.from_system(**_file.arguments(table, Path(path).parent))
        return _from_table(table, Path(path).parent)


def resolve_loop(problem: Any) -> Problem:
    """As :func:`resolve`, where a shared link will not do."""
    if isinstance(found := resolve(problem), SharedLink):
        raise ValueError(
            f"this needs a single loop; got a shared link of {len(found.loops)}. Take one of its "
            "loops, or use what is made for links: ETT/Fleet-v0, RoundRobin and Priority."
        )
    return found


@dataclasses.dataclass(frozen=True, init=False)
class SharedLink:
    """Independent loops, each with its own objective and its own losses, that share ``slots``
    transmissions a step. The objective is met if it is met for every loop.

    Parameters
    ----------
    loops : list of problems, preset names or paths
        At most 256, of any dimensions, links, sensors and delays.
    slots : int
    """

    __module__ = "ett_gym.problem"

    loops: tuple[Problem, ...]
    slots: int
    kind: ClassVar[Kind] = "shared"

    def __init__(self, loops: Sequence[Any], slots: int = 1) -> None:
        if not isinstance(loops, list | tuple):
            raise ValueError(
                f"loops must be a list of problems, names or paths; got {checks.shown(loops)}"
            )
        _checked_count("loops", len(loops))
        once = functools.cache(resolve_loop)
        resolved = (once(loop) if isinstance(loop, str) else resolve_loop(loop) for loop in loops)
        object.__setattr__(self, "loops", tuple(resolved))
        object.__setattr__(self, "slots", _checked_count("slots", slots))

    @functools.cached_property
    def kinds(self) -> dict[Problem, list[int]]:
        """Each distinct loop with its places, counted from 0, in the order of first appearance."""
        found: dict[Problem, list[int]] = {}
        for index, loop in enumerate(self.loops):
            found.setdefault(loop, []).append(index)
        return found

    @property
    def decisions(self) -> Decisions:
        """Each slot names a loop, or 0 for none."""
        return Decisions(len(self.loops) + 1, () if self.slots == 1 else (self.slots,))

    @property
    def dimension(self) -> int:
        """The states of all the loops."""
        return sum(loop.dimension for loop in self.loops)

    @property
    def initial_state(self) -> Array:
        """The loops' initial states, joined end to end."""
        return np.concatenate([loop.initial_state for loop in self.loops])

    def replace(self, **changes: Any) -> "SharedLink":
        """A copy with other ``loops`` or ``slots``, or with fields of every loop changed.

        A number for ``loops`` repeats the loop, if all are equal.
        """
        checks.reject_unknown(changes, ("loops", "slots", *CHANGEABLE))
        loops, slots = changes.pop("loops", self.loops), changes.pop("slots", self.slots)
        if isinstance(loops, numbers.Number):
            if len(self.kinds) > 1:
                raise ValueError(
                    "loops can be a number only where all loops are equal; give a list"
                )
            loops = self.loops[:1] * _checked_count("loops", loops)
        return SharedLink(loops, slots).map(
            lambda loop: loop.replace(**changes) if changes else loop
        )

    def map(self, change: Callable[[Problem], Problem]) -> "SharedLink":
        """A copy with ``change`` applied to each distinct loop."""
        changed = {loop: change(loop) for loop in self.kinds}
        return SharedLink([changed[loop] for loop in self.loops], self.slots)

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        return {"loops": [loop.to_dict() for loop in self.loops], "slots": self.slots}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "SharedLink":
        """The inverse of :meth:`to_dict`."""
        checks.reject_unknown(fields, ("loops", "slots"), "key")
        checks.require_keys(fields, ["loops"], "a shared link")
        return cls(**fields)

    @classmethod
    def load(cls, path: files.PathLike) -> "SharedLink":
        """Read a TOML file. Bad contents raise a ``ValueError`` that names the file."""
        with files.naming(path):
            return _from_table(_file.read_table(path), Path(path).parent)

    def save(self, path: files.PathLike) -> None:
        """Write a TOML file that holds every loop, and that :meth:`load` reads back exactly."""
        version = 1 + any("between_packets" in loop.to_dict() for loop in self.kinds)
        lines = ["# An ett-gym shared link.", f"version = {version}", f"slots = {self.slots}"]
        for loop, run in itertools.groupby(self.loops):
            fields = {"count": len(list(run)), **loop.to_dict()}
            lines += ["", "[[loop]]", *_file.lines(fields, {}, "loop.")]
        files.write_atomically(path, "\n".join(lines) + "\n")


def _checked_count(name: str, value: Any) -> int:
    if (count := checks.integer(name, value)) > MAX_LOOPS:
        raise ValueError(f"a shared link may have at most {MAX_LOOPS} {name}; got {count}")
    return count


def _from_table(table: dict[str, Any], folder: Path) -> SharedLink:
    files.check_version(table.pop("version", 1), _VERSION, "shared link's file")
    checks.reject_unknown(table, ("loop", "loops", "slots"), "key")
    entries = table.get("loop", table.get("loops"))
    if not isinstance(entries, list) or table.keys() >= {"loop", "loops"}:
        raise ValueError(
            'a shared link needs either loops = ["scalar", "mine.toml"] or [[loop]] tables'
        )
    loops: list[Problem] = []
    for number, entry in enumerate(entries, start=1):
        fields = dict(entry) if isinstance(entry, dict) else {"problem": entry}
        with files.naming(f"loop {number}"):
            if "slots" in fields:
                raise ValueError("slots must stand above the first [[loop]] line")
            count = _checked_count("count", fields.pop("count", 1))
            if "problem" in fields:
                source = str(fields.pop("problem"))
                # A file is read as a single loop, so that one that names itself cannot recur.
                is_file = not named(source) and (folder / source).is_file()
                loop = (
                    Problem.load(folder / source)
                    if is_file
                    else resolve_loop(resolve(source, folder))
                )
                loop = loop.replace(**_file.with_files_read(fields, folder))
            else:
                loop = Problem.from_system(**_file.arguments(fields, folder))
        loops += [loop] * count
    return SharedLink(loops, table.get("slots", 1))
