"""Tuning a user's own family of triggers, of which nothing is known.

A scan over the range finds the cheapest stretch that meets the objective, and which way its edge
lies. From there on it is the search that tunes our own rules.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ett_gym import presets, scoring
from ett_gym._defaults import EPISODES
from ett_gym._objectives import COST, ENVELOPE
from ett_gym._support import checks, origins
from ett_gym.policies import PolicyLike, as_policy, marked_as_fitted
from ett_gym.problem import Task, any_loops_in, require_order, system_of
from ett_gym.scoring import Effort, Progress, Result
from ett_gym.tuning._cost_search import CostSearch
from ett_gym.tuning._search import Search, Trial
from ett_gym.tuning._set_search import search_for

_SCANNED, _ZOOMS, _COST_ZOOMS = 17, 5, 12
_CANDIDATES = 4
"""So many of the scan's cheapest stretches may be tried on all the episodes."""
_NEIGHBOURS = 6
"""So many settings on each side tell which way is the safe one."""
_FAR_MISS = 0.3
"""The log of a share of the slack that no more episodes will bring under 1."""


@dataclasses.dataclass(frozen=True)
class Tuning:
    """What :func:`tune` found. ``print`` gives it in words.

    Attributes
    ----------
    policy : Policy
        The family's member for ``setting``.
    setting : float or int
        The best value that was found.
    result : Evaluation or CostEvaluation
        Its scores on fresh episodes, as ``evaluate`` gives them with the same arguments.
    met : bool
        Whether it met the objective in tuning, with a margin. If not, it is the nearest miss. On
        a cost problem, whether its cost was shown to be finite.
    at_end : bool
        Whether ``setting`` is an end of the range, so that a wider one might do better.
    whole_numbers : bool
        Whether only whole numbers were tried, as both ends of the range were ints.
    """

    policy: PolicyLike
    setting: float
    result: Result
    met: bool
    at_end: bool
    whole_numbers: bool = False

    @property
    def summary(self) -> str:
        """The setting, and what to know about it."""
        text = f"The best setting is {self.setting:g}."
        if not self.met:
            aim = self.result.objective.aim
            text = f"No setting was shown to {aim}. The nearest miss is {self.setting:g}."
        if self.whole_numbers and (self.at_end or not self.met):
            text += (
                " Only whole numbers were tried, as both ends of the range are ints. To try those "
                "between, write the ends as floats, as in 0.0 and 3.0."
            )
            if self.at_end and self.setting > 0:
                text += " If the setting must be whole, a wider range may do better."
        elif self.at_end:
            text += " That is an end of the range, so a wider one may do better."
        return text

    def __str__(self) -> str:
        return f"{self.summary}\n{self.result}"


class _Blamed(ValueError):
    """Its text names the setting already."""


def member_of(family: Callable[[Any], PolicyLike], setting: object, task: Task) -> PolicyLike:
    """``family(setting)``, checked. Any error names the setting."""
    try:
        with origins.around(family):
            policy = family(setting)
    except Exception as error:
        raise _Blamed(f"the family raised {error!r} for the setting {setting!r}") from error
    try:
        as_policy(policy, system_of(task))
    except Exception as error:
        raise _Blamed(f"the family gave no policy for the setting {setting!r}: {error}") from error
    return policy


class _Range:
    """The settings from ``low`` to ``high``."""

    def __init__(self, low: Any, high: Any) -> None:
        self.is_whole = isinstance(low, numbers.Integral) and isinstance(high, numbers.Integral)
        self.low = checks.number("low", low)
        self.high = checks.number("high", high)
        if self.low > self.high:
            raise ValueError(f"low must not be above high; got {low} and {high}")

    def rounded(self, setting: float, step: float) -> float:
        """To the digits that tell settings apart that lie a thousandth of ``step`` from it."""
        if self.is_whole:
            return round(setting)
        short = round(float(setting), 3 - math.floor(math.log10(abs(step) or 1)))
        return min(max(short, self.low), self.high) if self.low < setting < self.high else setting

    def between(self, one: float, other: float, share: float) -> float:
        """By their ratio where they have one sign, as a scale is as likely to be 1 as 100."""
        if share in (0, 1):
            return other if share else one
        if one * other > 0:
            setting = one * (other / one) ** share
            return self.rounded(setting, min(abs(other - one), abs(setting)))
        return self.rounded(one + share * (other - one), other - one)

    def first_scan(self) -> list[float]:
        """Evenly spread, and also by ratio if the range spans many sizes."""
        points = np.linspace(self.low, self.high, _SCANNED)
        span = self.high - self.low
        found = {self.rounded(point, span / _SCANNED) for point in points.tolist()}
        for near, far in ((self.low, self.high), (self.high, self.low)):
            if near * far >= 0 and abs(far) > 20 * abs(near):
                sizes = np.geomspace(near or far * 1e-4, far, _SCANNED // 2).tolist()
                found |= {self.rounded(size, size) for size in sizes[:-1]}
        return sorted(found)


def _promising(trials: list[Trial]) -> list[int]:
    """The places of the cheapest that passes, and of the nearest misses that would be cheaper."""
    passing = [i for i, trial in enumerate(trials) if trial.passes]
    best = sorted(passing, key=lambda i: trials[i].sent)[:1]
    dips = [
        i
        for i, trial in enumerate(trials)
        if not trial.passes and all(trial.sent < trials[j].sent for j in best)
        if all(trial.miss <= other.miss for other in trials[max(i - 1, 0) : i + 2])
    ]
    return best + sorted(dips, key=lambda i: trials[i].miss)[:2]


def _scan(search: Search, settings: _Range) -> list[Trial]:
    """On the pilot's episodes, ever closer around the promising settings. In the settings'
    order."""
    trials = {setting: search.trial(setting) for setting in settings.first_scan()}
    for _ in range(_ZOOMS):
        known = sorted(trials)
        for place in _promising([trials[setting] for setting in known]):
            for neighbour in known[max(place - 1, 0) : place + 2]:
                one, other = trials[known[place]], trials[neighbour]
                is_alike = one.passes == other.passes and one.sent == other.sent
                middle = settings.between(known[place], neighbour, 0.5)
                if middle not in trials and not is_alike:
                    trials[middle] = search.trial(middle)
    return [trials[setting] for setting in sorted(trials)]


def _stretches(trials: list[Trial]) -> list[tuple[int, int]]:
    """For each run of settings that pass, the cheapest first: its cheapest place, and +1 or −1 for
    the way from there into the run. A pilot is noisy, so the nearest miss comes last too."""
    passes = np.array([False, *(trial.passes for trial in trials), False])
    found = []
    for first, end in np.flatnonzero(np.diff(passes)).reshape(-1, 2).tolist():
        found.append(min(range(first, end), key=lambda i: (trials[i].sent, trials[i].miss)))
    found = sorted(found, key=lambda i: trials[i].sent)[:_CANDIDATES]
    nearest = min(range(len(trials)), key=lambda i: trials[i].miss)
    if nearest not in found and trials[nearest].miss < _FAR_MISS:
        found.append(nearest)

    def doubt(side: list[Trial]) -> tuple[float, float]:
        """Of the settings on one side. Those that send more are likelier to be safe."""
        return (-float(np.mean([t.sent for t in side])), side[0].miss) if side else (0.0, 0.0)

    def inward(place: int) -> int:
        above = trials[place + 1 :]
        below = trials[:place][::-1]
        return 1 if doubt(above[:_NEIGHBOURS]) < doubt(below[:_NEIGHBOURS]) else -1

    return [(place, inward(place)) for place in found]


def _edge(
    search_over: Callable[..., Search], settings: _Range, safe: float, best: float, far: float
) -> tuple[float, float] | None:
    """On all the episodes: the last setting that is met on the way from ``safe`` through ``best``
    to ``far``, with what it sends. The search sees that way as positive numbers that rise."""
    places: tuple[float, float]
    if settings.is_whole:
        way = int(math.copysign(1, far - safe))
        places = (1, abs(far - safe) + 1)
        start = abs(best - safe) + 1

        def setting_at(place: float) -> float:
            return int(safe + way * (place - 1))
    else:
        places = (0.5, 1.0 if far == best else 1.1)
        start = 1.0

        def setting_at(place: float) -> float:
            if place <= 1:
                return settings.between(safe, best, 2 * place - 1)
            return settings.between(best, far, round(10 * place - 10, 9))

    search = search_over(setting_at, places, whole=settings.is_whole, stress_tests=True)
    place = search.exact_edge(start)
    if place is None:
        return None
    return setting_at(place), float(search.results[place].transmission_fraction)


def _best(
    task: Task,
    effort: Effort,
    build: Callable[[float], PolicyLike],
    settings: _Range,
    progress: Progress | None,
) -> tuple[float, bool]:
    """The cheapest setting that is met, or else the nearest miss, and whether it is met."""

    def search_over(setting_at: Callable[[float], float], *limits: Any, **options: Any) -> Search:
        return search_for(task, effort, lambda place: build(setting_at(place)), *limits, **options)

    scan = search_over(
        lambda setting: setting, (settings.low, settings.high), progress=progress, work=5
    )
    trials = _scan(scan, settings)
    found: list[tuple[float, float]] = []
    known = np.array([trial.setting for trial in trials])
    for place, inward in _stretches(trials):
        if any(sent <= trials[place].sent for _, sent in found):
            break
        # The full episodes may put the edge some way from where the pilot's did.
        best = known[place].item()
        unit = 1 if settings.is_whole else 0
        span = np.ptp(known)
        reach = max(min(abs(best) / 2 or span / _SCANNED, span / 4), 2 * unit)
        safe, far = (
            settings.rounded(float(np.clip(best + inward * step, known[0], known[-1])), reach)
            for step in (reach, -reach / 5 - unit)
        )
        edge = _edge(search_over, settings, safe, best, far)
        if edge:
            found.append(edge)
    if found:
        return min(found, key=lambda pair: pair[1])[0], True
    return min(trials, key=lambda trial: (trial.miss, trial.sent)).setting, False


def _cheapest(
    task: Task,
    effort: Effort,
    build: Callable[[float], PolicyLike],
    settings: _Range,
    progress: Progress | None,
) -> tuple[float, bool]:
    """The setting with the least total cost, and whether that cost is shown to be finite."""
    search = CostSearch(system_of(task), effort, build, progress)
    ranks = {setting: search.result(setting).rank for setting in settings.first_scan()}
    for _ in range(_COST_ZOOMS if settings.is_whole else _ZOOMS - 1):
        known = sorted(ranks)
        place = known.index(min(known, key=ranks.__getitem__))
        for neighbour in known[max(place - 1, 0) : place + 2]:
            middle = settings.between(known[place], neighbour, 0.5)
            ranks[middle] = search.result(middle).rank
    # The pilots have had no stress tests. If the best fail those, the next ones are tried.
    candidates = sorted(ranks, key=ranks.__getitem__)
    confirmed = {}
    for setting in candidates:
        confirmed[setting] = search.confirmed(setting)
        finite = [result for result in confirmed.values() if result.verdict == "bounded"]
        if len(finite) == _CANDIDATES or (len(confirmed) >= _CANDIDATES and ranks[setting][0]):
            break
    best = min(confirmed, key=lambda setting: confirmed[setting].rank)
    return best, confirmed[best].verdict == "bounded"


_BEST_SETTING = {ENVELOPE: _best, COST: _cheapest}


def tune(
    family: Callable[[Any], PolicyLike],
    problem: presets.ProblemLike,
    low: float,
    high: float,
    episodes: int | None = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Tuning:
    """Find the setting of your own trigger that sends least and meets the objective.

    On a cost problem it is the setting with the least total cost.

    It is tuned as our own rules are: on episodes that ``evaluate`` never draws, and with the same
    margin for the confidence band. A higher setting may make the trigger more eager or less, and
    its effect need not be monotone. An interval of good settings may be missed if it is much
    narrower than a sixteenth of the range. There is a warning if no setting is met, or if the best
    is an end of the range.

    Parameters
    ----------
    family : callable
        ``family(setting)`` is a policy, as for ``policies.Threshold``.
    problem : Problem, CostProblem, SharedLink, ContendedLink, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    low, high : float or int
        The range of the setting. If both are ints, so are all the settings.
    episodes : int
        How many episodes each simulation runs. The default is 20,000, or 4,000 for each problem of
        a set. More episodes narrow the confidence band.
    steps : int, optional
        The decisions in each episode. The default is ``analysis.run_length(problem)``.
    seed : int
        The seed of the simulated noise and losses, 0 by default.
    workers : int, optional
        The most processes to use. The default is one for each core. No result depends on it.
    progress : callable, optional
        Called as ``progress(done, total)`` while the work goes on.

    Returns
    -------
    Tuning

    See Also
    --------
    calibrate : Fits any policy to the envelope, without a setting of its own.
    frontier : Shows what each setting costs.

    Examples
    --------
    >>> from ett_gym import policies
    >>> tune(policies.Periodic, "scalar", 1, 10, episodes=200).setting
    3
    """
    require_order("tune(family, problem, low, high)", problem, family)
    task = presets.resolve(problem)
    settings = _Range(low, high)
    effort = scoring.checked_effort(episodes, steps, seed, task)
    checks.integer("episodes", effort.episodes, scoring.LEAST_EPISODES)
    is_one_policy = hasattr(family, "predict") and not isinstance(family, type)
    if is_one_policy or not callable(family):
        raise ValueError(f"family must make a policy from a setting; got {checks.shown(family)}")
    tried: list[object] = [low]

    def build(setting: float) -> PolicyLike:
        tried.append(setting)
        return member_of(family, setting, task)

    with scoring.on_every_core(workers):
        try:
            setting, met = _BEST_SETTING[task.objective](task, effort, build, settings, progress)
            policy = build(setting)
            result = scoring.evaluate(policy, task, *effort)
        except _Blamed:
            raise
        except Exception as error:
            raise ValueError(
                f"the policy for the setting {tried[-1]!r} failed: {error!r}"
            ) from error
    is_end = settings.low < settings.high and setting in (settings.low, settings.high)
    found = Tuning(
        marked_as_fitted(policy, any_loops_in(task)),
        setting,
        result,
        met,
        is_end,
        settings.is_whole,
    )
    if not met or is_end:
        warnings.warn(found.summary, stacklevel=2)
    return found
