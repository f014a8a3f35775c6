"""Fitting prices over time to the objective: the value rule's, and a learner's calibration."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ett_gym import policies, presets
from ett_gym._support import EPISODES, Array
from ett_gym.problem import SharedLink, System, kinds_of
from ett_gym.scoring import Effort, Evaluation, Progress, checked_effort
from ett_gym.tuning._ascent import PriceAscent
from ett_gym.tuning._search import Search, meets_with_headroom, require_tunable

_ROUNDS, _AVERAGED, _TRIMS = 18, 6, 2
_T = TypeVar("_T")


def fit_prices(
    problem: System,
    effort: Effort,
    build: Callable[[list[Array]], _T],
    *,
    shaped: bool = True,
    progress: Progress | None = None,
) -> tuple[_T, Evaluation]:
    """What ``build`` makes of the fitted prices of each distinct loop, and its validation."""
    steps = effort.length(problem)
    ascents = [
        PriceAscent(max(min(loop.settling_time, steps) - loop.delay, 0), shaped)
        for loop in kinds_of(problem)
    ]

    def at(discount: float = 1.0) -> _T:
        return build([ascent.prices / discount for ascent in ascents])

    search = Search(
        problem, effort, at, (1e-9, 1e9) if shaped else (0.03, 30), progress=progress, work=6
    )
    if shaped and isinstance(problem, SharedLink):
        # Where slots are scarce, no common level mends the corner, and a search for one would end
        # with every slot used. So each level is first set by its settled stretch alone.
        for round_ in range(_ROUNDS + _TRIMS, 2 * _ROUNDS):
            probed = zip(ascents, search.probe(at(), round_), strict=True)
            if max([abs(ascent.relevel(used)) for ascent, used in probed]) < 0.05:
                break
    else:
        level = -np.log(search.rough_edge(8.0 if shaped else 1.0))
        for ascent in ascents:
            ascent.logs[-1] = level
    kept = []
    for round_ in range(_ROUNDS):
        for ascent, used in zip(ascents, search.probe(at(), round_), strict=True):
            ascent.update(used)
        kept.append([ascent.logs for ascent in ascents])
    for kind, ascent in enumerate(ascents):
        ascent.logs = np.mean([logs[kind] for logs in kept[-_AVERAGED:]], axis=0)
    for round_ in range(_ROUNDS, _ROUNDS + _TRIMS):
        for ascent, used in zip(ascents, search.probe(at(), round_, pilots=5), strict=True):
            ascent.trim(used)
    # The ascent aims at the envelope itself, so the edge lies a little inside its prices.
    discount = search.exact_edge(0.98, 0.012)
    if discount is None:  # The nearest miss.
        discount = min(search.results, key=lambda tried: search.results[tried].peak_ratio)
    return at(discount), search.results[discount]


def tune_value(
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> Any:
    """The value rule, with prices that put the second moment just under the envelope.

    Small simulations shape the prices over time. Then one factor on all of them is searched as
    :func:`tune_threshold` searches its level, with the same room for a fresh ``"met"``. For a
    shared link the result is a ``Priority`` by value, with prices for each distinct loop.

    Raises
    ------
    ValueError
        If no prices can be shown to meet the objective. The message says why.
    """
    system, effort = presets.resolve(problem), checked_effort(episodes, steps, seed)
    require_tunable(system, effort)

    def build(prices: list[Array]) -> Any:
        if isinstance(system, SharedLink):
            return policies.Priority(system, "value", prices=prices)
        return policies.ValueOfInformation(system, prices[0])

    policy, result = fit_prices(system, effort, build, progress=progress)
    if not meets_with_headroom(result):
        raise ValueError(
            f"no prices were shown to meet the objective with room to spare: {result.reason}"
        )
    return policy
