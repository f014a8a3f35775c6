"""One episode of a channel, step by step."""

from collections.abc import Iterator

import numpy as np

from ett_gym.channels import Channel, Trace

_BLOCK = 256


class Losses:
    """Whether a packet would arrive at each step. Unlike a generator, it can be copied."""

    def __init__(self, channel: Channel, rng: np.random.Generator) -> None:
        self._channel, self._rng = channel, rng
        self._ahead: list[bool] = []
        if isinstance(channel, Trace):
            self._place = int(rng.integers(len(channel.outcomes)))
        else:
            self._place = int(rng.random() >= channel.chain()[2][0])  # The link's state.

    def _drawn(self) -> Iterator[bool]:
        if isinstance(self._channel, Trace):
            self._place += _BLOCK
            places = np.arange(self._place - _BLOCK, self._place)
            yield from self._channel.outcomes.take(places, mode="wrap").tolist()
            return
        transition, success, _ = (part.tolist() for part in self._channel.chain())
        for luck, move in self._rng.random((_BLOCK, 2)).tolist():
            yield luck < success[self._place]
            self._place = int(move >= transition[self._place][0])

    def delivers(self) -> bool:
        if not self._ahead:
            self._ahead = list(self._drawn())[::-1]
        return self._ahead.pop()
