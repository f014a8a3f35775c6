"""A drill for failures too rare for the sample: does the policy come back from a long outage?

A learned policy may do anything at errors that it never met. If it goes silent there, one episode
in a million can ruin the second moment. So a few more episodes are given one forced outage each.
Weighted by that outage's true chance, they estimate a part of the second moment without bias.
"""

import dataclasses

import numpy as np

from ett_gym._support import Array
from ett_gym.analysis import ROUNDING
from ett_gym.channels import Trace
from ett_gym.policies import Policy
from ett_gym.problem import Problem, System, error_radius, kinds_of, loops_of
from ett_gym.scoring._result import Evaluation
from ett_gym.simulation import parts_of, simulator_for

_EPISODES_A_LOOP, _MOST_EPISODES = 256, 768
_CHANCES = 1e-3, 1e-10
"""An outage lasts until it is this rare. Rarer than that, even a saturated state hardly counts."""


def _is_at_risk(loop: Problem, result: Evaluation) -> bool:
    """A trace has no outages but its own, and a stable plant's error does not grow in one."""
    return (
        (result.verdict, result.basis) == ("met", "simulation")
        and not isinstance(loop.channel, Trace)
        and error_radius(loop) >= 1 - ROUNDING
    )


def outage_shares(
    actor: Policy, system: System, victims: np.ndarray, steps: int, rng: np.random.Generator
) -> Array:
    """For each loop, the largest share of the envelope that the episodes after an outage take up.

    ``victims`` has an entry for each episode, which names the loop whose link fails in it.
    """
    count, loops = len(victims), len(loops_of(system))
    simulator = simulator_for(system, count)
    struck = [victims[:, None] == places for places in kinds_of(system).values()]
    firsts, lowest = rng.integers(1, steps + 1, count), np.geomspace(*_CHANCES, count)
    episodes = np.bincount(victims, minlength=loops).clip(1)
    chances, shares = np.ones(count), np.zeros(loops)
    outcome, state = simulator.reset(rng), None
    for k in range(1, steps + 1):
        actions, state = actor.predict(
            outcome.observation,
            state=state,
            episode_start=np.full(count, k == 1),
            deterministic=True,
        )
        failing = (firsts <= k) & (chances > lowest)
        for part, own in zip(parts_of(simulator), struck, strict=True):
            each = part.force_losses((own & failing[:, None]).ravel())
            chances *= each.reshape(count, -1).prod(axis=1)
        outcome = simulator.step(rng, simulator.checked(actions), outcome)
        ratios = sum(
            ((part.squared_norm / part.envelope).reshape(count, -1) * own).sum(axis=1)
            for part, own in zip(parts_of(outcome), struck, strict=True)
        )
        totals = np.bincount(victims, ratios * chances * (chances <= lowest), loops)
        shares = np.maximum(shares, totals / episodes)
    return shares


def drilled(
    results: list[Evaluation], actor: Policy, system: System, rng: np.random.Generator
) -> list[Evaluation]:
    """The loops' results, with "met" withdrawn where long outages alone pass the envelope."""
    at_risk = np.flatnonzero(list(map(_is_at_risk, loops_of(system), results)))
    if not len(at_risk):
        return results
    count = min(_EPISODES_A_LOOP * len(at_risk), _MOST_EPISODES, results[0].episodes // 2)
    victims = np.resize(at_risk, count)
    shares = outage_shares(actor, system, victims, results[0].steps, rng)
    reason = (
        "the policy does not come back from a long outage, as if silent at large errors: such rare "
        "episodes alone seem to take {:.2g} times the envelope"
    )
    return [
        dataclasses.replace(result, verdict="inconclusive", reason=reason.format(share))
        if share > 1
        else result
        for result, share in zip(results, shares, strict=True)
    ]
