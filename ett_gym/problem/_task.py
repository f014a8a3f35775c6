"""What every task answers, whether it is one system or a set of them."""

from collections.abc import Callable
from typing import ClassVar, Self, TypeVar

from ett_gym._defaults import EPISODES
from ett_gym._objectives import ENVELOPE, Objective
from ett_gym._support import Array
from ett_gym.problem._decisions import Decisions, Kind

_L = TypeVar("_L")


class OneSystem:
    """The answers of a task that is a single loop or a shared link."""

    is_set: ClassVar[bool] = False
    """Whether it is a set of problems, whose results come for each member."""
    default_episodes: ClassVar[int] = int(EPISODES)
    """How many episodes score a policy on it, unless another number is given."""
    oracle: ClassVar[str | None] = None
    """The name of a policy that knows more than any other may, if scores are relative to one."""

    @property
    def objective(self) -> Objective:
        """What is best on this task, for ett-gym's own use."""
        return ENVELOPE

    @property
    def systems(self) -> tuple[Self]:
        """The systems that are simulated one at a time, which here is only this one."""
        return (self,)


class OneLoop(OneSystem):
    """A single loop answers the same questions as a link of many."""

    state_matrix: Array

    kind: ClassVar[Kind] = "loop"
    is_link: ClassVar[bool] = False
    has_guard: ClassVar[bool] = True
    reference: ClassVar[str] = "value"
    slots: ClassVar[int] = 1
    scheduled_slots: ClassVar[None] = None
    decisions: ClassVar[Decisions] = Decisions(2)

    @property
    def outline(self) -> str:
        """Its dimension in words, for error messages."""
        return str(self.dimension)

    @property
    def loops(self) -> tuple[Self, ...]:
        """A tuple of this one problem, so that it can be treated as a link of one loop."""
        return (self,)

    @property
    def distinct_loops(self) -> dict[Self, list[int]]:
        """A dict from this problem to its place, 0, as a shared link has for its loops."""
        return {self: [0]}

    kinds = distinct_loops  # Its name up to 0.3.0.

    def map(self, change: Callable[[Self], _L]) -> _L:
        """The result of ``change(self)``. A link or a set applies it to each of its loops."""
        return change(self)

    @property
    def dimension(self) -> int:
        """n, the number of states."""
        return len(self.state_matrix)
