"""The search on a set of problems. A few members decide it, so most trials run only those."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from ett_gym import scoring
from ett_gym._support import Array
from ett_gym.problem import ProblemSet, Task
from ett_gym.scoring import Effort, Evaluation
from ett_gym.tuning._phases import by_phase, worst_of
from ett_gym.tuning._search import Search, meets_with_headroom, undelayed
from ett_gym.tuning._sizes import USUAL, Sizes

_WATCHED = 4
"""So many members run in the probes that do not run them all."""
_TIGHTEST = 2
"""So many at a time are chosen for the trials that close in on an edge."""
_CONFIRMATIONS = 4


class SetSearch(Search):
    """Every result that it returns or keeps is one on all the members."""

    def __init__(self, problems: ProblemSet, *arguments: Any, **options: Any) -> None:
        super().__init__(problems, *arguments, **options)
        self._set = problems
        self._all = list(range(len(problems.members)))
        self._watched, self._peaks = self._all, np.zeros(len(self._all))

    def _only(self, members: Iterable[int]) -> None:
        chosen = [self._set.members[number] for number in members]
        self._problem = self._set if len(chosen) == len(self._all) else ProblemSet(chosen)

    def _run(self, policy: Any, episodes: int, *stream: int, steers: bool = False) -> Evaluation:
        is_on_all = self._problem is self._set
        if is_on_all and not stream:  # It is kept, and may be shown as the nearest miss.
            steers = False
        result = super()._run(policy, episodes, *stream, steers=steers)
        if is_on_all:
            self._note_peaks(result)
        return result

    def _note_peaks(self, result: Evaluation) -> None:
        self._peaks = np.array([used.max() for used in self._used(result)])
        if result.episodes == self._effort.episodes:
            # A member can also fail by a stress test or a heavy tail, while its curve looks well.
            self._peaks += [member.verdict != "met" for member in result.members]

    def _tightest(self, apart_from: Collection[int] = ()) -> list[int]:
        order = np.argsort(-self._peaks).tolist()
        return sorted([member for member in order if member not in apart_from][:_TIGHTEST])

    def _probes_all(self, number: int, pilots: int) -> bool:
        """Whether this probe runs all the members, and so chooses those to watch."""
        return number % 4 == 0 or pilots > 1

    def probe(self, policy: Any, number: int, pilots: int = 1) -> list[Array]:
        """One curve, with the worst member's share at each step of the set's clock."""
        members = self._all if self._probes_all(number, pilots) else self._watched
        self._only(members)
        result = self._probed(policy, number, pilots)
        each = zip(members, self._used(result), strict=True)
        rows = by_phase(self._set, {i: undelayed(self._set.members[i], part) for i, part in each})
        self._only(self._all)
        if members is self._all:
            self._watched = sorted(_covering(rows))
        return [worst_of(rows, self._set.clock.settling_time)]

    def _edge_of(
        self, members: Iterable[int], start: float, tolerance: float
    ) -> tuple[float, Evaluation]:
        """Their edge or else their nearest miss, and their scores there."""
        on_all, self.results = self.results, {}
        self._only(members)
        edge = super().exact_edge(start, tolerance)
        self._only(self._all)
        tried, self.results = self.results, on_all
        setting = edge or min(tried, key=lambda each: tried[each].peak_ratio)
        return setting, tried[setting]

    def exact_edge(self, start: float, tolerance: float = 0.01) -> float | None:
        """The edge of the tightest members, confirmed on all. Any that fail there join them."""
        watched: set[int] = set()
        for _ in range(_CONFIRMATIONS):
            watched.update(self._tightest(apart_from=watched))
            if 2 * len(watched) > len(self._all):
                break
            start, theirs = self._edge_of(sorted(watched), start, tolerance)
            if self.trial(start, self._effort.episodes).passes:
                return start
            if not meets_with_headroom(theirs):
                return None
        return super().exact_edge(start, tolerance)


class BriefSetSearch(SetSearch):
    """For our own rules, which answer smoothly to their setting and need no stress tests."""

    @property
    def _is_small(self) -> bool:
        return len(self._all) < 2 * _TIGHTEST

    def _probes_all(self, number: int, pilots: int) -> bool:
        rounds = self._sizes.rounds
        return number in (0, rounds // 2 + 1, rounds)  # The last is the first trim.

    def rough_edge(self, start: float) -> float:
        """That of the members that are tightest at the start."""
        if self._is_small:
            return super().rough_edge(start)
        self.trial(self._rounded(start))
        on_all, self.pilots = self.pilots, {}
        self._only(self._tightest())
        edge = super().rough_edge(start)
        self._only(self._all)
        self.pilots = on_all
        if self.passed and edge < math.sqrt(self._limits[1]):
            return edge
        self.passed = []  # There may be no edge. The caller will ask why, and of all the members.
        return super().rough_edge(start)

    def _on_all(self, setting: float, known: dict[int, Evaluation]) -> Evaluation:
        """The ``known`` members are not simulated again."""
        others = [member for member in self._all if member not in known]
        self._only(others)
        found = self._run(self._build(setting), self._effort.episodes)
        self._only(self._all)
        parts = known | dict(zip(others, found.members, strict=True))
        members = [dataclasses.replace(parts[i], label=self._set.labels[i]) for i in self._all]
        self.results[setting] = result = scoring.of_a_set(members, [])
        self._note_peaks(result)
        return result

    def exact_edge(self, start: float, tolerance: float = 0.01) -> float | None:
        """If other members fail at the edge of the tightest, it is theirs that is found next."""
        for _ in range(0 if self._is_small else _CONFIRMATIONS):
            tightest = self._tightest()
            start, theirs = self._edge_of(tightest, start, tolerance)
            result = self._on_all(start, dict(zip(tightest, theirs.members, strict=True)))
            if meets_with_headroom(result):
                return start
            if not meets_with_headroom(theirs):
                return None
            miss = max(self._miss(result), 0.0)
            start = self._rounded(start * math.exp(-min(miss + tolerance / 2, 0.7)))
        return Search.exact_edge(self, start, tolerance)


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
    sizes: Sizes = USUAL,
    **options: Any,
) -> Search:
    if not isinstance(task, ProblemSet):
        return Search(task, effort, build, limits, sizes=sizes, **options)
    kind = BriefSetSearch if sizes.is_brief else SetSearch
    return kind(task, effort, build, limits, sizes=sizes, **options)
