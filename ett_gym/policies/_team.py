"""The policies of loops that contend, each kept to its own loop's observation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ett_gym.policies._base import OwnPolicy, Policy, foreign_parts, reseeded, restarts
from ett_gym.problem import System
from ett_gym.simulation import loop_columns, own_part, split_contention


@dataclasses.dataclass(frozen=True)
class Alone:
    """Marks a function or a policy of your own as one that was written for a single loop.

    On a contended link it then sees only its loop's own numbers, and bids 1 to transmit. Our own
    single-loop policies, and models of a single loop, need no such mark.

    Parameters
    ----------
    policy : object with ``predict``, or function
        A policy that takes one loop's observation, without the numbers about contention.
    """

    policy: Policy | Callable[[np.ndarray], object]

    def with_seed(self, seed: int) -> "Alone":
        """A copy whose policy is seeded with this, if it is a built-in stochastic one."""
        return Alone(reseeded(self.policy, seed))


def whole(share: np.ndarray, loops: int) -> np.ndarray:
    """The whole number behind ``behind``, ``clock`` or ``index``."""
    return (share * loops + 0.5).astype(np.int64)


def places_of(rows: np.ndarray, link: System) -> np.ndarray:
    """Which loop, counted from 0, each row is the observation of."""
    return whole(split_contention(rows)[1].index, len(link.loops))


class Seat(NamedTuple):
    policy: Policy
    has_context: bool
    places: list[int]
    """The equal loops that it plays."""

    def bids(
        self, rows: np.ndarray, state: Any, starts: np.ndarray, deterministic: bool
    ) -> tuple[np.ndarray, Any]:
        found, state = self.policy.predict(
            rows if self.has_context else np.ascontiguousarray(own_part(rows)),
            state=state,
            episode_start=starts,
            deterministic=deterministic,
        )
        found = np.asarray(found)
        if found.shape != (len(rows),) or found.dtype.kind not in "biu":
            raise ValueError(
                f"a policy must give a whole number as its bid for each of the {len(rows)} "
                f"rows; got shape {found.shape} of {found.dtype}"
            )
        return found, state


def _player(seat: Seat) -> object:
    """The user's own object in a seat, if it has one."""
    return [*foreign_parts(seat.policy), seat.policy][0]


class Team(OwnPolicy, built_in=True):
    """A policy of a contended link's joined observation, which gives each episode's bids."""

    def __init__(self, link: System, seats: list[Seat]) -> None:
        self._link, self._seats, ends = link, seats, loop_columns(link)
        self._columns = [
            np.concatenate([np.arange(ends[i], ends[i + 1]) for i in seat.places]) for seat in seats
        ]

    @property
    def members(self) -> list[Policy]:
        return [seat.policy for seat in self._seats]

    def with_seed(self, seed: int) -> "Team":
        """A copy in which each built-in stochastic policy has a generator of its own."""
        seeded = reseeded(self.members, seed)
        seats = [
            seat._replace(policy=policy) for seat, policy in zip(self._seats, seeded, strict=True)
        ]
        return Team(self._link, seats)

    def sharing_seats(self) -> list[tuple["Team", list[int]]]:
        """Each seat whose policy has another seat too, as a team by itself, with its places."""
        return [
            (Team(self._link, [seat]), seat.places)
            for seat in self._seats
            if sum(_player(other) is _player(seat) for other in self._seats) > 1
        ]

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, list[Any]]:
        count, loops, states = len(observation), len(self._link.loops), []
        bids, fresh = np.zeros((count, loops), np.int64), restarts(episode_start, count)
        for number, seat in enumerate(self._seats):
            is_everyone = len(seat.places) == loops
            shown = observation if is_everyone else observation[:, self._columns[number]]
            found, later = seat.bids(
                shown.reshape(count * len(seat.places), -1),
                None if state is None else state[number],
                fresh.repeat(len(seat.places)),
                deterministic,
            )
            bids[:, slice(None) if is_everyone else seat.places] = found.reshape(count, -1)
            states.append(later)
        return bids, states

    def bids(
        self, rows: np.ndarray, state: Any, episode_start: np.ndarray, deterministic: bool
    ) -> tuple[np.ndarray, dict[int, Any]]:
        """As :meth:`predict`, where each row is one loop's observation."""
        if len(self._seats) == 1:
            bids, later = self._seats[0].bids(
                rows, state and state[0], episode_start, deterministic
            )
            return bids, {0: later}
        bids, states, places = np.empty(len(rows), np.int64), {}, places_of(rows, self._link)
        for number, seat in enumerate(self._seats):
            is_seated = np.isin(places, seat.places)
            if is_seated.any():
                bids[is_seated], states[number] = seat.bids(
                    rows[is_seated],
                    state and state[number],
                    episode_start[is_seated],
                    deterministic,
                )
        return bids, states
