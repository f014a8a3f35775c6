"""Prices under which the reward stands for the objective."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ett_gym import presets
from ett_gym._defaults import EPISODES
from ett_gym._files import files
from ett_gym._support import Array
from ett_gym._workers import parallel
from ett_gym.problem import Problem, ProblemSet, Task, basic_envelope, require_envelope
from ett_gym.scoring import SELECTING, Effort, Progress, checked_effort, on_every_core, simulate
from ett_gym.simulation import require_one_price_list, shipped_prices
from ett_gym.tuning._prices import ValueRule, fit_value_rule
from ett_gym.tuning._search import require_tunable

_LEAST_PRICE = 0.3
"""No price is under this share of the settled one. Where the value rule has slack its own prices
are near zero, and a learner would let the state run far past the envelope there."""
_NUDGE = 0.85
"""The trade-off's slope is measured between the prices times this and the prices over this."""

KnownPrices: TypeAlias = dict[tuple[Problem | ProblemSet, Effort], Array | list[Array] | str]
"""What has been fitted, or else why it could not be."""
_KNOWN: KnownPrices = {}
_MOST_KNOWN = 64


def _of_true_state(loop: Problem, prices: Array) -> Array:
    """The value rule's prices as prices on ‖x_k‖²/env_k.

    Its p_j is on the sensor's prediction of x_{j+d}, as a share of env_{j+d} − F. No policy
    affects the first d steps, which get the first price too.
    """
    times = np.arange(1, len(prices) + 1)
    rescaled = prices * loop.envelope(times + loop.delay) / basic_envelope(loop, times)
    return np.pad(rescaled, (loop.delay, 0), "edge")


def _packets_per_unit(rule: ValueRule, prices: Array, loop: Problem, effort: Effort) -> float:
    """The packets that the rule gives up for one unit of its priced second moments.

    That would be 1 if it were optimal, but its prices assume later sends that it does not make.
    """
    steps = effort.length(loop)
    by_step = np.pad(prices, (0, steps + 1), "edge")[: steps + 1]
    packets, priced = [], []
    for factor in (_NUDGE, 1 / _NUDGE):
        result = simulate(rule.build([factor * rule.prices[0]]), loop, effort, SELECTING)
        packets.append(result.transmission_fraction * steps)
        priced.append(by_step @ (result.second_moment / result.envelope)[1:])
    more_packets = packets[1] - packets[0]
    less_priced = priced[0] - priced[1]
    if more_packets > 0 and less_priced > 0:
        return float(more_packets / less_priced)
    return 1.0  # The rule sends at no step, or at every one, so there is no trade-off to measure.


def fit_objective_prices(loop: Problem, effort: Effort, progress: Progress | None = None) -> Array:
    """:func:`objective_prices`, worked out afresh even for a preset."""
    require_tunable(loop, effort)
    rule = fit_value_rule(loop, effort, progress)
    if rule.validation.verdict == "violated":
        raise ValueError(
            "the prices come from the value rule, and tuning found none under which that meets "
            f"the objective. At the nearest miss, {rule.validation.reason}"
        )
    prices = _of_true_state(loop, rule.prices[0])
    return _packets_per_unit(rule, prices, loop, effort) * np.maximum(
        prices, _LEAST_PRICE * prices[-1]
    )


def _of_member(effort: Effort, numbered: tuple[int, Problem]) -> Array:
    with files.naming(f"member {numbered[0]}"):
        return fit_objective_prices(numbered[1], effort)


def fit_member_prices(
    problems: ProblemSet, effort: Effort, progress: Progress | None = None
) -> list[Array]:
    """Likewise for each member of a set."""
    require_tunable(problems, effort)
    fit = functools.partial(_of_member, effort)
    return parallel.mapped(fit, list(enumerate(problems.members)), progress)


def _what_is_priced(task: Task) -> Problem | ProblemSet:
    require_envelope(task, "the priced reward")
    if isinstance(task, ProblemSet):
        return task
    require_one_price_list(task)
    return task.loops[0]


def _usual_key(task: Task) -> tuple[Problem | ProblemSet, Effort] | None:
    """None if it has no prices, or if they are shipped."""
    try:
        priced = _what_is_priced(task)
    except ValueError:
        return None
    return None if presets.preset_of(priced) else (priced, checked_effort(None, None, 0, priced))


def has_prices_to_fit(task: Task) -> bool:
    """Whether ``objective_prices(task)`` would have to simulate."""
    key = _usual_key(task)
    return key is not None and key not in _KNOWN


def known_prices(task: Task) -> KnownPrices:
    """What :func:`remember_prices` needs to spare another process that work."""
    key = _usual_key(task)
    return {key: _KNOWN[key]} if key is not None and key in _KNOWN else {}


def remember_prices(known: KnownPrices) -> None:
    _KNOWN.update(known)
    while len(_KNOWN) > _MOST_KNOWN:
        del _KNOWN[next(iter(_KNOWN))]


def _fitted_once(
    task: Problem | ProblemSet, effort: Effort, progress: Progress | None
) -> Array | list[Array]:
    found = _KNOWN.get((task, effort))
    if found is None:
        try:
            if isinstance(task, ProblemSet):
                found = fit_member_prices(task, effort, progress)
            else:
                found = fit_objective_prices(task, effort, progress)
        except ValueError as error:
            found = str(error)
        remember_prices({(task, effort): found})
    if isinstance(found, str):
        raise ValueError(found)
    return found


def objective_prices(
    problem: presets.ProblemLike,
    episodes: int | None = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Array | list[Array]:
    """The prices (Lagrange multipliers) under which the reward stands for the objective.

    They are found in three steps:

    1. The value-of-information trigger is tuned. Its settings are such prices.
    2. Any price that is under 0.3 times the final one is raised to that level.
    3. All are scaled by the slope of that trigger's trade-off between packets and second moment.

    This takes about as long as eight evaluations, once for each problem in a process. With the
    default arguments, a preset that has a ``Priced-v0`` id gets its shipped prices at once.

    Parameters
    ----------
    problem : Problem, SharedLink, ContendedLink, ProblemSet, preset name or path
        The loops of a link must be equal, and each gets the prices that it would have alone. The
        prices of a crowded link's own scheduler would mostly charge for waiting, and would rank
        policies wrongly.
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
        Called with the work done and its total.

    Returns
    -------
    ndarray, or for a set a list with those of each member
        μ_1, μ_2, …, of which the last holds from then on. Give them to an environment or to
        :func:`evaluate` as ``prices``.

    Raises
    ------
    ValueError
        If no policy can meet the objective, or the value rule is far from meeting it.

    Examples
    --------
    >>> import gymnasium as gym
    >>> from ett_gym import presets
    >>> mine = presets.scalar().replace(bound=20.0)
    >>> env = gym.make("ETT/Scalar-v0", problem=mine, prices=objective_prices(mine, 2000))
    >>> 10 < env.unwrapped.cost_limit < 50
    True
    """
    task = presets.resolve(problem)
    effort = checked_effort(episodes, steps, seed, task)
    task = _what_is_priced(task)
    is_usual = effort == checked_effort(None, None, 0, task)
    with on_every_core(workers):
        if is_usual and (preset := presets.preset_of(task)):
            prices: Sequence[Array] | Array = shipped_prices(preset)
        else:
            prices = _fitted_once(task, effort, progress)
    return prices.copy() if isinstance(prices, np.ndarray) else [listed.copy() for listed in prices]
