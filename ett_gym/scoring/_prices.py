"""Fitting the value rule's prices to the objective."""

import numpy as np

from ett_gym import policies, presets
from ett_gym._support import EPISODES
from ett_gym.scoring._ascent import PriceAscent
from ett_gym.scoring._evaluate import Progress, checked_effort
from ett_gym.scoring._search import Search, require_tunable

_ROUNDS, _AVERAGED, _TRIMS = 18, 6, 2


def tune_value(
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> policies.ValueOfInformation:
    """The value rule, with prices that put the second moment just under the envelope.

    Small simulations shape the prices over time. Then one factor on all of them is searched as
    :func:`tune_threshold` searches its level, with the same room for a fresh ``"met"``.

    Raises
    ------
    ValueError
        If no prices can be shown to meet the objective. The message says why.
    """
    problem, effort = presets.resolve(problem), checked_effort(episodes, steps, seed)
    require_tunable(problem, effort)
    ascent = PriceAscent(max(min(problem.settling_time, effort.length(problem)) - problem.delay, 0))

    def build(discount: float = 1.0) -> policies.ValueOfInformation:
        return policies.ValueOfInformation(problem, ascent.prices / discount)

    search = Search(problem, effort, build, (1e-9, 1e9), progress=progress, work=6)
    ascent.logs[-1] = -np.log(search.rough_edge(8.0))
    kept = []
    for round_ in range(_ROUNDS):
        ascent.update(search.probe(build(), round_))
        kept.append(ascent.logs)
    ascent.logs = np.mean(kept[-_AVERAGED:], axis=0)
    for round_ in range(_ROUNDS, _ROUNDS + _TRIMS):
        ascent.trim(search.probe(build(), round_, pilots=5))
    if (discount := search.exact_edge(1.0)) is None:
        raise ValueError("no prices were shown to meet the objective with room to spare")
    return build(discount)
