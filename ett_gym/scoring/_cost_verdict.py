"""Whether a simulated long-run cost can be trusted, and whether it is finite at all."""

import math
from typing import NamedTuple

import numpy as np

from ett_gym._objectives import Verdict
from ett_gym.policies import Policy
from ett_gym.problem import CostProblem, System
from ett_gym.scoring._findings import Code, Finding
from ett_gym.scoring._recovery import Recovery, recoveries
from ett_gym.scoring._splitting import CannotCopyError
from ett_gym.scoring._stress import EXPECTED, TESTS
from ett_gym.scoring._truth import is_a_function, may_run_away
from ett_gym.simulation import FRAME_HEIGHT

_SURE_GROWTH = 3.0
"""The logarithm of a growth, or of a decay, that is not put down to chance."""
_NEARLY_CONSTANT = 0.01
_LEAST_SHARE = 0.02
"""Rare episodes that seem to add less than this share of the cost withdraw no verdict."""


class Doubts(NamedTuple):
    """What speaks against one loop's estimate."""

    findings: tuple[Finding, ...] = ()
    is_unbounded: bool = False
    notes: tuple[Finding, ...] = ()
    """These change no verdict."""

    @property
    def verdict(self) -> Verdict:
        if self.is_unbounded:
            return "unbounded"
        return "inconclusive" if self.findings else "bounded"

    def adding(self, finding: Finding) -> "Doubts":
        return self._replace(findings=(*self.findings, finding))


def _after_recovery(doubts: Doubts, found: Recovery, steps: int) -> Doubts:
    if found.has_given_up and found.growth > -_NEARLY_CONSTANT:
        return Doubts((Code.GIVES_UP.found(steps // 2),), is_unbounded=True)
    if found.growth > _SURE_GROWTH:
        factor = math.exp(found.growth / (steps - steps // 2))
        return Doubts((Code.COMES_BACK_TOO_SELDOM.found(factor),), is_unbounded=True)
    if found.is_silent and found.growth > -_SURE_GROWTH:
        return doubts.adding(Code.COMES_BACK_SLOWLY.found())
    if found.is_silent and found.fourth_growth > 0 and not doubts.findings:
        return doubts.adding(Code.INFINITE_VARIANCE.found())
    return doubts


def _added_share(loop: CostProblem, control_cost: float, ratio: float) -> float:
    """Roughly, from the stress tests' ratio of ‖x‖² to the square of a frame's height."""
    return (
        ratio * FRAME_HEIGHT**2 * loop.typical.cost / max(control_cost, loop.typical.cost, 1e-300)
    )


def stress_tested(
    doubts: list[Doubts],
    control_costs: list[float],
    actor: Policy,
    system: System,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> list[Doubts]:
    """Each loop's doubts after the stress tests. ``size`` is the run's episodes and steps."""
    (episodes, steps), doubts = size, list(doubts)
    at_risk = [place for place, loop in enumerate(system.loops) if may_run_away(loop)]
    if not at_risk:
        return doubts
    # A user's function need not mean anything at a huge state, which it would never reach.
    by_place = {} if is_a_function(system) else recoveries(actor, system, steps, rng)
    for place, found in by_place.items():
        # A stable loop's outage can starve another, but it cannot run away itself.
        blamed = place if place in at_risk else at_risk[0]
        if not doubts[blamed].is_unbounded:
            doubts[blamed] = _after_recovery(doubts[blamed], found, steps)
    for code, test in TESTS.items():
        if any(each.findings for each in doubts):
            break
        try:
            ratios = test(actor, system, steps, EXPECTED / episodes, rng).mean(axis=0)
        except CannotCopyError:
            return [each._replace(notes=(Code.NOT_SPLIT.found(),)) for each in doubts]
        for place in at_risk:
            share = _added_share(system.loops[place], sum(control_costs), ratios[place])
            if share >= _LEAST_SHARE:
                doubts[place] = doubts[place].adding(code.found())
                doubts[place] = doubts[place].adding(Code.RARE_COSTS.found(share))
    return doubts
