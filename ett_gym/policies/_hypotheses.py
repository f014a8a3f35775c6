"""The models among which the adaptive rule decides, and the price at which each settles."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ett_gym._support import Array
from ett_gym.moments import moments_of, run_length
from ett_gym.policies._value import ValueOfInformation
from ett_gym.problem import Problem, ProblemSet
from ett_gym.simulation import Simulator

MOST_HYPOTHESES = 16
"""A step costs time for each, so a larger set is represented by this many of its members."""
_PRICES = 12
"""So many are tried side by side."""
_USED = 0.95
"""The share of the slack above always-transmit that a settled rule takes up."""


class Hypothesis(NamedTuple):
    member: int
    settled: Problem
    """That member, once its envelope has come down to the bound."""
    prior: float
    """The share of the members that are most like it."""


def settled(problem: Problem) -> Problem:
    return problem.replace(initial_state=0 * problem.initial_state)


def _traits(problem: Problem) -> Array:
    """Numbers that are equal for members that behave alike, in units of the bound."""
    basic, (transition, success, stationary) = problem.basic, problem.channel.chain()
    two_losses = stationary * (1 - success) @ transition @ (1 - success)
    matrices = basic.silent_map, basic.noise_cov / problem.bound
    numbers = [problem.offset / problem.bound, stationary @ success, two_losses]
    return np.concatenate([*(matrix.ravel() for matrix in matrices), numbers])


@functools.lru_cache(maxsize=4)
def hypotheses_of(problems: ProblemSet) -> tuple[Hypothesis, ...]:
    """First the most central member, then each time the one that is least like those so far.

    Members that differ only in their start or their rate count as one.
    """
    traits = np.array([_traits(member) for member in problems.members])
    spans = np.ptp(traits, axis=0)
    varies = spans > 1e-9 * np.abs(traits).max(axis=0)
    traits = traits[:, varies] / spans[varies]
    chosen = [int(np.square(traits - traits.mean(axis=0)).sum(axis=1).argmin())]
    distances = [np.square(traits - traits[chosen[0]]).sum(axis=1)]
    while len(chosen) < MOST_HYPOTHESES and (nearest := np.min(distances, axis=0)).max() > 1e-12:
        chosen.append(int(nearest.argmax()))
        distances.append(np.square(traits - traits[chosen[-1]]).sum(axis=1))
    shares = np.bincount(np.argmin(distances, axis=0)) / len(traits)
    each = zip(chosen, shares.tolist(), strict=True)
    return tuple(Hypothesis(i, settled(problems.members[i]), share) for i, share in each)


def _settled_ratios(rule: ValueOfInformation, prices: Array, episodes: int) -> Array:
    """E‖x‖²/B in the long run, for the rule with its price of 1 replaced by each of these."""
    rng, steps = np.random.default_rng(0), run_length(rule.problem)
    simulator, repeated = Simulator(rule.problem, len(prices) * episodes), prices.repeat(episodes)
    outcome, state, total = simulator.reset(rng), None, np.zeros(len(repeated))
    for k in range(steps):
        values, state = rule.values(outcome.observation, state)
        outcome = simulator.step(rng, (repeated * values >= 1).astype(np.int64), outcome)
        if k >= steps // 4:
            total += outcome.squared_norm
    return total.reshape(len(prices), -1).mean(axis=1) / (steps - steps // 4) / rule.problem.bound


@functools.lru_cache(maxsize=4 * MOST_HYPOTHESES)
def settled_price(problem: Problem, send_prob: float | None) -> float:
    """The lowest price at which the value rule keeps a settled problem under its bound.

    That is found to a few percent, by two short simulations with a fixed seed.
    """
    unit = ValueOfInformation(problem, 1.0, send_prob=send_prob)
    prices = np.geomspace(1e-5, 1e5, _PRICES)
    ratios = _settled_ratios(unit, prices, 32)
    always = np.fmin(moments_of(problem).limit / problem.bound, 1.0)
    # Where no price gets that far under the bound, nearly as far as any does will do.
    wanted = max(always + _USED * (1 - always), 1.02 * ratios.min())
    first = int(np.argmax(ratios <= wanted))
    price = prices[first]
    if first:
        prices = np.geomspace(price, prices[first - 1], _PRICES)
        ratios = scipy.optimize.isotonic_regression(_settled_ratios(unit, prices, 128)).x
        price = np.interp(wanted, ratios, prices)
    return float(price)
