"""Many control loops that share one link, and their file."""

import dataclasses
import functools
import itertools
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from ett_gym._files import files
from ett_gym._support import Array, checks
from ett_gym.problem import _file
from ett_gym.problem._decisions import Decisions, Kind
from ett_gym.problem._problem import CHANGEABLE, Problem
from ett_gym.problem._system import System

ProblemLike: TypeAlias = System | files.PathLike | Mapping[str, Any]

MAX_LOOPS = 256
_VERSION = _file.VERSION - 1
"""Version n holds the loops of a problem file's version n + 1. 2 also adds ``priorities``."""

NAMED: dict[str, Callable[[], Any]] = {}
"""The presets' builders by name and by id, in lower case. ``ett_gym.presets`` enters them."""


def named(text: Any) -> Callable[[], Any] | None:
    return (
        NAMED.get(text.strip().lower().removeprefix("ett_gym:")) if isinstance(text, str) else None
    )


def resolve(problem: ProblemLike, folder: Path = Path()) -> "Problem | SharedLink | ContendedLink":
    """What a preset's name, an environment id, a path or a dict stands for.

    Parameters
    ----------
    problem : problem, link, str, path or dict
        A dict is one that ``to_dict`` gave.
    folder : Path
        Where a relative path starts.

    Returns
    -------
    Problem, SharedLink or ContendedLink
    """
    for kind in (Problem, SharedLink, ContendedLink):
        if isinstance(problem, kind):
            checks.refuse_overrides(problem, kind, "Express the change through its fields.")
            return problem
    if isinstance(problem, Mapping):
        return (_kind_of(problem) if "loops" in problem else Problem).from_dict(problem)
    if build := named(problem):
        return build()
    if not isinstance(problem, str | os.PathLike):
        raise ValueError(
            "problem must be a Problem, a preset's name, an environment id or a path; "
            f"got {checks.shown(problem)}"
        )
    path = problem if folder == Path() else folder / problem
    if os.path.isdir(path) or not os.path.exists(path):
        if os.fspath(problem).lower() in ("pendulum", "ett/pendulum-v0"):
            raise ValueError(
                "Pendulum is not a linear problem. Use `ett-gym benchmark pendulum`, or in Python "
                "wrappers.trade_off"
            )
        hint = checks.suggestion(problem, [name for name in NAMED if "/" not in name])
        raise ValueError(f"problem {os.fspath(path)!r} is neither a file nor a preset. {hint}")
    with files.naming(path):
        table = _file.read_table(path)
        if not table.keys() & {"loop", "loops"}:
            return Problem.from_system(**_file.arguments(table, Path(path).parent))
        return _from_table(table, Path(path).parent)


def resolve_loop(problem: Any) -> Problem:
    """As :func:`resolve`, where a shared link will not do."""
    if not isinstance(found := resolve(problem), Problem):
        raise ValueError(
            f"this needs a single loop; got a shared link of {len(found.loops)}. Take one of its "
            "loops, or use what is made for links: ETT/Fleet-v0, RoundRobin and Priority."
        )
    return found


class _Link:
    """Loops and one whole number, whose name is ``_OPTION``."""

    _OPTION: ClassVar[str]
    loops: tuple[Problem, ...]

    def __init__(self, loops: Sequence[ProblemLike], option: int = 1) -> None:
        if not isinstance(loops, list | tuple):
            raise ValueError(
                f"loops must be a list of problems, names or paths; got {checks.shown(loops)}"
            )
        _checked_count("loops", len(loops))
        once = functools.cache(resolve_loop)
        resolved = (once(loop) if isinstance(loop, str) else resolve_loop(loop) for loop in loops)
        object.__setattr__(self, "loops", tuple(resolved))
        object.__setattr__(self, self._OPTION, _checked_count(self._OPTION, option))

    @property
    def _option(self) -> int:
        return getattr(self, self._OPTION)

    @functools.cached_property
    def distinct_loops(self) -> dict[Problem, list[int]]:
        """Each distinct loop with its places, counted from 0, in the order of first appearance."""
        found: dict[Problem, list[int]] = {}
        for index, loop in enumerate(self.loops):
            found.setdefault(loop, []).append(index)
        return found

    kinds = property(lambda self: self.distinct_loops, doc="Another name for ``distinct_loops``.")

    @property
    def dimension(self) -> int:
        """The states of all the loops."""
        return sum(loop.dimension for loop in self.loops)

    @property
    def initial_state(self) -> Array:
        """The loops' initial states, joined end to end."""
        return np.concatenate([loop.initial_state for loop in self.loops])

    def replace(self, **changes: Any) -> Self:
        """A copy with other fields of the link, or with fields of every loop changed.

        A number for ``loops`` repeats the loop, if all are equal.
        """
        checks.reject_unknown(changes, ("loops", self._OPTION, *CHANGEABLE))
        loops, option = changes.pop("loops", self.loops), changes.pop(self._OPTION, self._option)
        if isinstance(loops, numbers.Number):
            if len(self.distinct_loops) > 1:
                raise ValueError(
                    "loops can be a number only where all loops are equal; give a list"
                )
            loops = self.loops[:1] * _checked_count("loops", loops)
        return type(self)(loops, option).map(
            lambda loop: loop.replace(**changes) if changes else loop
        )

    def map(self, change: Callable[[Problem], Problem]) -> Self:
        """A copy with ``change`` applied to each distinct loop."""
        changed = {loop: change(loop) for loop in self.distinct_loops}
        return type(self)([changed[loop] for loop in self.loops], self._option)

    def to_dict(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        return {"loops": [loop.to_dict() for loop in self.loops], self._OPTION: self._option}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The inverse of :meth:`to_dict`."""
        checks.reject_unknown(fields, ("loops", cls._OPTION), "key")
        checks.require_keys(fields, ["loops"], "a shared link")
        return cls(**fields)

    @classmethod
    def load(cls, path: files.PathLike) -> Self:
        """Read a TOML file. Bad contents raise a ``ValueError`` that names the file."""
        with files.naming(path):
            found = _from_table(_file.read_table(path), Path(path).parent)
            if not isinstance(found, cls):
                raise ValueError(
                    f"this is a {type(found).__name__}'s file. One with priorities is a "
                    "ContendedLink's, and one without a SharedLink's"
                )
            return found

    def save(self, path: files.PathLike) -> None:
        """Write a TOML file that holds every loop, and that :meth:`load` reads back exactly."""
        of_loops = max(_file.file_version(loop.to_dict()) for loop in self.distinct_loops) - 1
        version = max(of_loops, 1 if self._OPTION == "slots" else 2)
        lines = ["# An ett-gym shared link.", f"version = {version}"]
        lines += [f"{self._OPTION} = {self._option}"]
        for loop, run in itertools.groupby(self.loops):
            fields = {"count": len(list(run)), **loop.to_dict()}
            lines += ["", "[[loop]]", *_file.lines(fields, {}, "loop.")]
        files.write_atomically(path, "\n".join(lines) + "\n")


@dataclasses.dataclass(frozen=True, init=False)
class SharedLink(_Link):
    """Independent loops, each with its own objective and its own losses, that share ``slots``
    transmissions a step. The objective is met if it is met for every loop.

    Parameters
    ----------
    loops : list of problems, preset names or paths
        At most 256, of any dimensions, links, sensors and delays.
    slots : int
    """

    __module__ = "ett_gym.problem"
    _OPTION: ClassVar[str] = "slots"
    kind: ClassVar[Kind] = "shared"

    loops: tuple[Problem, ...]
    slots: int

    def __init__(self, loops: Sequence[ProblemLike], slots: int = 1) -> None:
        super().__init__(loops, slots)

    @property
    def decisions(self) -> Decisions:
        """Each slot names a loop, or 0 for none."""
        return Decisions(len(self.loops) + 1, () if self.slots == 1 else (self.slots,))


@dataclasses.dataclass(frozen=True, init=False)
class ContendedLink(_Link):
    """Loops that share a link with no scheduler. The objective is met if it is met for every loop.

    At each step every loop bids 0 (silent) to ``priorities``. The highest bidders transmit, and
    the others defer at no cost. If several transmit, all their packets are lost.

    Parameters
    ----------
    loops : list of problems, preset names or paths
        At most 256, of any dimensions, links, sensors and delays.
    priorities : int
        1 is the slotted collision channel. More are a contention window, or a bus's priorities.
    """

    __module__ = "ett_gym.problem"
    _OPTION: ClassVar[str] = "priorities"
    kind: ClassVar[Kind] = "contended"
    slots: ClassVar[int] = 1

    loops: tuple[Problem, ...]
    priorities: int

    def __init__(self, loops: Sequence[ProblemLike], priorities: int = 1) -> None:
        super().__init__(loops, priorities)

    @property
    def decisions(self) -> Decisions:
        """Each loop bids, and observes the link too."""
        return Decisions(self.priorities + 1, (len(self.loops),), contends=True)


def _kind_of(table: Mapping[str, Any]) -> type[SharedLink] | type[ContendedLink]:
    if table.keys() >= {"slots", "priorities"}:
        raise ValueError(
            "give slots, for a scheduler, or priorities, for loops that contend; got both"
        )
    return ContendedLink if "priorities" in table else SharedLink


def _checked_count(name: str, value: Any) -> int:
    if (count := checks.integer(name, value)) > MAX_LOOPS:
        raise ValueError(f"a shared link may have at most {MAX_LOOPS} {name}; got {count}")
    return count


def _from_table(table: dict[str, Any], folder: Path) -> SharedLink | ContendedLink:
    files.check_version(table.pop("version", 1), _VERSION, "shared link's file")
    checks.reject_unknown(table, ("loop", "loops", "slots", "priorities"), "key")
    entries = table.get("loop", table.get("loops"))
    if not isinstance(entries, list) or table.keys() >= {"loop", "loops"}:
        raise ValueError(
            'a shared link needs either loops = ["scalar", "mine.toml"] or [[loop]] tables'
        )
    loops: list[Problem] = []
    for number, entry in enumerate(entries, start=1):
        fields = dict(entry) if isinstance(entry, dict) else {"problem": entry}
        with files.naming(f"loop {number}"):
            for name in fields.keys() & {"slots", "priorities"}:
                raise ValueError(f"{name} must stand above the first [[loop]] line")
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
    return _kind_of(table)(loops, table.get("slots", table.get("priorities", 1)))
