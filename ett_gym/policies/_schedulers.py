"""Policies for a shared link."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._support import checks
from ett_gym.moments import Schedule, shortest_round, turns
from ett_gym.policies._base import (
    Decision,
    PolicyState,
    advanced_clock,
    link_rows,
    restarts,
    serve,
    squared_norms,
)
from ett_gym.policies._link_rule import ByScore, LinkRule
from ett_gym.policies._team import places_of
from ett_gym.problem import SharedLink, System
from ett_gym.simulation import columns_by_loop, split_observation


class Scheduler(LinkRule):
    def __init__(self, link: presets.ProblemLike) -> None:
        found = presets.resolve_system(link)
        self._link = found if found.is_link else SharedLink(found.loops)
        self.contends = found.decisions.contends


class RoundRobin(Scheduler, built_in=True):
    """Serve the loops in turn, ``slots`` at a time, whether or not their packets arrive.

    The clock travels in ``state``, so pass on the ``state`` that each ``predict`` returns.

    Parameters
    ----------
    link : SharedLink, ContendedLink, preset name or path
        On a contended link each row is one loop's, which bids 1 in its turn.
    period : int, optional
        The steps in one round. The default is the fewest possible; more leave the link idle.
    """

    def __init__(self, link: presets.ProblemLike, period: int | None = None) -> None:
        super().__init__(link)
        least = shortest_round(self._link)
        self._period = least if period is None else checks.integer("period", period, least)

    def suits(self, system: System) -> bool:
        """Whether it can run on this system. It bids only 1, so any number of priorities will
        do."""
        if self.contends and system.decisions.contends:
            system = system.replace(priorities=self._link.decisions.choices - 1)
        return super().suits(system)

    @property
    def period(self) -> int:
        """The steps in one round."""
        return self._period

    @property
    def schedules(self) -> tuple[Schedule, ...]:
        """Each loop's fixed schedule, from which the second moments are computed exactly."""
        return turns(self._link, self._period)

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        if self.contends:
            rows = link_rows(observation, self._link)
            k = advanced_clock(state, episode_start, len(rows))
            phases = np.array([schedule.phase for schedule in self.schedules])
            row_phases = phases[places_of(rows, self._link)]
            return k % self._period == row_phases, (k,)
        k = advanced_clock(state, episode_start, len(link_rows(observation, self._link)))
        due = k[:, None] % self._period == [schedule.phase for schedule in self.schedules]
        return serve(due.astype(np.float64), due, self._link.slots), (k,)

    def __repr__(self) -> str:
        return f"RoundRobin(period={self._period})"


class Priority(Scheduler, ByScore, built_in=True):
    """Serve the loops with the highest scores, if those reach ``level``.

    Parameters
    ----------
    link : SharedLink, preset name or path
        The loops, and the link that they share.
    by : {"age", "error", "value"}
        The score: the steps since the loop's last reception, its ‖e‖/√env, or what a silence
        would cost it by :class:`ValueOfInformation`. Pass on the ``state`` that ``predict``
        returns.
    level : float
        The least score for which a loop is served.
    prices : list, optional
        For ``"value"``: the prices of each distinct loop, in the order of ``link.distinct_loops``.
        They are 1 by default.
    send_probs : list, optional
        For ``"value"``: the ``send_prob`` of each distinct loop, in the same order.
    """

    def __init__(
        self,
        link: presets.ProblemLike,
        by: str = "value",
        level: float = 1.0,
        *,
        prices: Sequence[ArrayLike] | None = None,
        send_probs: Sequence[float | None] | None = None,
    ) -> None:
        super().__init__(link)
        if self.contends:
            raise ValueError(
                "Priority is a central scheduler, and a ContendedLink has none. Use Token"
            )
        self._score_by(checks.choice("score", by, ("age", "error", "value")), prices, send_probs)
        self.level = checks.non_negative("level", level)
        self._columns = columns_by_loop(self._link)

    @property
    def _reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return {"age": ("age",), "error": (), "value": ("state",)}[self._by]

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        batch, beliefs = link_rows(observation, self._link), []
        scores = np.empty((len(batch), len(self._link.loops)))
        fresh = restarts(episode_start, len(batch))
        all_equal = len(self._columns) == 1
        for number, places in enumerate(self._link.distinct_loops.values()):
            rows = batch[:, self._columns[number]].reshape(len(batch) * len(places), -1)
            seen = split_observation(rows)
            if self._by == "age":
                found = np.rint(1 / seen.inverse_age)
            elif self._by == "error":
                found = np.sqrt(squared_norms(seen.error))
            else:
                previous = None if state is None else state[number]
                found, belief = self._rules[number].values(
                    rows, previous, fresh.repeat(len(places))
                )
                beliefs.append(belief)
            scores[:, slice(None) if all_equal else places] = found.reshape(len(batch), -1)
        actions = serve(scores, scores >= self.level, self._link.slots)
        return actions, tuple(beliefs) or state

    def __repr__(self) -> str:
        return f"Priority(by={self._by!r}, level={self.level:g})"
