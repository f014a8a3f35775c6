"""Before a simulation says "met", stress tests look for failures too rare for its sample.

A policy may do anything at errors that it never met. If it goes silent there, one episode in a
billion can ruin the second moment. Their episodes enter no score.
"""

import dataclasses
import warnings

import numpy as np

from ett_gym._support import Array
from ett_gym.policies import DebtWarning, Policy
from ett_gym.problem import System
from ett_gym.scoring._findings import Code, prose
from ett_gym.scoring._outages import outage_shares, trace_shares
from ett_gym.scoring._result import Evaluation, with_finding
from ett_gym.scoring._splitting import CannotCopyError, splitting_shares
from ett_gym.scoring._truth import may_run_away

EXPECTED = 3
"""What a sample has fewer episodes of than this, on average, it may well lack."""
_LEAST_SHARE = 0.1
"""The tests are noisy, so a smaller share of the envelope withdraws no verdict."""
TESTS = {
    Code.TRACE_OUTAGES: trace_shares,
    Code.NO_RECOVERY: outage_shares,
    Code.DRIFT: splitting_shares,
}
"""Each stress test, by what it can find."""


def _after(result: Evaluation, shares: Array, code: Code) -> Evaluation:
    ratios = (result.second_moment / result.envelope)[2:]
    if not ((shares >= _LEAST_SHARE) & (shares + ratios > 1)).any():
        return result
    found = code.found(), Code.RARE_EPISODES.found(shares.max())
    return dataclasses.replace(result, verdict="inconclusive", reason=prose(found), findings=found)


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
    tests = TESTS if thorough else {Code.TRACE_OUTAGES: trace_shares}
    unstable = {loop: may_run_away(loop) for loop in system.distinct_loops}
    results, rare = list(results), EXPECTED / results[0].episodes
    for code, test in tests.items():
        at_risk = [
            place
            for place, (loop, result) in enumerate(zip(system.loops, results, strict=True))
            if (result.verdict, result.basis) == ("met", "simulation") and unstable[loop]
        ]
        if not at_risk:
            break
        try:
            # An outage that a test has forced says nothing about the loop's debt.
            with warnings.catch_warnings(action="ignore", category=DebtWarning):
                shares = test(actor, system, results[0].steps, rare, rng)
        except CannotCopyError:
            for place in at_risk:
                results[place] = with_finding(results[place], Code.NOT_SPLIT.found())
        else:
            for place in at_risk:
                results[place] = _after(results[place], shares[:, place], code)
    return results
