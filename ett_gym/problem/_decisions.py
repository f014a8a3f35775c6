"""How a policy meets a system."""

from typing import Literal, NamedTuple

Kind = Literal["loop", "shared", "contended"]


class Decisions(NamedTuple):
    """The form of one episode's observation and action at a step."""

    choices: int
    """Each entry of an action is one of 0 … ``choices`` − 1."""
    shape: tuple[int, ...] = ()
    context: int = 0
    """The numbers that follow each loop's own 2n + 4."""
