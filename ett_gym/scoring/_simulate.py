"""The Monte Carlo run of one policy on one system."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from ett_gym import policies, simulation
from ett_gym._agents import models
from ett_gym._defaults import (
    EPISODES,
    MOST_EPISODES,
    MOST_STEPS,
    DefaultCount,
    SuitedCount,
)
from ett_gym._support import Array, checks, estimates
from ett_gym._workers import parallel
from ett_gym.moments import run_length
from ett_gym.policies import Policy, PolicyLike
from ett_gym.problem import System, Task, TrueLoop, any_loops_in
from ett_gym.scoring._account import Account
from ett_gym.scoring._draws import generator
from ett_gym.scoring._result import Evaluation, of_a_link
from ett_gym.scoring._settled import SCORE_NAMES, first_settled_step, of_loops
from ett_gym.scoring._shields import plan_for, with_shield
from ett_gym.scoring._statistics import Estimate, Scores
from ett_gym.scoring._stress import stress_tested
from ett_gym.scoring._truth import World, steps_for
from ett_gym.scoring._verdict import Claims, is_exact
from ett_gym.simulation import Batch, Outcome, Step

Progress: TypeAlias = Callable[[int, int], None]
"""Called with the work done so far and the total."""

# Streams of random numbers. No seed gives one stream's draws in another.
REPORTING, SELECTING, STEERING = range(3)

_REPORT_EVERY = 400

# glibc hands freed blocks back to the system unless it has seen a larger one freed. Without this,
# a policy's arrays are paged in afresh at every step, which can double the time.
np.empty(2**21)


class Effort(NamedTuple):
    """The size and the seed of a simulation. ``steps=None`` means ``analysis.run_length``."""

    episodes: int
    steps: int | None
    seed: int

    def length(self, task: Task) -> int:
        """For a set, that of its longest member."""
        if self.steps is None:
            return run_length(task)
        return checks.integer("steps", self.steps, 1, MOST_STEPS // len(any_loops_in(task)))


def checked_effort(episodes: Any, steps: Any, seed: Any, task: Task | None = None) -> Effort:
    """With the ``task``, the default number of episodes becomes the one that suits it."""
    if episodes is None or isinstance(episodes, DefaultCount):
        episodes = SuitedCount(EPISODES if task is None else task.default_episodes)
    elif not isinstance(episodes, SuitedCount):
        episodes = checks.integer("episodes", episodes, 2, MOST_EPISODES)
    return Effort(
        episodes,
        None if steps is None else checks.integer("steps", steps, 1, MOST_STEPS),
        checks.integer("seed", seed, 0),
    )


def _draws(problem: System, episodes: int, steps: int) -> int | None:
    """Their number, if the steps' Gaussian noise and luck are all that is drawn."""
    for loop in problem.distinct_loops:
        if loop.noise != "gaussian" or loop.sensor is not None or not loop.channel.is_exact:
            return None
    return episodes * (steps + 1) * (problem.dimension + len(problem.loops))


def streams(
    effort: Effort, stream: int | tuple[int, ...]
) -> tuple[np.random.SeedSequence, int, np.random.SeedSequence]:
    """The seeds of the noise and the losses, of a stochastic policy, and of the stress tests."""
    seeds = np.random.SeedSequence(effort.seed, spawn_key=np.ravel(stream).tolist())
    world, policy, stress = seeds.spawn(3)
    return world, int(policy.generate_state(1)[0]), stress


def _columns(system: System) -> int:
    """How many loops of one kind a step should move at once."""
    return 4096 if max(loop.dimension for loop in system.distinct_loops) <= 4 else 1024


def batch_size(system: System) -> int:
    """How many episodes are simulated side by side."""
    return max(_columns(system) // max(map(len, system.distinct_loops.values())), 64)


class Bookkeeper(Protocol):
    """Follows one distinct loop through a batch."""

    def open(self, outcome: Outcome) -> None: ...

    def decided(self, k: int, pair: Array, attempted: np.ndarray, /) -> None: ...

    def moved(self, k: int, outcome: Outcome) -> None: ...


def run_batch(
    actor: Policy,
    simulator: Batch,
    accounts: Sequence[Bookkeeper],
    rng: np.random.Generator,
    steps: int,
) -> Iterator[tuple[int, Step, Any]]:
    """Yields k, the outcome and the policy's state, as each step is done."""
    outcome, state = simulator.reset(rng), None
    parts = simulator.parts
    for account, part in zip(accounts, outcome.parts, strict=True):
        account.open(part)
    starting = np.ones(simulator.count, np.bool_)
    for k in range(1, steps + 1):
        actions, state = actor.predict(
            outcome.observation, state=state, episode_start=starting, deterministic=True
        )
        starting = np.zeros(simulator.count, np.bool_)
        actions = simulator.checked(actions)
        for account, loop, attempted in zip(
            accounts, parts, simulator.attempts(actions), strict=True
        ):
            account.decided(k, loop.joint_pair, attempted)
        outcome = simulator.step(rng, actions, outcome)
        for account, part in zip(accounts, outcome.parts, strict=True):
            account.moved(k, part)
        yield k, outcome, state


def simulate_system(
    policy: PolicyLike,
    problem: System,
    effort: Effort,
    stream: int | tuple[int, ...],
    *,
    progress: Progress | None = None,
    normalize: models.Statistics = None,
    stress_tests: bool | None = None,
    set_size: int | None = None,
    truth: TrueLoop | None = None,
    **weights: Any,
) -> Evaluation:
    """:func:`evaluate` on a chosen stream of random numbers.

    By default only a report gets all the ``stress_tests``. In a set no policy's proof counts, and
    ``set_size`` problems share the risk of a false "violated". Nor does any on a ``truth``.
    """
    episodes, steps = int(effort.episodes), effort.length(problem)
    if truth is not None and effort.steps is None:
        steps = steps_for(truth)
    seeds, policy_seed, stress = streams(effort, stream)
    world = World.of(problem, truth)
    distinct, loops = world.system.distinct_loops, len(problem.loops)
    actor = policies.as_policy(policies.reseeded(policy, policy_seed), problem, normalize)
    plan = plan_for(actor, problem, episodes, truth is not None)
    actor = plan.actor
    schedules, switched = policies.schedules_of(policy, problem), policies.switches(actor)
    if not world.has_exact_moments:
        schedules = (None,)
    first_settled, settled = first_settled_step(problem, steps), Scores(names=SCORE_NAMES)
    parts = simulation.simulator_for(world.system, 1, **weights).parts
    accounts = [
        Account(
            loop.simulated,
            len(places),
            episodes,
            steps,
            not all(is_exact(loop.simulated, schedules[i], steps) for i in places),
            plan.pooled,
            first_settled,
            part.control_weights,
            world.is_conditional,
        )
        for (loop, places), part in zip(distinct.items(), parts, strict=True)
    ]
    overall, collisions, diverged, forced = Scores(), estimates.RunningMean(), 0, 0

    batch = max(batch_size(problem), plan.pooled)
    batch = min(batch, max(4 * _columns(problem) // plan.loops, 1), plan.most_episodes)
    draws = _draws(problem, episodes, steps) if truth is None else None
    shape = tuple((loop.dimension, len(places)) for loop, places in distinct.items())
    key = shape, episodes, steps, effort.seed, stream
    with parallel.one_blas_thread(), generator(seeds, key, draws, steps) as rng:
        for done in range(0, episodes, batch):
            count = min(batch, episodes - done)
            simulator = simulation.simulator_for(world.system, count, **weights)
            if isinstance(simulator, simulation.TrueSimulator):
                simulator.is_conditional = accounts[0].is_estimating
            collided = np.zeros(count)
            for k, outcome, state in run_batch(plan.sharing, simulator, accounts, rng, steps):
                if outcome.collided is not None:
                    collided += outcome.collided
                if k == steps and isinstance(state, policies.Pools):
                    forced += int(state.forced.sum())
                if progress is not None and (k == steps or k % _REPORT_EVERY == 0):
                    progress(done + count * k // steps, episodes)
            ends = outcome.parts
            collisions.add(collided / steps)
            each = zip(accounts, ends, simulator.parts, strict=True)
            closed = [account.close(end, part.ages) for account, end, part in each]
            totals = np.sum([scores.sum(axis=2) for scores in closed], axis=0)
            overall.add(totals[:3] / np.array([[1], [loops], [1]]))
            if first_settled is not None:
                settled.add(totals[3:] / np.array([[loops], [1]]))
            diverged += int(
                np.hstack([end.diverged.reshape(count, -1) for end in ends]).any(axis=1).sum()
            )

    results, risk = {}, estimates.RISK / (2 * loops)
    for account, (loop, places) in zip(accounts, distinct.items(), strict=True):
        for member, place in enumerate(places):
            proof = None if set_size or truth else policies.proof_for(actor, loop)
            claims = Claims(schedules[place], proof, truth is None)
            results[place] = account.result(
                member, claims, effort.steps is not None, effort.seed, risk, risk / (set_size or 1)
            )
    ordered = [results[place] for place in range(loops)]
    with parallel.one_blas_thread():
        thorough = stream == REPORTING if stress_tests is None else stress_tests
        rng = np.random.default_rng(stress)
        ordered = stress_tested(ordered, actor, world.system, rng, thorough)
        if thorough:
            inner = actor.members[0] if isinstance(actor, policies.Shielded) else actor
            policies.check_rows(inner, problem)
    if policies.switches(actor) > switched:  # A function answered batches as another policy.
        weights |= {"progress": progress, "stress_tests": stress_tests, "set_size": set_size}
        return simulate_system(actor, problem, effort, stream, truth=truth, **weights)
    scores = overall.estimates()
    if outcome.collided is not None:
        scores["collision_fraction"] = collisions.estimate()
    if problem.is_link:
        scores["control_cost"] = estimates.sum_of_estimates([p.control_cost for p in ordered])
    if first_settled is not None and problem.is_link:
        scores["settled"] = of_loops([loop.settled for loop in ordered], settled.estimates())
    result = of_a_link(ordered, scores, diverged) if problem.is_link else ordered[0]
    if isinstance(actor, policies.Shielded):
        result = with_shield(result, plan, forced)
    return result if weights.get("prices") is None else _with_priced_cost(result)


def _with_priced_cost(result: Evaluation) -> Evaluation:
    decisions, total = result.steps * max(len(result.loops), 1), result.mean_return
    cost = Estimate(-total / decisions, -total.high / decisions, -total.low / decisions)
    loops = tuple(map(_with_priced_cost, result.loops))
    return dataclasses.replace(result, priced_cost=cost, loops=loops)
