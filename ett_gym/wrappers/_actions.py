"""What the wrapper needs to know of an action space, for the two kinds that it takes."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ett_gym._support import checks


class DiscreteActions:
    def __init__(self, space: spaces.Discrete) -> None:
        self.space, self._flags = space, np.eye(int(space.n), dtype=np.float32)
        self.neutral: Any = int(space.start)

    def checked(self, action: Any) -> Any:
        """None if it is not in the space."""
        array = np.asarray(action)
        is_whole = array.size == 1 and array.dtype.kind in "biu"
        return int(array.item()) if is_whole and int(array.item()) in self.space else None

    def flat(self, action: int) -> np.ndarray:
        return self._flags[action - self.space.start]

    def with_silence(self) -> spaces.Space:
        return spaces.Discrete(self.space.n + 1)

    def split(self, action: Any) -> tuple[bool, Any]:
        """For an action of :meth:`with_silence`: whether it sends, and what."""
        array = np.asarray(action)
        if (
            array.size != 1
            or array.dtype.kind not in "biu"
            or not 0 <= array.item() <= self.space.n
        ):
            raise ValueError(
                f"an action must be 0 (stay silent), or 1 to {self.space.n} to send one of the "
                f"environment's; got {checks.shown(action)}"
            )
        return bool(array.item()), int(self.space.start + array.item() - 1)


class BoxActions:
    def __init__(self, space: spaces.Box) -> None:
        self.space = space
        self.neutral: Any = np.zeros(space.shape, space.dtype).clip(space.low, space.high)
        self._limits = list(
            zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True)
        )

    def checked(self, action: Any) -> Any:
        """A copy in the space's shape, or None if it is not in the space. It keeps its digits."""
        array = np.array(action)
        if array.size != len(self._limits) or array.dtype.kind not in "iuf":
            return None
        values = array.astype(self.space.dtype).ravel().tolist()
        for value, (low, high) in zip(values, self._limits, strict=True):
            if not low <= value <= high:
                return None
        return array.reshape(self.space.shape)

    def flat(self, action: np.ndarray) -> np.ndarray:
        return action.ravel()

    def with_silence(self) -> spaces.Space:
        dtype = self.space.low.dtype
        if dtype.kind != "f":
            raise ValueError(
                f"without a controller, a Box of actions must hold floats; got {dtype}"
            )
        low, high = np.append(self.space.low, -1), np.append(self.space.high, 1)
        return spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype.type)

    def split(self, action: Any) -> tuple[bool, Any]:
        """For an action of :meth:`with_silence`: whether it sends, and what, clipped."""
        array = np.asarray(action)
        is_formed = array.shape == (len(self._limits) + 1,) and array.dtype.kind in "iuf"
        if not is_formed or np.isnan(array).any():
            raise ValueError(
                f"an action must be the environment's {len(self._limits)} numbers, and one more "
                f"that sends if it is positive; got {checks.shown(action)}"
            )
        command = array[:-1].reshape(self.space.shape)
        return bool(array[-1] > 0), np.minimum(np.maximum(command, self.space.low), self.space.high)


def actions_of(space: spaces.Space) -> DiscreteActions | BoxActions:
    if isinstance(space, spaces.Discrete):
        return DiscreteActions(space)
    if isinstance(space, spaces.Box):
        return BoxActions(space)
    raise ValueError(f"LossyLink needs a Box or a Discrete action space; got {space}")
