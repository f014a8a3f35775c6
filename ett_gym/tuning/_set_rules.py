"""The value rule's three forms on a set of problems: informed, adaptive, and one for all."""

import functools
import warnings
from typing import Any

from ett_gym import policies
from ett_gym._files import files
from ett_gym._workers import parallel
from ett_gym.policies import Calibrated, Policy, ValueOfInformation
from ett_gym.problem import Problem, ProblemSet
from ett_gym.scoring import Effort, Progress, on_every_core, remembered
from ett_gym.tuning._calibrate import GuardWarning, calibrate
from ett_gym.tuning._prices import best_send_prob, fit_value_rule
from ett_gym.tuning._search import Search, require_tunable
from ett_gym.tuning._sizes import brief_for


def _own_rule(effort: Effort, numbered: tuple[int, Problem]) -> Policy:
    with files.naming(f"member {numbered[0]}"):
        return fit_value_rule(numbered[1], effort, None, brief_for(numbered[1])).required()


def tune_informed(problems: ProblemSet, effort: Effort, progress: Progress | None) -> list[Policy]:
    """Each member's own value rule."""
    require_tunable(problems, effort)
    with on_every_core():
        tune = functools.partial(_own_rule, effort)
        rules: list[Any] = parallel.mapped(tune, list(enumerate(problems.members)), progress)
    for member, rule in zip(problems.members, rules, strict=True):
        if not member.predicts:  # The table's other rows need not search for this again.
            remembered()[best_send_prob, policies.settled(member), effort] = rule.send_prob
    return rules


def _models(problems: ProblemSet, effort: Effort) -> list[tuple[int, Problem, float | None]]:
    """Each hypothesis's member and settled problem, and its ``send_prob`` if that is known."""
    return [
        (member, settled, remembered().get((best_send_prob, settled, effort)))
        for member, settled, _ in policies.hypotheses_of(problems)
    ]


def _settled_rule(effort: Effort, model: tuple[int, Problem, float | None]) -> ValueOfInformation:
    """At the price that a verdict needs, which is higher where the band is wide."""
    member, settled, known = model
    sizes = brief_for(settled)
    chance = known or best_send_prob(settled, effort, None, sizes)

    def build(discount: float) -> ValueOfInformation:
        return ValueOfInformation(settled, 1 / discount, send_prob=chance)

    with files.naming(f"member {member}"):
        search = Search(settled, effort, build, (1e-9, 1e9), sizes=sizes)
        guess = search.rough_edge(8.0)
        return build(search.exact_edge(guess, 2.5 * sizes.tolerance) or guess)


def _calibrated(
    rule: Policy, problems: ProblemSet, effort: Effort, progress: Progress | None
) -> Calibrated:
    with warnings.catch_warnings(action="ignore", category=GuardWarning):  # Its row will say so.
        return calibrate(rule, problems, *effort, progress=progress)


def tune_common_value(
    problems: ProblemSet, effort: Effort, progress: Progress | None
) -> Calibrated:
    """The value rule of the most central member, calibrated on them all."""
    require_tunable(problems, effort)
    rule = _settled_rule(effort, _models(problems, effort)[0])
    return _calibrated(rule, problems, effort, progress)


def tune_adaptive(problems: ProblemSet, effort: Effort, progress: Progress | None) -> Calibrated:
    require_tunable(problems, effort)
    with on_every_core():
        rules = parallel.mapped(functools.partial(_settled_rule, effort), _models(problems, effort))
        prices, chances = zip(
            *((rule.prices.item(), rule.send_prob) for rule in rules), strict=True
        )
        rule = policies.Adaptive(problems, prices=prices, send_probs=chances)
        return _calibrated(rule, problems, effort, progress)
