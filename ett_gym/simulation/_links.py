"""How a batch of episodes meets its link. Each step has one uniform draw for each episode.

The compiled transition runs a link of two states, the better one first. Any other link is run here,
and goes in as the draws of a fair link: ones that deliver, and ones that do not.
"""

from collections.abc import Sequence

import numpy as np

from ett_gym._support import Array
from ett_gym.channels import Chain, Channel

_DELIVERS, _LOSES = 0.0, 0.75
_FAIR = 1.0, 1.0, 0.5, 0.5


class Link:
    """One that the transition runs itself. The subclasses run the other kinds."""

    is_compiled = True

    def __init__(self, chain: Chain) -> None:
        transition, success, stationary = chain
        self.constants = transition[0, 0], transition[-1, 0], success[0], success[-1]
        """The chance of the good state after each state, and of success in each."""
        self.first_good_chance = stationary[0]
        self._forced: tuple[Array, Array] | None = None

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Where the link is in each new episode. The simulator keeps these places."""
        return np.zeros(count, np.int64)

    def force(
        self, places: np.ndarray, good: Array, loses: np.ndarray, held_at: np.ndarray
    ) -> Array:
        """At the next step, lose the packet in the episodes of ``loses``. Where ``held_at`` is
        i > 0, be in a state no better than the i-th after the best, or move towards one.

        Returns each episode's chance that it would have done so anyway.
        """
        good_success, bad_success = self.constants[2:]
        low = good * np.maximum(good_success * loses, held_at)
        high = 1.0 - (1.0 - good) * (bad_success * loses)
        self._forced = low, np.maximum(high - low, 0.0)  # The draws that are left.
        return self._forced[1]

    def delivers(self, good_chance: Array, luck: Array) -> np.ndarray:
        """What the transition makes of settled draws. It moves ``good_chance`` on, too."""
        stay_good, turn_good, good_success, bad_success = self.constants
        found = (luck < good_chance * good_success) | (luck >= 1 - (1 - good_chance) * bad_success)
        good_chance[:] = np.where(luck < good_chance, stay_good, turn_good)
        return found

    def settle(self, places: np.ndarray, luck: Array) -> np.ndarray:
        """Turn the step's draws into those that the transition takes. Returns the new places."""
        if self._forced is not None:
            (low, width), self._forced = self._forced, None
            luck[:] = low + width * luck
        return places


class ReplayedLink(Link):
    """A trace, where a place is that of the last outcome. It cannot be forced."""

    is_compiled = False

    def __init__(self, outcomes: np.ndarray) -> None:
        self.constants, self.first_good_chance = _FAIR, 1.0
        self._draws = np.where(outcomes, _DELIVERS, _LOSES)

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.integers(len(self._draws), size=count)

    def settle(self, places: np.ndarray, luck: Array) -> np.ndarray:
        places = (places + 1) % len(self._draws)
        self._draws.take(places, out=luck)
        return places


class ChainLink(Link):
    """Any Markov chain. A place is its last state, or −1 before the first step.

    The draw picks one of 2S events: each state with a delivery, and then with a loss. As in the
    transition, the last state has those two the other way round.
    """

    is_compiled = False

    def __init__(self, chain: Chain) -> None:
        self.constants, self.first_good_chance = _FAIR, 1.0
        transition, success, stationary = chain
        self._delivers = np.array([True, False] * (len(success) - 1) + [False, True])
        within = np.where(self._delivers, success.repeat(2), 1 - success.repeat(2))
        self._chances = np.vstack([transition, stationary]).repeat(2, axis=1) * within
        self._left: Array | None = None
        # For each level of `held_at`, the fewest moves from each state to one at least that bad.
        is_bad = success <= np.sort(success)[::-1, None]
        self._distances = np.zeros(is_bad.shape)
        for _ in success:
            self._distances += ~is_bad
            is_bad |= is_bad @ (transition.T > 0)

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.full(count, -1)

    def force(
        self, places: np.ndarray, good: Array, loses: np.ndarray, held_at: np.ndarray
    ) -> Array:
        chances = self._chances[places] * ~np.outer(loses, self._delivers)
        distances = np.where(chances > 0, self._distances[held_at].repeat(2, axis=1), np.inf)
        chances *= distances == distances.min(axis=1, keepdims=True)
        total = chances.sum(axis=1, keepdims=True)
        self._left = np.divide(chances, total, out=self._chances[places], where=total > 0)
        return np.where(loses | (held_at > 0), total[:, 0], 1.0)

    def settle(self, places: np.ndarray, luck: Array) -> np.ndarray:
        if self._left is None:
            limits = self._chances.cumsum(axis=1)[places]
        else:
            limits, self._left = self._left.cumsum(axis=1), None
        events = _drawn_events(limits, luck)
        luck[:] = np.where(self._delivers[events], _DELIVERS, _LOSES)
        return events // 2


def _drawn_events(limits: Array, luck: Array) -> np.ndarray:
    """``limits`` has the running sums of the events' chances, in a row for each episode."""
    return (limits <= luck[:, None] * limits[:, -1:]).sum(axis=1)


class MemberLinks:
    """The links of a set's members that the transition cannot run, in tables for all at once."""

    def __init__(self, links: Sequence[Link]) -> None:
        self._is_trace = np.array([isinstance(link, ReplayedLink) for link in links])
        self._is_chain = np.array([isinstance(link, ChainLink) for link in links])
        self.are_compiled = not (self._is_trace | self._is_chain).any()

        # The distinct traces lie end to end.
        traces: dict[Link, Array] = {
            link: link._draws for link in links if isinstance(link, ReplayedLink)
        }
        self._draws = np.concatenate([np.zeros(0), *traces.values()])
        firsts = dict(zip(traces, np.cumsum([0, *map(len, traces.values())]), strict=False))
        self._firsts = np.array([firsts.get(link, 0) for link in links])
        self._lengths = np.array([len(traces.get(link, ())) for link in links])

        # A smaller chain is padded with events that have no chance. Its start stays the last row.
        chains = {place: link for place, link in enumerate(links) if isinstance(link, ChainLink)}
        states = max((len(link._chances) - 1 for link in chains.values()), default=0)
        chances = np.zeros((len(links), states + 1, 2 * states))
        self._delivers = np.zeros((len(links), 2 * states), np.bool_)
        for place, link in chains.items():
            events = len(link._delivers)
            chances[place, [*range(events // 2), -1], :events] = link._chances
            self._delivers[place, :events] = link._delivers
        self._limits = chances.cumsum(axis=2)

    def start(self, rng: np.random.Generator, members: np.ndarray) -> np.ndarray:
        """As ``Link.start``, for episodes of these members."""
        places = np.where(self._is_chain[members], -1, 0)
        replays = self._is_trace[members]
        if replays.any():
            places[replays] = rng.integers(self._lengths[members[replays]])
        return places

    def settle(self, members: np.ndarray, places: np.ndarray, luck: Array) -> None:
        """As ``Link.settle``, but it changes ``places`` too."""
        at = np.flatnonzero(self._is_trace[members])
        if len(at):
            places[at] = (places[at] + 1) % self._lengths[members[at]]
            luck[at] = self._draws[self._firsts[members[at]] + places[at]]
        at = np.flatnonzero(self._is_chain[members])
        if len(at):
            events = _drawn_events(self._limits[members[at], places[at]], luck[at])
            luck[at] = np.where(self._delivers[members[at], events], _DELIVERS, _LOSES)
            places[at] = events // 2


def link_for(channel: Channel) -> Link:
    trace = channel.recording
    if trace:
        return ReplayedLink(trace.outcomes)
    chain = channel.chain()
    success = chain.success
    is_usual = len(success) <= 2 and success[0] >= success[-1]
    return Link(chain) if is_usual else ChainLink(chain)
