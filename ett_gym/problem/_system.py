"""The questions that every kind of system answers: one loop, or many on one link."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, Self, TypeAlias, TypeVar

from ett_gym._files import files
from ett_gym._objectives import Objective
from ett_gym._support import Array
from ett_gym.problem._decisions import Decisions, Kind

_Loop = TypeVar("_Loop")


class System(Protocol[_Loop]):
    """Its loops are all of the class ``Problem``, or all of ``CostProblem``."""

    @property
    def kind(self) -> Kind:
        """For the tables that give each kind its simulator, its environment and its policies."""

    @property
    def systems(self) -> tuple["System", ...]: ...

    @property
    def objective(self) -> Objective: ...

    @property
    def is_set(self) -> bool: ...

    @property
    def default_episodes(self) -> int: ...

    @property
    def oracle(self) -> str | None: ...

    @property
    def is_link(self) -> bool:
        """Whether loops compete for its slots, so that results come for each loop."""

    @property
    def has_guard(self) -> bool:
        """Whether a send can always be forced, which a calibrated policy's guard needs."""

    @property
    def reference(self) -> str:
        """The name of the policy that others are scored against."""

    @property
    def scheduled_slots(self) -> int | None:
        """The slots that one scheduler fills. None where each loop decides for itself."""

    @property
    def outline(self) -> str:
        """In words, what two systems must have in common for one policy to run on both."""

    @property
    def loops(self) -> tuple[_Loop, ...]: ...

    @property
    def distinct_loops(self) -> Mapping[_Loop, list[int]]:
        """Each distinct loop with its places, counted from 0, in the order of first appearance."""

    @property
    def slots(self) -> int:
        """The most packets that can arrive in one step."""

    @property
    def decisions(self) -> Decisions: ...

    @property
    def dimension(self) -> int: ...

    @property
    def initial_state(self) -> Array: ...

    def map(self, change: Callable[[_Loop], _Loop]) -> "System[_Loop]":
        """A copy with ``change`` applied to each distinct loop."""

    @property
    def changeable(self) -> tuple[str, ...]:
        """The keywords that ``replace`` takes."""

    def replace(self, **changes: Any) -> Self: ...

    def __hash__(self) -> int: ...

    def to_dict(self) -> dict[str, Any]: ...


SystemSource: TypeAlias = System | files.PathLike | Mapping[str, Any]
"""A system, or a preset's name, an environment id, a path or a dict that stands for one."""
