"""What every task answers, whether it is one system or a set of them."""

from typing import ClassVar, Self

from ett_gym._defaults import EPISODES
from ett_gym._objectives import ENVELOPE, Objective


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
