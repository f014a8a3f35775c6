"""Tuning the policies that have one setting."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.ndimage

from ett_gym import policies, presets
from ett_gym._defaults import EPISODES
from ett_gym._objectives import COST, ENVELOPE, Objective
from ett_gym.problem import System, Task, loop_or_set, loops_in, system_of
from ett_gym.scoring import SELECTING, Effort, Progress, checked_effort, on_every_core, simulate
from ett_gym.tuning._cost_rules import cheapest_level, cheapest_wait
from ett_gym.tuning._search import LEVELS, Search, meets_with_headroom, require_tunable
from ett_gym.tuning._set_search import search_for

_P = TypeVar("_P")
_ALOHA_GRID = (0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.3), (0.15, 0.3, 0.45, 0.6, 0.8)
"""Levels and probabilities."""


def _laziest(
    task: Task,
    effort: Effort,
    build: Callable[[Any], _P],
    is_wait: bool,
    most_eager: str,
    progress: Progress | None,
) -> _P:
    """The member with the highest setting, a wait in steps or else a level, that is met.

    ``most_eager`` says what the lowest setting does, for the error if not even that is met.
    """
    require_tunable(task, effort)
    system = system_of(task)
    limits: tuple[float, float]
    if is_wait:
        limits = (1, effort.length(task) + 1)
        first_guess = 5.0
        most_eager_setting = 1
    else:
        limits, first_guess, most_eager_setting = LEVELS, 0.7, 0
    search = search_for(task, effort, build, limits, whole=is_wait, progress=progress)
    with on_every_core():
        silent = build(limits[1])
        if not system.is_link and meets_with_headroom(search.check(silent)):
            return policies.marked_as_fitted(silent, loops_in(task))
        guess = search.rough_edge(first_guess)
        if not is_wait:  # The pilots see the average loop, and a full trial the unluckiest.
            guess *= len(system.loops) ** -0.06
        setting = None if search.is_hopeless else search.exact_edge(guess)
        if setting is None:
            setting = most_eager_setting
            search.require(build(setting), most_eager)
    return policies.marked_as_fitted(build(setting), loops_in(task))


def _cheapest(
    task: Task,
    effort: Effort,
    build: Callable[[Any], _P],
    is_wait: bool,
    most_eager: str,
    progress: Progress | None,
) -> _P:
    """Likewise the member with the least total cost."""
    search = cheapest_wait if is_wait else cheapest_level
    return search(build, system_of(task), effort, progress)


_BEST_MEMBER: dict[Objective, Callable[..., Any]] = {ENVELOPE: _laziest, COST: _cheapest}


def _best_member(task: Task, effort: Effort, build: Callable[[Any], _P], *more: Any) -> _P:
    return _BEST_MEMBER[task.objective](task, effort, build, *more)


def tune_level(
    build: Callable[[float], _P], task: Task, effort: Effort, progress: Progress | None
) -> _P:
    """For a family that always transmits at the level 0, and less at each higher one."""
    return _best_member(task, effort, build, False, "always transmitting", progress)


def rough_level(build: Callable[[float], object], task: Task, effort: Effort) -> float:
    """About where that family just meets the objective, or a usual level if it has no such edge."""
    search = Search(task, effort, build, LEVELS)
    edge = search.rough_edge(0.7)
    return edge if 0 < len(search.passed) < len(search.pilots) or 0.01 < edge < 10 else 0.7


def tune_threshold(
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> policies.Threshold:
    """Find the highest threshold that meets the objective, to within about 1%.

    On a cost problem it is instead the threshold with the least total cost.

    The search draws its own random numbers, which ``evaluate`` never uses, and leaves a margin so
    that an evaluation with as many episodes very likely says ``"met"``. More episodes narrow the
    confidence band, and so allow a higher level. ``steps`` and ``progress`` are as for
    ``evaluate``.

    Parameters
    ----------
    problem : Problem, CostProblem, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    episodes : int
        How many episodes each simulation runs. The default is 20,000, or 4,000 for each problem of
        a set. More episodes narrow the confidence band.
    steps : int, optional
        The decisions in each episode. The default is ``analysis.run_length(problem)``.
    seed : int
        The seed of the simulated noise and losses, 0 by default.
    progress : callable, optional
        Called with the work done and its total.

    Returns
    -------
    Threshold

    Raises
    ------
    ValueError
        If no level, not even 0, can be shown to meet the objective. The message says why.
    """
    task = loop_or_set(problem)
    effort = checked_effort(episodes, steps, seed, task)
    return tune_level(policies.Threshold, task, effort, progress)


def tune_age(
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> policies.AgeOfInformation:
    """Find the longest wait for :class:`AgeOfInformation` that meets the objective, in the way of
    :func:`tune_threshold`.

    Parameters
    ----------
    problem : Problem, CostProblem, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    episodes : int
        How many episodes each simulation runs. The default is 20,000, or 4,000 for each problem of
        a set. More episodes narrow the confidence band.
    steps : int, optional
        The decisions in each episode. The default is ``analysis.run_length(problem)``.
    seed : int
        The seed of the simulated noise and losses, 0 by default.
    progress : callable, optional
        Called with the work done and its total.

    Returns
    -------
    AgeOfInformation
    """
    task = loop_or_set(problem)
    effort = checked_effort(episodes, steps, seed, task)
    return _best_member(
        task, effort, policies.AgeOfInformation, True, "always transmitting", progress
    )


def tune_priority(
    link: System,
    episodes: int,
    steps: int | None,
    seed: int,
    *,
    by: str,
    progress: Progress | None = None,
) -> policies.Priority:
    """The priority by age or by error with the best level. See :func:`tune_threshold`."""
    effort = checked_effort(episodes, steps, seed)
    build = functools.partial(policies.Priority, link, by)
    return _best_member(link, effort, build, by == "age", "using every slot", progress)


def tune_oldest(
    link: System, episodes: int, steps: int | None, seed: int, *, progress: Progress | None = None
) -> policies.Oldest:
    """The oldest-first protocol with the longest wait. See :func:`tune_threshold`."""
    effort = checked_effort(episodes, steps, seed)
    build = functools.partial(policies.Oldest, link)
    return _best_member(link, effort, build, True, "bidding in every turn", progress)


def tune_aloha(
    link: System, episodes: int, steps: int | None, seed: int, *, progress: Progress | None = None
) -> policies.Aloha:
    """The cheapest level and back-off that meet the objective, or else the nearest miss.

    A lower level means more collisions, so unlike other families this has no safe end. A grid is
    searched first, and then the level from the best point of that grid upwards.
    """
    effort = checked_effort(episodes, steps, seed)
    require_tunable(link, effort)
    small = effort._replace(episodes=min(effort.episodes, max(1200 // len(link.loops), 200)))

    def rank(setting: tuple[float, float]) -> tuple[bool, float]:
        result = simulate(policies.Aloha(link, *setting), link, small, SELECTING)
        # The peak of so few episodes is noisy, so a miss is judged by its highest stretch.
        ratios = np.mean([loop.second_moment / loop.envelope for loop in result.loops], axis=0)
        peak = float(scipy.ndimage.uniform_filter1d(ratios[1:], 25).max())
        return (True, peak) if peak > 0.95 else (False, result.transmission_fraction)

    ranks = {setting: rank(setting) for setting in itertools.product(*_ALOHA_GRID)}
    best = sorted(ranks, key=ranks.__getitem__)
    for level, probability in best[:3]:
        if not ranks[level, probability][0]:
            build = functools.partial(policies.Aloha, link, probability=probability)
            search = Search(link, effort, build, (level / 2, LEVELS[1]), progress=progress)
            edge = search.exact_edge(search.rough_edge(level))
            if edge is not None:
                return build(edge)
    return policies.Aloha(link, *best[0])
