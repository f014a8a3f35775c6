"""Whether a packet would arrive, step after step. The link moves whether or not one is sent."""

import itertools
from collections.abc import Iterator

import numpy as np

from ett_gym.channels import Chain, Channel


def deliveries(channel: Channel, rng: np.random.Generator) -> Iterator[bool]:
    """For k = 0, 1, …. As in the environments, each step takes one uniform draw."""
    trace = channel.recording
    if trace:
        return _replayed(trace.outcomes, int(rng.integers(len(trace.outcomes))), rng)
    return _drawn(channel.chain(), rng)


def _replayed(outcomes: np.ndarray, start: int, rng: np.random.Generator) -> Iterator[bool]:
    for place in itertools.count(start + 1):
        rng.random()
        yield bool(outcomes[place % len(outcomes)])


def _drawn(chain: Chain, rng: np.random.Generator) -> Iterator[bool]:
    """The states divide [0, 1) by their chances. Where the draw lies within its state's part
    decides the packet's fate."""
    chances = chain.stationary
    while True:
        ends, draw = chances.cumsum(), rng.random()
        state = min(int(ends.searchsorted(draw, "right")), len(ends) - 1)
        within = 1 - (ends[state] - draw) / chances[state]
        if 0 < state == len(ends) - 1:  # The last of several states counts from the top.
            within = 1 - within
        yield bool(within < chain.success[state])
        chances = chain.transition[state]
