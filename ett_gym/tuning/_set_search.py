"""The search on a set of problems. A few members decide it, so most trials run only those."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ett_gym import scoring
from ett_gym._support import Array
from ett_gym.problem import ProblemSet, Task
from ett_gym.scoring import Effort, Evaluation
from ett_gym.tuning._phases import by_phase, worst_of
from ett_gym.tuning._search import Search, undelayed

_WATCHED = 4
"""So many members run in the trials that do not run them all."""
_ALL_EVERY = 4
"""Of the probes, every so many run all the members, and choose those to watch."""
_CONFIRMATIONS = 4


class SetSearch(Search):
    """Every result that it returns or keeps is one on all the members."""

    def __init__(self, problems: ProblemSet, *arguments: Any, **options: Any) -> None:
        super().__init__(problems, *arguments, **options)
        self._set, self._all = problems, list(range(len(problems.members)))
        self._watched, self._peaks = self._all, np.zeros(len(self._all))

    def _only(self, members: Iterable[int]) -> None:
        chosen = [self._set.members[number] for number in members]
        self._problem = self._set if len(chosen) == len(self._all) else ProblemSet(chosen)

    def _run(self, policy: Any, episodes: int, *stream: int) -> Evaluation:
        result = super()._run(policy, episodes, *stream)
        if self._problem is self._set:
            each = zip(self._used(result), result.members, strict=True)
            # A member can also fail by a stress test or a heavy tail, while its curve looks well.
            is_full = episodes == self._effort.episodes
            self._peaks = np.array([u.max() + (is_full and r.verdict != "met") for u, r in each])
        return result

    def probe(self, policy: Any, number: int, pilots: int = 1) -> list[Array]:
        """One curve, with the worst member's share at each step of the set's clock."""
        members = self._all if number % _ALL_EVERY == 0 or pilots > 1 else self._watched
        self._only(members)
        with scoring.keeping_draws(None):
            result = self._run(policy, min(pilots * self._pilot, self._effort.episodes), number)
        each = zip(members, self._used(result), strict=True)
        rows = by_phase(self._set, {i: undelayed(self._set.members[i], part) for i, part in each})
        self._only(self._all)
        if members is self._all:
            self._watched = sorted(_covering(rows))
        return [worst_of(rows, self._set.clock.settling_time)]

    def exact_edge(self, start: float, tolerance: float = 0.01) -> float | None:
        """The edge of the tightest members, confirmed on all. Any that fail there join them."""
        watched: set[int] = set()
        for _ in range(_CONFIRMATIONS):
            tightest = [i for i in np.argsort(-self._peaks).tolist() if i not in watched]
            watched.update(tightest[: _WATCHED // 2])
            if 2 * len(watched) > len(self._all):
                break
            kept, self.results = self.results, {}
            self._only(sorted(watched))
            edge, results = super().exact_edge(start, tolerance), self.results
            self._only(self._all)
            self.results, start = (
                kept,
                edge or min(results, key=lambda tried: results[tried].peak_ratio),
            )
            if self.trial(start, self._effort.episodes).passes:
                return start
            if edge is None:
                return None
        return super().exact_edge(start, tolerance)


def _covering(rows: Array) -> list[int]:
    """A few rows whose highest values come as close as may be to those of all the rows."""
    chosen: list[int] = []
    rows, reached = np.clip(rows, 0.0, 2.0), np.zeros(rows.shape[1])
    while len(chosen) < min(_WATCHED, len(rows)):
        gains = np.maximum(rows - reached, 0.0).sum(axis=1)
        gains[chosen] = -1.0
        chosen.append(int(gains.argmax()))
        reached = np.maximum(reached, rows[chosen[-1]])
    return chosen


def search_for(
    task: Task,
    effort: Effort,
    build: Callable[[Any], Any],
    limits: tuple[float, float],
    **options: Any,
) -> Search:
    if isinstance(task, ProblemSet):
        return SetSearch(task, effort, build, limits, **options)
    return Search(task, effort, build, limits, **options)
