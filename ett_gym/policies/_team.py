"""The policies of loops that contend, each kept to its own loop's observation."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ett_gym.policies._base import Policy, reseeded, restarts
from ett_gym.problem import System
from ett_gym.simulation import CONTEXT_SIZE, loop_columns


@dataclasses.dataclass(frozen=True)
class Alone:
    """Marks a function or a policy of your own as one that was written for a single loop.

    On a contended link it then sees only its loop's 2n + 4 numbers, and bids 1 to transmit. Our own
    single-loop policies, and models of a single loop, need no such mark.
    """

    policy: Any

    def with_seed(self, seed: int) -> "Alone":
        """A copy whose policy takes its coins from this seed, if it is one of ours."""
        return Alone(reseeded(self.policy, seed))


class Seat(NamedTuple):
    policy: Policy
    has_context: bool
    places: list[int]
    """The equal loops that it plays."""


class Team:
    """A policy of a contended link's joined observation, which gives each episode's bids."""

    def __init__(self, link: System, seats: list[Seat]) -> None:
        self._seats, self._loops, ends = seats, len(link.loops), loop_columns(link)
        self._columns = [
            np.concatenate([np.arange(ends[i], ends[i + 1]) for i in seat.places]) for seat in seats
        ]
        self.members = [seat.policy for seat in seats]

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, list[Any]]:
        count, states = len(observation), []
        bids, fresh = np.empty((count, self._loops), np.int64), restarts(episode_start, count)
        for number, (policy, has_context, places) in enumerate(self._seats):
            is_everyone = len(places) == self._loops
            own = observation if is_everyone else observation[:, self._columns[number]]
            rows = own.reshape(count * len(places), -1)
            found, later = policy.predict(
                rows if has_context else np.ascontiguousarray(rows[:, :-CONTEXT_SIZE]),
                state=None if state is None else state[number],
                episode_start=fresh.repeat(len(places)),
                deterministic=deterministic,
            )
            if np.shape(found) != (len(rows),) or np.asarray(found).dtype.kind not in "biu":
                raise ValueError(
                    f"a policy must give a whole number as its bid for each of the {len(rows)} "
                    f"rows; got shape {np.shape(found)} of {np.asarray(found).dtype}"
                )
            bids[:, slice(None) if is_everyone else places] = np.reshape(found, (count, -1))
            states.append(later)
        return bids, states
