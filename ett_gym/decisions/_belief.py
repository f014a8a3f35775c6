"""What a sensor can know of a bursty link's present state, from its own acknowledgements."""

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.channels import Channel


@compiled
def _filter(
    belief: Array,
    dropped: np.ndarray,
    received: np.ndarray,
    transition: Array,
    success: Array,
    later: Array,
) -> None:
    stay_good, turn_good = transition[0, 0], transition[1, 0]
    good_success, bad_success = success[0], success[1]
    for j in range(len(dropped)):
        if_good = good_success if received[j] else 1.0 - good_success if dropped[j] else 1.0
        if_bad = bad_success if received[j] else 1.0 - bad_success if dropped[j] else 1.0
        good, bad = belief[0, j] * if_good, belief[1, j] * if_bad
        # A link other than the model can do what the model rules out. That teaches nothing.
        known = good / (good + bad) if good + bad > 0.0 else belief[0, j]
        later[0, j] = known * stay_good + (1.0 - known) * turn_good
        later[1, j] = 1.0 - later[0, j]


class LinkFilter:
    """The hidden-Markov filter. A belief has a row for each state and a column for each episode."""

    def __init__(self, channel: Channel) -> None:
        self._transition, self._success, self._stationary = channel.chain()

    def start(self, count: int) -> Array:
        """The belief at k = 1. The reception at k = 0 is given, and tells nothing."""
        return self._stationary[:, None].repeat(count, axis=1)

    def after(self, belief: Array, dropped: np.ndarray, received: np.ndarray) -> Array:
        """The belief one step later, given what became of this step's packet."""
        if len(belief) == 1:
            return belief
        if len(belief) == 2:  # The usual case, compiled.
            later = np.empty_like(belief)
            _filter(belief, dropped, received, self._transition, self._success, later)
            return later
        success = self._success[:, None]
        joint = belief * np.where(received, success, np.where(dropped, 1 - success, 1.0))
        total = joint.sum(axis=0)
        return self._transition.T @ np.divide(joint, total, out=belief.copy(), where=total > 0)
