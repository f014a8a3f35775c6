"""Fitting the gains that put any policy just under the envelope."""

from __future__ import annotations

import functools
import warnings
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from ett_gym import presets, scoring
from ett_gym._agents import models
from ett_gym._defaults import EPISODES
from ett_gym._objectives import COST, ENVELOPE
from ett_gym._support import Array
from ett_gym.checker import infeasibility_proofs
from ett_gym.policies import (
    IGNORES_GAINS,
    Adaptive,
    Calibrated,
    Draft,
    OwnPolicy,
    PolicyLike,
    ValueOfInformation,
    as_network,
    draft_of,
    is_built_in,
    sample_steps,
    users_code,
)
from ett_gym.problem import Loop, any_loops_in, loops_in, system_of
from ett_gym.scoring import Code, Effort, Evaluation, Progress, Result
from ett_gym.tuning._cost_search import CostSearch
from ett_gym.tuning._prices import calibration_gains, fit_prices
from ett_gym.tuning._search import (
    INFEASIBLE,
    Search,
    decay_steps,
    is_too_close,
    meets_with_headroom,
    simplest,
)
from ett_gym.tuning._set_search import search_for
from ett_gym.tuning._sizes import SMALL, USUAL, Sizes, brief_for

_DISCOUNTS = 1e-10, 1e8
"""The range of the search for one common gain, whose setting is 1/gain²."""
_GAIN_STRIDE = 1.3
_HOPELESS = 3.0
"""If no common gain brings the peak ratio under this, shaping the gains over time will not do."""


class CalibrationError(ValueError):
    """Calibration found no observation scales under which the policy meets the objective.

    Parameters
    ----------
    message : str
        What was tried, and the likely cause.
    nearest : Calibrated
        The calibrated policy that came nearest to meeting the objective.
    validation : Evaluation or CostEvaluation
        Its scores, on the episodes that it was chosen on.

    Attributes
    ----------
    nearest : Calibrated
        The calibrated policy that came nearest to meeting the objective.
    validation : Evaluation or CostEvaluation
        Its scores, on the episodes that it was chosen on.
    """

    def __init__(self, message: str, nearest: Calibrated, validation: Result) -> None:
        super().__init__(message)
        self.nearest, self.validation = nearest, validation

    def __reduce__(self) -> tuple[type[ValueError], tuple[str]]:
        return ValueError, (str(self),)  # The policy inside need not be fit to travel.


class GuardWarning(UserWarning):
    """The safety fallback does much of a calibrated policy's work, or its scales do none."""


class _GuardCounter(OwnPolicy, built_in=True):
    """Runs a calibrated policy, and counts its sends and those that only the guard caused."""

    def __init__(self, policy: Calibrated) -> None:
        self._policy = policy
        self.sends = self.by_guard = 0

    @property
    def members(self) -> tuple[Calibrated]:
        return (self._policy,)

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        actions, wanted, state = self._policy.with_and_without_guard(
            observation, state, episode_start
        )
        self.sends += int(actions.sum())
        self.by_guard += int(actions.sum() - wanted.sum())
        return actions, state


def _as_searched(given: Calibrated) -> Calibrated:
    """The same policy in the form that is quickest to search with."""
    network = as_network(given.policy, given.normalize)
    if network is None:
        return given
    has_guard = given.guard is not None
    return Calibrated(draft_of(network), given.problem, given.gains, guard=has_guard)


def _sizes_for(searched: Calibrated) -> Sizes:
    policy = searched.policy
    task = simplest(searched.problem)
    if not task.is_set:
        return SMALL if isinstance(policy, Draft) else USUAL
    is_a_value_rule = is_built_in(policy) and isinstance(policy, Adaptive | ValueOfInformation)
    return brief_for(task) if is_a_value_rule and searched.guard is not None else USUAL


def _counted_sends(policy: Calibrated, effort: Effort, loop: Loop) -> tuple[int, int]:
    """All of them, and those that only the guard caused."""
    counter = _GuardCounter(policy.with_seed(effort.seed))
    scoring.SIMULATIONS[loop.objective](counter, loop, effort, scoring.SELECTING)
    return counter.sends, counter.by_guard


def measured_guard_share(policy: Calibrated, effort: Effort) -> float | None:
    if policy.guard is None:
        return None
    loops = any_loops_in(policy.problem)
    in_all = _sizes_for(policy).guard_episodes
    episodes = min(effort.episodes, max(in_all // len(loops), scoring.LEAST_EPISODES))
    count = functools.partial(_counted_sends, policy, effort._replace(episodes=episodes))
    sends, by_guard = map(sum, zip(*scoring.spread(count, loops, users_code(policy)), strict=True))
    return by_guard / max(sends, 1)


def _ignores_gains(policy: Calibrated) -> bool:
    """Whether it sends at times, and at the same ones under gains that lie far apart."""
    system = system_of(policy.problem)
    if system.decisions.contends:
        return False
    found = []
    for gain in (0.25, 4.0):  # Powers of two round nothing.
        gains = [gain] * len(system.distinct_loops)
        scaled = policy.with_gains(gains if len(gains) > 1 else gain).with_seed(0)
        state = None
        for observation in sample_steps(system, 64):
            _, wanted, state = scaled.with_and_without_guard(observation, state, None)
            found.append(wanted)
    low, high = np.split(np.array(found), 2)
    return bool(low.any() and (low != high).mean() < 0.002)


def _fitted(
    unit: Calibrated, effort: Effort, progress: Progress | None
) -> tuple[Calibrated, Evaluation]:
    """The cheapest gains found that meet the objective, or else the nearest miss."""
    system = simplest(unit.problem)
    counts = [max(count, 1) for count in decay_steps(system, effort)]

    def with_gains(gains: list[Array] | list[float]) -> Calibrated:
        return unit.with_gains(gains if len(gains) > 1 else gains[0])

    def common(discount: float) -> Calibrated:
        return with_gains([discount**-0.5] * len(counts))

    def shaped(prices: list[Array]) -> Calibrated:
        each = zip(system_of(system).distinct_loops, prices, counts, strict=True)
        return with_gains([calibration_gains(*arguments) for arguments in each])

    sizes = _sizes_for(unit)
    if sizes.is_brief:
        search = search_for(system, effort, common, _DISCOUNTS, sizes)
    else:
        search = Search(system, effort, common, _DISCOUNTS, stress_tests=True, sizes=sizes)
    discount = search.rough_edge(1.0)
    if not search.passed:
        discount = min(search.pilots, key=lambda tried: search.pilots[tried].peak_ratio)
        if search.pilots[discount].peak_ratio > _HOPELESS or infeasibility_proofs(system):
            return common(discount), search.pilots[discount]
    if len(search.passed) == len(search.pilots) and discount > _DISCOUNTS[1] / 1e4:
        # It meets the objective however small the state looks, so there is no edge to ride.
        found = common(discount), search.check(common(discount))
    else:
        found = fit_prices(
            system,
            effort,
            shaped,
            shaped=False,
            level=1 / discount,
            stress_tests=not sizes.is_brief,
            sizes=sizes,
            progress=progress,
        )
    # A policy need not answer to gains as a threshold does. It must not come out worse for them.
    as_given = search.pilots[1.0]
    is_met = meets_with_headroom(found[1])
    sends_no_more = as_given.transmission_fraction.low <= found[1].transmission_fraction.high
    if as_given.peak_ratio < 1 and (sends_no_more or not is_met):
        as_given = scoring.simulate(unit, system, effort, scoring.SELECTING, stress_tests=True)
        sends_no_more = as_given.transmission_fraction <= found[1].transmission_fraction.high
        if meets_with_headroom(as_given) and (sends_no_more or not is_met):
            return unit, as_given
    return found


def _cause(unit: Calibrated, effort: Effort, miss: Evaluation) -> str:
    system = unit.problem
    if miss.has(Code.TOO_SLOW):
        return "The cause is the problem, and not the policy"
    if infeasibility_proofs(system):
        return f"The cause is the problem: {INFEASIBLE}. `ett-gym check` says more"
    if is_too_close(miss):
        return f"That is too close to tell with {effort.episodes:,} episodes, so give more"
    if not system_of(system).has_guard:
        return (
            "A link has no safety fallback (guard), so scaling the observations helps only a "
            "policy that serves a loop sooner as its error grows,"
            " and only while the link has slots to spare"
        )
    if unit.guard is None:
        return "Without the safety fallback, the policy itself must send at every large error"
    cause = (
        "With large observation scales the safety fallback acts as a low threshold. Even that "
        "failed, so it is the problem that leaves little slack or has heavy tails"
    )
    cure = "ett_gym.shield(policy, problem) meets the objective by proof wherever always "
    cure += "transmitting does"
    return cause if system.is_set else f"{cause}. {cure}"


class _Fit(NamedTuple):
    policy: Calibrated
    validation: Result
    failure: str | None
    """What was not achieved, and why."""


def _under_the_envelope(unit: Calibrated, effort: Effort, progress: Progress | None) -> _Fit:
    system = unit.problem
    if effort.steps is None and any(map(scoring.cut_short, loops_in(system))):
        small = effort._replace(episodes=scoring.LEAST_EPISODES)
        found = unit
        validation = scoring.simulate(unit, system, small, scoring.SELECTING)
    else:
        found, validation = _fitted(unit, effort, progress)
    if meets_with_headroom(validation):
        return _Fit(found, validation, None)
    cause = IGNORES_GAINS.capitalize() if _ignores_gains(unit) else _cause(unit, effort, validation)
    failure = (
        "no observation scales (gains) were found under which this policy meets the objective. "
        f"The nearest miss sends {validation.transmission_fraction:.4f} and peaks at "
        f"{validation.peak_ratio:.4g} times the envelope ({validation.verdict}: "
        f"{validation.reason}). {cause}"
    )
    return _Fit(found, validation, failure)


def _at_the_least_cost(unit: Calibrated, effort: Effort, progress: Progress | None) -> _Fit:
    """One scale for all steps and loops. The search's setting is one over that."""
    system = system_of(unit.problem)
    count = len(system.distinct_loops)

    def build(shrinking: float) -> Calibrated:
        gain = float(np.clip(1 / max(shrinking, 1e-9), 1e-9, 1e9))
        return unit.with_gains([gain] * count if count > 1 else gain)

    search = CostSearch(system, effort, build, progress)
    best = 1.0
    if not (_ignores_gains(unit) or infeasibility_proofs(system)):
        best = search.best_level(1.0, _GAIN_STRIDE)
    # A policy need not answer to a scale as a threshold does. It must not come out worse for one.
    validations = {setting: search.confirmed(setting) for setting in (1.0, best)}
    best = min(validations, key=lambda setting: validations[setting].rank)
    validation, failure = validations[best], None
    if validation.verdict != "bounded":
        failure = (
            "no observation scale (gain) was found under which this policy's cost is shown to be "
            f"finite. The best is {validation.verdict}: {validation.reason}"
        )
    return _Fit(build(best), validation, failure)


_FITS = {ENVELOPE: _under_the_envelope, COST: _at_the_least_cost}


def calibrate(
    policy: PolicyLike,
    problem: presets.ProblemLike,
    episodes: int | None = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    normalize: models.Statistics = None,
    guard: bool = True,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Calibrated:
    """Put any policy just under the envelope, so that it can be ranked by what it sends.

    A learner ends a little to one side of the objective: it violates it, or sends more than it
    must. The policy is left as it is, and is shown (x, e) times an *observation scale* for each
    phase of the episode. Those scales, which the result calls ``gains``, are fitted on episodes
    that ``evaluate`` never draws, and leave a margin so that ``evaluate`` very likely says
    ``"met"``. This takes about as long as six evaluations.

    On a single loop a safety fallback, the ``guard``, also sends at large errors. It can do all the
    work for a policy that has learned nothing, so there is a warning if it alone causes over 10% of
    the sends. There is one too for a policy that no scale moves, such as a rule in e/x. Use
    :func:`tune` for that.

    On a cost problem there is one scale, which is fitted for the least total cost. The fallback
    lies far out there, and serves only to keep that cost finite.

    Parameters
    ----------
    policy : object with ``predict``, or function
        Anything that :func:`evaluate` takes.
    problem : Problem, CostProblem, SharedLink, ContendedLink, ProblemSet, preset name or path
        On a set, each scale is fitted to the member that is worst at its phase.
    episodes : int
        How many episodes validate the result. The default is 20,000, or 4,000 for each problem of a
        set. Evaluate with at least as many.
    steps : int, optional
        The decisions in each episode. The default is ``analysis.run_length(problem)``.
    seed : int
        The seed of the simulated noise and losses, 0 by default.
    normalize : VecNormalize or False, optional
        The observation statistics of a model that was trained behind ``VecNormalize`` and is no
        longer attached to it. False says that its observations were raw.
    guard : bool
        False leaves the safety fallback out, so that the verdict is the scaled policy's own.
    workers : int, optional
        The most processes to use. The default is one for each core. No result depends on it.
    progress : callable, optional
        Called with the work done and its total.

    Returns
    -------
    Calibrated
        A policy. Its ``summary`` gives the range of the scales and the fallback's share of the
        sends.

    Raises
    ------
    CalibrationError
        A ``ValueError``, if no scales meet the objective. It has the nearest miss and the cause.

    See Also
    --------
    shield : Gives a policy a proof in place of a fit, from any start.
    tune : Tunes one setting of a trigger of your own.

    Examples
    --------
    >>> from ett_gym import evaluate
    >>> lazy = lambda seen: abs(seen[..., 1]) > 2
    >>> evaluate(lazy, "scalar", 2000).verdict
    'violated'
    >>> evaluate(calibrate(lazy, "scalar", 2000), "scalar", 2000).verdict
    'met'
    """
    system = presets.resolve(problem)
    effort = scoring.checked_effort(episodes, steps, seed, system)
    loops = system_of(system).distinct_loops
    if effort.episodes < scoring.LEAST_EPISODES:
        raise ValueError(
            f"a verdict needs at least {scoring.LEAST_EPISODES} episodes; got {episodes}"
        )
    ones = [1.0] * len(loops) if len(loops) > 1 else 1.0
    given = Calibrated(policy, system, ones, normalize=normalize, guard=guard)
    unit = _as_searched(given)
    draws = nullcontext() if _sizes_for(unit).keeps_draws else scoring.keeping_draws(None)
    with scoring.on_every_core(workers), draws:
        found, validation, failure = _FITS[system.objective](unit, effort, progress)
        result = given.with_gains(found.gains)
        result.guard_share = measured_guard_share(found, effort)
    result.ignores_gains = _ignores_gains(unit)
    if failure is not None:
        raise CalibrationError(failure, result, validation)
    if result.leans_on_guard or result.ignores_gains:
        warnings.warn(result.summary, GuardWarning, stacklevel=3)
    return result
