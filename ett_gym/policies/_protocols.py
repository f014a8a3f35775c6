"""Policies for loops that contend. Each row of an observation is one loop's, and gets one bid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._support import Array, checks
from ett_gym.policies._base import (
    Decision,
    PolicyState,
    Seeded,
    link_rows,
    restarts,
    squared_norms,
)
from ett_gym.policies._link_rule import ByScore, LinkRule
from ett_gym.policies._team import places_of, whole
from ett_gym.problem import ContendedLink
from ett_gym.simulation import Context, Observation, own_part, split_contention


def _error_norms(seen: Observation) -> np.ndarray:
    return np.sqrt(squared_norms(seen.error))


class _Protocol(LinkRule):
    contends = True
    _link: ContendedLink

    def __init__(self, link: presets.ProblemLike, level: float) -> None:
        found = presets.resolve_system(link)
        if not isinstance(found, ContendedLink):
            raise ValueError(f"{type(self).__name__} needs a ContendedLink, such as 'contention'")
        self._link, self.level = found, checks.non_negative("level", level)

    def _split(self, observation: ArrayLike) -> tuple[Observation, Context]:
        return split_contention(link_rows(observation, self._link))


class Token(_Protocol, ByScore, built_in=True):
    """A token-passing protocol: the loops take turns, so their packets never collide.

    A loop that does not need to send passes its turn on. Let L be the link's number of priorities.
    The turn starts at loop 0, goes to the next loop after a delivery, moves on by L after a step
    with no bid, and otherwise stays. A loop that is r < L places after it bids L − r if its score
    reaches ``level``. Every loop works the turn out from its own observation.

    Parameters
    ----------
    link : ContendedLink, preset name or path
        The loops, and the link that they share.
    level : float
        The least score for which a loop uses its turn.
    by : {"error", "value"}, optional
        The score, as for :class:`Priority`. It is the value if there are ``prices``, and otherwise
        ‖e‖/√env. With the value, pass on the ``state`` that ``predict`` returns.
    prices, send_probs : list, optional
        As for :class:`Priority`.
    """

    def __init__(
        self,
        link: presets.ProblemLike,
        level: float = 1.0,
        by: str | None = None,
        *,
        prices: Sequence[ArrayLike] | None = None,
        send_probs: Sequence[float | None] | None = None,
    ) -> None:
        super().__init__(link, level)
        implied = "error" if prices is None and send_probs is None else "value"
        self._score_by(
            checks.choice("score", by or implied, ("error", "value")), prices, send_probs
        )
        self._rule_of_loop = np.array(
            [list(self._link.distinct_loops).index(loop) for loop in self._link.loops]
        )

    def _values(
        self, rows: np.ndarray, state: Any, episode_start: Any
    ) -> tuple[Array, dict[int, Any]]:
        loop_part, fresh = own_part(rows), restarts(episode_start, len(rows))
        groups: dict[int, Any] = {0: slice(None)}
        if len(self._rules) > 1:
            numbers = self._rule_of_loop[places_of(rows, self._link)]
            groups = {int(number): numbers == number for number in np.unique(numbers)}
        values, beliefs = np.empty(len(rows)), {}
        for number, at in groups.items():
            previous = None if state is None else state[number]
            values[at], beliefs[number] = self._rules[number].values(
                loop_part[at], previous, fresh[at]
            )
        return values, beliefs

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        rows = link_rows(observation, self._link)
        seen, context = split_contention(rows)
        scores, state = (
            self._values(rows, state, episode_start) if self._rules else (_error_norms(seen), state)
        )
        # Few loops want to send at any step, so the turn is worked out only for those.
        loops, most = len(self._rule_of_loop), self._link.priorities
        bids, eager = np.zeros(len(rows), np.int64), np.flatnonzero(scores >= self.level)
        passed = np.rint(1 / context.quiet[eager]).astype(np.int64) - 1
        place = (whole(context.behind[eager], loops) - most * passed) % loops
        bids[eager] = np.maximum(most - place, 0)
        return bids, state

    def __repr__(self) -> str:
        return f"Token({self.level:g}, by={self._by!r})"


class Oldest(_Protocol, built_in=True):
    """The loop that has waited longest bids, once its last reception is ``level`` steps old.

    Deliveries then go to the loops in order, so every loop knows which one that is.

    Parameters
    ----------
    link : ContendedLink, preset name or path
        The loops, and the link that they share.
    level : float
        The wait, in steps.
    """

    def __init__(self, link: presets.ProblemLike, level: float = 1) -> None:
        super().__init__(link, level)

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        seen, context = self._split(observation)
        bids = (context.behind == 0) & (np.rint(1 / seen.inverse_age) >= self.level)
        return bids, state

    def __repr__(self) -> str:
        return f"Oldest({self.level:g})"


class Aloha(Seeded, _Protocol, built_in=True):
    """Random access (slotted ALOHA) for loops that contend: a threshold with random back-off.

    A loop with ‖e‖ ≥ ``level``·√env bids, with ``probability`` and at a random priority.
    ``evaluate`` scores a copy, which it seeds from its own seed.

    Parameters
    ----------
    link : ContendedLink, preset name or path
        The loops, and the link that they share.
    level : float
        The threshold on ‖e‖/√env.
    probability : float
        The probability of a bid, once the error is above the threshold.
    seed : int, optional
        The seed of its random generator. By default that is seeded by the system.
    """

    def __init__(
        self, link: presets.ProblemLike, level: float, probability: float, seed: int | None = None
    ) -> None:
        super().__init__(link, level)
        self.probability = checks.probability("probability", probability)
        self._seed_with(seed)

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        sizes = _error_norms(self._split(observation)[0])
        bids = (sizes >= self.level) & (self._rng.random(len(sizes)) < self.probability)
        priorities = self._rng.integers(1, self._link.priorities + 1, len(bids))
        return bids * priorities, state

    def __repr__(self) -> str:
        return f"Aloha({self.level:g}, {self.probability:g})"
