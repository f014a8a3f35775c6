"""What a frame shows, in text and in pixels alike."""

from typing import Any, Literal, NamedTuple

import numpy as np

FPS = 20
WINDOW = 60
"""How many steps a frame shows."""

NO_SCREEN = (
    "render_mode='human' needs a screen and an interactive matplotlib backend, and found none. "
    "Use render_mode='rgb_array' (gymnasium.wrappers.RecordVideo makes a film of it) or "
    "render_mode='ansi' for text."
)


class Moment(NamedTuple):
    """Time k, and what became of the packet at k − 1. The state is in units of √env_k.

    On a shared link each field has an entry for each loop, and the state is given by its norm.
    """

    k: int
    state: np.ndarray
    estimate: np.ndarray
    envelope: Any
    transmitted: Any
    received: Any
    bids: Any = None
    """Where loops contend."""
    member: int | None = None
    """With a set of problems."""
    subject: Literal["envelope", "lqg", "estimation"] = "envelope"
    """On a cost problem ``envelope`` only sets the size of the frame, and is not shown."""

    @property
    def title(self) -> str:
        return f"k = {self.k}" + ("" if self.member is None else f"   member {self.member}")

    @property
    def collided(self) -> np.ndarray:
        return self.transmitted & (self.bids is not None and self.transmitted.sum() > 1)

    @property
    def deferred(self) -> np.ndarray:
        """The loops that bid, and heard a higher bid."""
        return ~self.transmitted & (np.greater(self.bids, 0) if self.bids is not None else False)

    @property
    def is_shared(self) -> bool:
        return np.ndim(self.envelope) > 0
