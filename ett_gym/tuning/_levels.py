"""Tuning the policies that have one setting."""

import functools

from ett_gym import policies, presets
from ett_gym._support import EPISODES
from ett_gym.problem import SharedLink
from ett_gym.scoring import Progress, checked_effort
from ett_gym.tuning._search import LEVELS, Search, meets_with_headroom, require_tunable


def tune_threshold(
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> policies.Threshold:
    """The threshold with the highest level, to about 1%, that meets the objective.

    The search draws its own random numbers, which ``evaluate`` never uses, and leaves room for
    an evaluation with the same number of episodes. More episodes narrow the band, and so allow
    a higher level. ``steps`` and ``progress`` are as for ``evaluate``.

    Raises
    ------
    ValueError
        If no level, not even 0, can be shown to meet the objective. The message says why.
    """
    problem, effort = presets.resolve_loop(problem), checked_effort(episodes, steps, seed)
    require_tunable(problem, effort)
    search = Search(problem, effort, policies.Threshold, LEVELS, progress=progress)
    if meets_with_headroom(search.check(silent := policies.Threshold(LEVELS[1]))):
        return silent
    if (level := search.exact_edge(search.rough_edge(0.7))) is None:
        search.require(policies.Threshold(0.0))
    return policies.Threshold(level or 0.0)


def tune_age(
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> policies.AgeOfInformation:
    """The age-of-information policy with the longest wait. See :func:`tune_threshold`."""
    problem, effort = presets.resolve_loop(problem), checked_effort(episodes, steps, seed)
    require_tunable(problem, effort)
    longest = effort.length(problem) + 1
    build = policies.AgeOfInformation
    search = Search(problem, effort, build, (1, longest), whole=True, progress=progress)
    if meets_with_headroom(search.check(silent := build(longest))):
        return silent
    if (age := search.exact_edge(search.rough_edge(5))) is None:
        search.require(build(1))
    return build(int(age or 1))


def tune_priority(
    link: SharedLink,
    episodes: int,
    steps: int | None,
    seed: int,
    *,
    by: str,
    progress: Progress | None = None,
) -> policies.Priority:
    """The priority by age or by error with the highest level. See :func:`tune_threshold`."""
    effort = checked_effort(episodes, steps, seed)
    require_tunable(link, effort)
    build, by_age = functools.partial(policies.Priority, link, by), by == "age"
    limits = (1, effort.length(link) + 1) if by_age else LEVELS
    search = Search(link, effort, build, limits, whole=by_age, progress=progress)
    if (level := search.exact_edge(search.rough_edge(5 if by_age else 0.7))) is None:
        search.require(build(0.0), "using every slot")
    return build(level or 0.0)
