"""Many control loops that share one link, and their file."""

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from ett_gym._files import files
from ett_gym._objectives import ENVELOPE, Objective
from ett_gym._support import Array, checks
from ett_gym.problem import _file
from ett_gym.problem._decisions import Decisions, Kind
from ett_gym.problem._problem import Problem
from ett_gym.problem._single import Loop, any_loop, entry_fields, loop_of_entry
from ett_gym.problem._system import SystemSource
from ett_gym.problem._task import OneSystem

MAX_LOOPS = 256
_VERSION = _file.VERSION - 1
"""Version n holds the loops of a problem file's version n + 1. 2 also adds ``priorities``."""


_Loop = TypeVar("_Loop", bound=Loop)


class _Link(OneSystem, Generic[_Loop]):
    """Loops and one whole number, whose name is ``_OPTION``."""

    _OPTION: ClassVar[str]
    is_link: ClassVar[bool] = True
    has_guard: ClassVar[bool] = False
    loops: tuple[_Loop, ...]

    def __init__(self, loops: Sequence[SystemSource], option: int = 1) -> None:
        if not isinstance(loops, list | tuple):
            raise ValueError(
                f"loops must be a list of problems, names or paths; got {checks.shown(loops)}"
            )
        _checked_count("loops", len(loops))
        once = functools.cache(any_loop)
        resolved = tuple(once(each) if isinstance(each, str) else any_loop(each) for each in loops)
        if len({loop.objective for loop in resolved}) > 1:
            raise ValueError(
                "the loops of a link must all be cost problems, or all have an envelope. A total "
                "cost and a bound on the second moment cannot rank schedulers together"
            )
        object.__setattr__(self, "loops", resolved)
        object.__setattr__(self, self._OPTION, _checked_count(self._OPTION, option))

    @property
    def _option(self) -> int:
        return getattr(self, self._OPTION)

    @property
    def objective(self) -> Objective:
        """What is best on this task, for ett-gym's own use."""
        return self.loops[0].objective

    @property
    def changeable(self) -> tuple[str, ...]:
        """The keywords that :meth:`replace` takes."""
        of_loops = (name for loop in self.distinct_loops for name in loop.changeable)
        return "loops", self._OPTION, *dict.fromkeys(of_loops)

    @functools.cached_property
    def distinct_loops(self) -> dict[_Loop, list[int]]:
        """Each distinct loop with its places, counted from 0, in the order of first appearance."""
        found: dict[_Loop, list[int]] = {}
        for index, loop in enumerate(self.loops):
            found.setdefault(loop, []).append(index)
        return found

    kinds = property(lambda self: self.distinct_loops, doc="Another name for ``distinct_loops``.")

    @property
    def outline(self) -> str:
        """The loops' numbers of states, and the link's slots or priorities."""
        dimensions = ", ".join(str(loop.dimension) for loop in self.loops)
        return f"loops of {dimensions} with {self._OPTION} = {self._option}"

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
        loops, option = changes.pop("loops", self.loops), changes.pop(self._OPTION, self._option)
        if isinstance(loops, numbers.Number):
            if len(self.distinct_loops) > 1:
                raise ValueError(
                    "loops can be a number only where all loops are equal; give a list"
                )
            loops = self.loops[:1] * _checked_count("loops", loops)
        link = type(self)(loops, option)
        checks.reject_unknown(changes, link.changeable)
        return link.map(lambda loop: cast(_Loop, loop.replace(**changes))) if changes else link

    def map(self, change: Callable[[_Loop], _Loop]) -> Self:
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
            found = from_table(_file.read_table(path), Path(path).parent)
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
        files.write_readably(path, "\n".join(lines) + "\n")


@dataclasses.dataclass(frozen=True, init=False)
class SharedLink(_Link[_Loop]):
    """Independent loops, each with its own objective and its own losses, that share ``slots``
    transmissions a step. The objective is met if it is met for every loop.

    If the loops are cost problems, each has its own weights and price, and the link's cost is the
    sum of theirs. The two kinds of loop cannot be mixed.

    Parameters
    ----------
    loops : list of problems, preset names or paths
        The control loops: at most 256, which may differ in their plants, losses, sensors and
        delays.
    slots : int
        How many loops may transmit in one step, 1 by default.
    """

    __module__ = "ett_gym.problem"
    _OPTION: ClassVar[str] = "slots"
    kind: ClassVar[Kind] = "shared"
    reference: ClassVar[str] = "value"

    loops: tuple[_Loop, ...]
    slots: int

    def __init__(self, loops: Sequence[SystemSource], slots: int = 1) -> None:
        super().__init__(loops, slots)

    @property
    def scheduled_slots(self) -> int:
        """How many slots the scheduler fills, which is all of them."""
        return self.slots

    @property
    def decisions(self) -> Decisions:
        """Each slot names a loop, or 0 for none."""
        return Decisions(len(self.loops) + 1, () if self.slots == 1 else (self.slots,))


@dataclasses.dataclass(frozen=True, init=False)
class ContendedLink(_Link[Problem]):
    """Loops that share a link with no scheduler. The objective is met if it is met for every loop.

    At each step every loop bids 0 (silent) to ``priorities``. The highest bidders transmit, and
    the others defer at no cost. If several transmit, all their packets are lost.

    Parameters
    ----------
    loops : list of problems, preset names or paths
        The control loops: at most 256, which may differ in their plants, losses, sensors and
        delays.
    priorities : int
        The highest bid. With 1, any two loops that send together collide. More stand for the
        back-off slots of a wireless protocol, or for the priorities of a bus.
    """

    __module__ = "ett_gym.problem"
    _OPTION: ClassVar[str] = "priorities"
    kind: ClassVar[Kind] = "contended"
    reference: ClassVar[str] = "token"
    scheduled_slots: ClassVar[None] = None
    slots: ClassVar[int] = 1

    loops: tuple[Problem, ...]
    priorities: int

    def __init__(self, loops: Sequence[SystemSource], priorities: int = 1) -> None:
        super().__init__(loops, priorities)
        if self.objective is not ENVELOPE:
            raise ValueError(
                "loops that contend must have an envelope: no baseline or bound is known to us for "
                "their total cost. Give cost problems a scheduler, in a SharedLink"
            )

    @property
    def decisions(self) -> Decisions:
        """Each loop bids, and observes the link too."""
        return Decisions(self.priorities + 1, (len(self.loops),), contends=True)


def kind_of(table: Mapping[str, Any]) -> type[SharedLink] | type[ContendedLink]:
    if table.keys() >= {"slots", "priorities"}:
        raise ValueError(
            "give slots, for a scheduler, or priorities, for loops that contend; got both"
        )
    return ContendedLink if "priorities" in table else SharedLink


def _checked_count(name: str, value: Any) -> int:
    count = checks.integer(name, value)
    if count > MAX_LOOPS:
        raise ValueError(f"a shared link may have at most {MAX_LOOPS} {name}; got {count}")
    return count


def from_table(
    table: dict[str, Any], folder: Path, changes: Mapping[str, Any] | None = None
) -> SharedLink | ContendedLink:
    files.check_version(table.pop("version", 1), _VERSION, "shared link's file")
    checks.reject_unknown(table, ("loop", "loops", "slots", "priorities"), "key")
    entries = table.get("loop", table.get("loops"))
    if not isinstance(entries, list) or table.keys() >= {"loop", "loops"}:
        raise ValueError(
            'a shared link needs either loops = ["scalar", "mine.toml"] or [[loop]] tables'
        )
    loops: list[Loop] = []
    for number, entry in enumerate(entries, start=1):
        fields = entry_fields(entry)
        with files.naming(f"loop {number}"):
            strays = fields.keys() & {"slots", "priorities"}
            if strays:
                raise ValueError(f"{min(strays)} must stand above the first [[loop]] line")
            count = _checked_count("count", fields.pop("count", 1))
            loops += [loop_of_entry(fields, folder, changes or {})] * count
    return kind_of(table)(loops, table.get("slots", table.get("priorities", 1)))
