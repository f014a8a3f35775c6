"""Before a simulation says "met", stress tests look for failures too rare for its sample.

A policy may do anything at errors that it never met. If it goes silent there, one episode in a
billion can ruin the second moment. Their episodes enter no score.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ett_gym._support import Array
from ett_gym.policies import Policy
from ett_gym.problem import System
from ett_gym.scoring._outages import outage_shares, trace_shares
from ett_gym.scoring._result import Evaluation
from ett_gym.scoring._splitting import CannotCopyError, splitting_shares
from ett_gym.scoring._verdict import can_run_away

_EXPECTED = 3
"""What a sample has fewer episodes of than this, on average, it may well lack."""
_LEAST_SHARE = 0.1
"""The tests are noisy, so a smaller share of the envelope withdraws no verdict."""
_LEFT_OUT = (
    "; the splitting test was left out, as the policy's memory cannot be copied by episode: keep "
    "it in `state`, as NumPy arrays with one axis over the episodes"
)


class _StressTest(NamedTuple):
    shares: Callable[[Policy, System, int, float, np.random.Generator], Array]
    finding: str


_TRACE = _StressTest(
    trace_shares,
    "the trace's worst outages are too rare for this many episodes, and weigh too much to leave "
    "out (three episodes for each outcome would cover them)",
)
_FORCED = _StressTest(
    outage_shares,
    "the policy does not come back from a long outage or a large kick, or neglects a loop then",
)
_SPLITTING = _StressTest(
    splitting_shares, "the policy can drift into large errors at which it gets no packet through"
)


def _after(result: Evaluation, shares: Array, finding: str) -> Evaluation:
    ratios = (result.second_moment / result.envelope)[2:]
    if not ((shares >= _LEAST_SHARE) & (shares + ratios > 1)).any():
        return result
    reason = f"{finding}: such rare episodes seem to add {shares.max():.2g} times the envelope"
    return dataclasses.replace(result, verdict="inconclusive", reason=reason)


def stress_tested(
    results: list[Evaluation],
    actor: Policy,
    system: System,
    rng: np.random.Generator,
    thorough: bool,
) -> list[Evaluation]:
    """The loops' results, with "met" withdrawn where rare episodes would pass the envelope.

    Unless ``thorough``, only a trace's own outages are looked at, without which no band holds.
    """
    traces = [not loop.channel.is_exact for loop in system.distinct_loops]
    tests = [_TRACE] * any(traces) + [_FORCED, _SPLITTING] * thorough
    unstable = {loop: can_run_away(loop) for loop in system.distinct_loops}
    results, rare = list(results), _EXPECTED / results[0].episodes
    for test in tests:
        at_risk = [
            place
            for place, (loop, result) in enumerate(zip(system.loops, results, strict=True))
            if (result.verdict, result.basis) == ("met", "simulation") and unstable[loop]
        ]
        if not at_risk:
            break
        try:
            shares = test.shares(actor, system, results[0].steps, rare, rng)
        except CannotCopyError:
            for place in at_risk:
                reason = results[place].reason + _LEFT_OUT
                results[place] = dataclasses.replace(results[place], reason=reason)
        else:
            for place in at_risk:
                results[place] = _after(results[place], shares[:, place], test.finding)
    return results
