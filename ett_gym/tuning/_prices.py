"""Fitting prices over time to the objective: the value rule's, and a learner's calibration."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ett_gym import policies, presets
from ett_gym._defaults import EPISODES
from ett_gym._objectives import COST
from ett_gym._support import Array, spectral_radius
from ett_gym.problem import Problem, ProblemSet, System, Task, loop_or_set, loops_in, system_of
from ett_gym.scoring import Effort, Evaluation, Progress, checked_effort, on_every_core
from ett_gym.tuning._ascent import PriceAscent
from ett_gym.tuning._cost_rules import tuned_value_rule
from ett_gym.tuning._search import (
    LEVELS,
    Search,
    advice,
    decay_steps,
    meets_with_headroom,
    padded_ratios,
    require_tunable,
    simplest,
    slack_used,
)
from ett_gym.tuning._set_search import search_for
from ett_gym.tuning._sizes import USUAL, Sizes, brief_for

_Probe = Callable[..., list[Array]]
"""``probe(number, pilots=1)`` gives each distinct loop's use of its slack at the present prices."""
_TRIMS = 2
_LEVELLING = range(20, 36)
"""The numbers of the probes that level a link's prices, which no round or trim has."""
_LOG_LEVELS = np.arange(-3, 6, 0.6)
"""Tried in turn on a contended link, from one that is too low for most problems."""
_NEAR = 0.7
"""The logarithm of a miss that is small enough to have been the best."""
_PAST_THE_BEST = 1.01
"""Once a ``send_prob`` sends so much more than the best so far, higher ones send more still."""
_GUARD = 2.0
"""The ‖e‖/√env from which a value rule that needs a fallback sends."""
_NEAR_THE_EDGE = 0.9
"""The share of the slack that a search which went well leaves used."""
_T = TypeVar("_T")


def _climb(ascents: list[PriceAscent], probe: Callable[[], list[Array]]) -> None:
    """Raise the level until it is enough, or stop it for good where it begins to do harm.

    Where loops contend, eager ones take turns from urgent ones, so the second moment is least at
    some price and rises beyond it.
    """
    previous = np.inf
    for level in _LOG_LEVELS:
        for ascent in ascents:
            ascent.logs[-1] = level
        miss = max(map(PriceAscent.settled_miss, ascents, probe()))
        if miss <= 0:
            return
        if previous < min(miss, _NEAR):
            for ascent in ascents:
                ascent.highest = ascent.logs[-1] = level - (_LOG_LEVELS[1] - _LOG_LEVELS[0])
            return
        previous = miss


def _ascents_for(task: Task, effort: Effort, shaped: bool) -> list[PriceAscent]:
    """One for each distinct loop, or one for a whole set."""
    problem = system_of(task)
    steps = effort.length(task)
    if task.is_set:
        predicts = all(member.predicts for member in loops_in(task))
        return [PriceAscent(problem.loops[0].settling_time, shaped, predicts)]
    found = []
    for loop in problem.distinct_loops:
        corner = max(min(loop.settling_time, steps) - loop.delay, 0)
        found.append(PriceAscent(corner, shaped, loop.predicts))
    return found


def _level_a_link(ascents: list[PriceAscent], probe: _Probe, contends: bool) -> None:
    """Where slots are scarce, no common level mends the corner, and a search for one would end with
    every slot used. So each level is first set by its settled stretch alone."""
    if contends:
        _climb(ascents, lambda: probe(_LEVELLING.stop))
    for number in _LEVELLING:
        misses = [ascent.relevel(used) for ascent, used in zip(ascents, probe(number), strict=True)]
        if np.abs(misses).max() < 0.05:
            break


def _ascend(ascents: list[PriceAscent], probe: _Probe, sizes: Sizes) -> None:
    """Shape the prices over time, average the last rounds', and trim the peaks that are left."""
    late_rounds = []
    for number in range(sizes.rounds):
        is_late = number >= sizes.rounds - sizes.late_rounds
        shares = probe(number, sizes.late_pilots if is_late else 1)
        for ascent, used in zip(ascents, shares, strict=True):
            ascent.update(used)
        if is_late:
            late_rounds.append([ascent.logs for ascent in ascents])
    for ascent, logs in zip(ascents, zip(*late_rounds, strict=True), strict=True):
        ascent.logs = np.mean(logs, axis=0)
    for number in range(sizes.rounds, sizes.rounds + _TRIMS):
        for ascent, used in zip(ascents, probe(number, sizes.trim_pilots), strict=True):
            ascent.trim(used)


def fit_prices(
    task: Task,
    effort: Effort,
    build: Callable[[list[Array]], _T],
    *,
    shaped: bool = True,
    start: float | None = None,
    level: float | None = None,
    stress_tests: bool = False,
    sizes: Sizes = USUAL,
    progress: Progress | None = None,
) -> tuple[_T, Evaluation]:
    """What ``build`` makes of the fitted prices of each distinct loop, and its validation.

    The first prices have this common ``level``. Without one, it is searched for from 1/``start``.
    """
    problem = system_of(task)
    ascents = _ascents_for(task, effort, shaped)

    def at(discount: float = 1.0) -> _T:
        return build([ascent.prices / discount for ascent in ascents])

    limits = (1e-9, 1e9) if shaped else (0.03, 30)
    search = search_for(
        task, effort, at, limits, sizes, progress=progress, work=6, stress_tests=stress_tests
    )

    def probe(number: int, pilots: int = 1) -> list[Array]:
        return search.probe(at(), number, pilots)

    if level is None and shaped and problem.is_link:
        _level_a_link(ascents, probe, problem.decisions.contends)
    else:
        first_guess = start or (8.0 if shaped else 1.0)
        log = np.log(level) if level else -np.log(search.rough_edge(first_guess))
        for ascent in ascents:
            ascent.logs[-1] = log
    _ascend(ascents, probe, sizes)

    # The ascent aims at the envelope itself, so the edge lies a little inside its prices.
    # It lies further inside the more loops there are, as the unluckiest of them decides.
    discount = search.exact_edge(sizes.first_guess * len(problem.loops) ** -0.018, sizes.tolerance)
    if discount is None:  # The nearest miss.
        discount = min(search.results, key=lambda tried: search.results[tried].peak_ratio)
    return at(discount), search.results[discount]


def calibration_gains(loop: Problem, prices: Array, count: int) -> Array:
    """For k = 1 … ``count``, the factor on (x, e) whose square acts as these factors on the prices.

    A decision feels the prices of the steps that follow it, for as long as the closed loop takes.
    """
    memory = float(np.clip(spectral_radius(loop.closed_loop) ** 2, 0.5, 0.999))
    later = np.pad(prices, (0, count + 1), "edge")[count - 1 : 0 : -1].tolist()
    felt = itertools.accumulate(
        later, lambda after, price: memory * after + (1 - memory) * price, initial=prices[-1]
    )
    return np.sqrt(list(felt)[::-1])


class FailedSearchError(ValueError):
    """Tuning ran, and found nothing that it could show to meet the objective."""


def _required(policy: _T, result: Evaluation, what: str) -> _T:
    if not meets_with_headroom(result):
        raise FailedSearchError(
            f"tuning found no {what} safely under the envelope. {advice(result)}"
        )
    return policy


def tune_fitted_threshold(
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> policies.FittedThreshold:
    """A threshold with a learner's calibration. The arguments are those of :func:`tune_value`."""
    given = loop_or_set(problem)
    effort = checked_effort(episodes, steps, seed, given)
    task = simplest(given)
    require_tunable(task, effort)
    loop = system_of(task).loops[0]
    count = max(decay_steps(task, effort)[0], 1)

    def build(prices: list[Array]) -> policies.FittedThreshold:
        return policies.FittedThreshold(loop, level / calibration_gains(loop, prices[0], count))

    with on_every_core():
        sizes = USUAL
        if task.is_set:  # A threshold's best levels vary more over time than a value rule's do.
            sizes = brief_for(task)._replace(rounds=15, late_rounds=5)
        level = search_for(task, effort, policies.Threshold, LEVELS, sizes=sizes).rough_edge(0.7)
        known = 1.0 if sizes.is_brief else None  # Or else it is searched for again, from there.
        found = fit_prices(
            task, effort, build, start=1.0, level=known, sizes=sizes, progress=progress
        )
        return _required(*found, "levels")


@functools.lru_cache(maxsize=64)
def best_send_prob(
    steady: Problem, effort: Effort, guard: float | None = None, sizes: Sizes = USUAL
) -> float | None:
    """Without a predictor, what the rule supposes about later sends matters, so it is tried out.

    If the ``sizes`` are brief, each try begins where the last one ended, and it stops early.
    """
    if steady.predicts:
        return None
    # The best lies just inside the edge past which the cost of a silence is infinite.
    safe = policies.send_prob_choices(steady)
    sent: dict[float, float] = {}
    start = 8.0
    for chance in sorted({safe[min(place, len(safe) - 1)] for place in (0, 1, 2, 4, 8, 14)}):

        def build(discount: float, chance: float = chance) -> policies.ValueOfInformation:
            return policies.ValueOfInformation(steady, 1 / discount, send_prob=chance, guard=guard)

        search = Search(steady, effort, build, (1e-9, 1e9), sizes=sizes)
        sent[chance] = search.sent_at_the_edge(start)
        if sizes.is_brief and search.passed:
            start = search.passed[-1]
            if sent[chance] > _PAST_THE_BEST * min(sent.values()):
                break
    return min(sent, key=sent.__getitem__)


class ValueRule(NamedTuple):
    """The value rule for one system, after tuning."""

    build: Callable[[list[Array]], policies.Policy]
    """From the prices of each distinct loop to the rule."""
    prices: list[Array]
    validation: Evaluation

    @property
    def nearest(self) -> policies.Policy:
        """The rule, even if it was not shown to meet the objective."""
        return self.build(self.prices)

    def required(self) -> policies.Policy:
        """The rule, or a ``ValueError`` if it was not shown to meet the objective."""
        return _required(self.nearest, self.validation, "prices")


def fit_value_rule(
    system: System, effort: Effort, progress: Progress | None, sizes: Sizes = USUAL
) -> ValueRule:
    """The prices that meet the objective, or else the nearest miss.

    Without a predictor the rule may stay silent in a cone of large errors. No price then mends its
    heavy tail, and the search ends far inside the envelope. Such a rule gets a safety fallback.
    """
    plain = _fitted_rule(system, effort, progress, None, sizes)
    if not isinstance(system, Problem) or system.predicts:
        return plain
    passes = meets_with_headroom(plain.validation)
    if passes and slack_used(system, padded_ratios(plain.validation)).max() > _NEAR_THE_EDGE:
        return plain
    if not plain.validation.transmission_fraction:
        return plain
    guarded = _fitted_rule(system, effort, progress, _GUARD, sizes)
    if not meets_with_headroom(guarded.validation):
        return plain
    sends_less = guarded.validation.transmission_fraction < plain.validation.transmission_fraction
    return guarded if sends_less or not passes else plain


def _fitted_rule(
    system: System, effort: Effort, progress: Progress | None, guard: float | None, sizes: Sizes
) -> ValueRule:
    steady = map(policies.settled, system.distinct_loops)
    chances = [best_send_prob(loop, effort, guard, sizes) for loop in steady]

    def build(prices: list[Array]) -> Any:
        if isinstance(system, Problem):
            return policies.ValueOfInformation(system, prices[0], send_prob=chances[0], guard=guard)
        if system.decisions.contends:
            return policies.Token(system, prices=prices, send_probs=chances)
        return policies.Priority(system, "value", prices=prices, send_probs=chances)

    rule, validation = fit_prices(system, effort, build, progress=progress, sizes=sizes)
    return ValueRule(build, rule.prices if system.is_link else [rule.prices], validation)


def tune_value(
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> policies.Policy:
    """Tune the value-of-information trigger, so that its second moment is just under the envelope.

    Small simulations shape the prices over time. Then one factor on all of them is searched as
    :func:`tune_threshold` searches its level, with the same margin for the confidence band. For a
    shared link the result is a ``Priority`` by value, with prices for each distinct loop, and
    for a contended link a ``Token``.

    On a cost problem it is the ``ValueThreshold`` with the least total cost, and on a link of them
    the ``WhittleIndex`` on errors.

    Parameters
    ----------
    problem : Problem, CostProblem, SharedLink, ContendedLink, preset name or path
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
    ValueOfInformation, Priority, Token, ValueThreshold or WhittleIndex

    Raises
    ------
    ValueError
        If no prices can be shown to meet the objective. The message says why.
    """
    system = presets.resolve(problem)
    if isinstance(system, ProblemSet):
        raise ValueError(
            "the value rule is built for one problem. For a set, make_policy has 'value' (one rule "
            "for all), 'adaptive' and 'informed' (each member's own)"
        )
    effort = checked_effort(episodes, steps, seed)
    if system.objective is COST:
        return tuned_value_rule(system, effort)
    require_tunable(system, effort)
    return fit_value_rule(system, effort, progress).required()
