"""How a policy meets a system."""

from typing import Literal, NamedTuple

Kind = Literal["loop", "shared", "contended"]


class Decisions(NamedTuple):
    """The form of one episode's observation and action at a step."""

    choices: int
    """Each entry of an action is one of 0 … ``choices`` − 1."""
    shape: tuple[int, ...] = ()
    contends: bool = False
    """Whether each loop decides for itself, and so also observes the link."""
