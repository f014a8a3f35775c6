"""How a shielded policy is scored: in shared pools on its own problem, and elsewhere with copies
for each episode."""

import dataclasses
import functools
from typing import NamedTuple

from ett_gym import policies
from ett_gym._defaults import MOST_EPISODES
from ett_gym.policies import Policy, Shielded
from ett_gym.problem import Problem, Task
from ett_gym.scoring._findings import Code, Finding
from ett_gym.scoring._result import Evaluation, with_finding
from ett_gym.scoring._verdict import LEAST_EPISODES

_LEAST_POOLS = 8
"""Intervals come from whole pools. With few episodes, simulated copies fill up this many."""
_SHOWS_ABOVE = 1.0005
"""The least peak that a table shows as above 1."""
_BUDGET = 32e9
"""In nanoseconds, for the default run in which each episode has copies."""
_STRESS_EPISODES, _TRACE_EPISODES = 200, 600
"""About as many more are run by the stress tests, and by that of a trace."""
_FEWEST_EPISODES = 8
_NUMBERS_IN_A_BATCH = 2**22


class Plan(NamedTuple):
    """How to run a policy. For one without a shield, that is as it is."""

    actor: Policy
    """Answers each episode by itself, as the stress tests need."""
    sharing: Policy
    """Puts up to ``pooled`` episodes in a pool."""
    pooled: int = 0
    """0 if the episodes are independent."""
    loops: int = 1
    """How many are simulated for each episode, if the episodes are independent."""
    findings: tuple[Finding, ...] = ()
    most_episodes: int = MOST_EPISODES
    """In one batch, so that the ledgers and the copies fit in memory."""


def _can_share(policy: object, problem: Problem) -> bool:
    """A subclass, or a policy that wraps the shield, may do anything with the shield's
    decisions."""
    if not isinstance(policy, Shielded):
        return False
    is_its_own = policies.aimed_for(policy, problem).problem == problem
    return is_its_own and problem.channel.is_exact and policies.is_built_in(policy)


def _most_pools(shields: list[Shielded]) -> int:
    return max(_NUMBERS_IN_A_BATCH // sum(shield.numbers_in_a_pool for shield in shields), 1)


def plan_for(actor: Policy, task: Task, episodes: int, is_on_a_truth: bool = False) -> Plan:
    shields = policies.shields_in(actor)
    if not shields:
        return Plan(actor, actor)
    problem = policies.require_one_loop(task)
    loops = sum(each.copies for each in shields)
    pools = _most_pools(shields)
    if not isinstance(actor, Shielded):
        return Plan(actor, actor, loops=loops, most_episodes=pools)
    shield = policies.aimed_for(actor, problem)
    reason = "it is about the model, and not the truth"
    if not is_on_a_truth:
        reason = shield.why_no_proof(problem) or ""
    findings = (Code.NO_PROOF.found(reason),) if reason else ()
    alone = policies.for_scoring(shield, 1)
    if is_on_a_truth or not _can_share(shield, problem):
        return Plan(alone, alone, loops=loops, findings=findings, most_episodes=pools)
    pooled = max(min(shield.copies, episodes // _LEAST_POOLS), 1)
    sharing = policies.for_scoring(shield, pooled)
    return Plan(alone, sharing, pooled, findings=findings, most_episodes=pools * pooled)


def with_shield(result: Evaluation, plan: Plan, forced: int) -> Evaluation:
    """Add the shield's share of the sends, given their number, and what to know of its proof."""
    sent = round(result.transmission_fraction * result.episodes * result.steps)
    result = dataclasses.replace(result, shield_share=forced / sent if sent else 0.0)
    if (result.verdict, result.basis) == ("met", "proof") and result.peak_ratio >= _SHOWS_ABOVE:
        return with_finding(result, Code.ABOVE_BY_CHANCE.found())
    return functools.reduce(with_finding, plan.findings, result)


def _nanoseconds(shield: Shielded) -> float:
    """Roughly what a step of one episode with its copies takes on a slow core."""
    parts = policies.all_parts(shield)
    n = shield.problem.dimension
    for_each_copy = 60 * (n + 2) + 2 * n * n
    if any(map(policies.takes_one_row, parts)):
        for_each_copy += 6000
    elif policies.foreign_parts(shield):
        for_each_copy += 1000
    elif any(isinstance(part, policies.Network) for part in parts):
        for_each_copy += 600
    return shield.copies * for_each_copy + 2 * shield.work


def episodes_with_copies(
    policy: object, task: Task, steps: int, is_on_a_truth: bool = False
) -> int | None:
    """The episodes that take under a minute, if each needs copies of its own. Otherwise None.

    They are counted and not timed, so that a result is the same on every machine.
    """
    shields = policies.shields_in(policy)
    if not shields:
        return None
    problem = policies.require_one_loop(task)
    if _can_share(policy, problem) and not is_on_a_truth:
        return None
    fitting = _BUDGET / (steps * sum(map(_nanoseconds, shields)))
    stressed = _STRESS_EPISODES + (0 if problem.channel.is_exact else _TRACE_EPISODES)
    # The stress tests run only before a "met", which too few episodes would rule out anyway.
    count = max(fitting - stressed, min(fitting, LEAST_EPISODES), _FEWEST_EPISODES)
    return int(float(f"{count:.2g}"))
