"""The Monte Carlo run of one policy on one system."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from ett_gym.moments import Schedule, run_length
from ett_gym.policies import Policy, PolicyLike
from ett_gym.problem import System, Task, TrueLoop, any_loops_in
from ett_gym.scoring._account import Account
from ett_gym.scoring._draws import generator
from ett_gym.scoring._result import Evaluation, of_a_link
from ett_gym.scoring._settled import SCORE_NAMES, first_settled_step, of_loops
from ett_gym.scoring._shields import Plan, plan_for, with_shield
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
    outcome = simulator.reset(rng)
    state = None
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


class _Run:
    """The episodes of one evaluation, batch after batch, and what is kept of them."""

    def __init__(
        self,
        world: World,
        plan: Plan,
        schedules: Sequence[Schedule | None],
        sizes: tuple[int, int],
        first_settled: int | None,
        weights: Mapping[str, Any],
    ) -> None:
        """``sizes`` are the numbers of episodes and of steps."""
        self._system, self._plan, self._weights = world.system, plan, weights
        self._episodes, self._steps = sizes
        self._has_settled = first_settled is not None
        self.accounts: list[Account] = []
        parts = simulation.simulator_for(world.system, 1, **weights).parts
        for (loop, places), part in zip(world.system.distinct_loops.items(), parts, strict=True):
            is_known = all(is_exact(loop.simulated, schedules[i], self._steps) for i in places)
            account = Account(
                loop.simulated,
                len(places),
                *sizes,
                not is_known,
                plan.pooled,
                first_settled,
                part.control_weights,
                world.is_conditional,
            )
            self.accounts.append(account)
        self._overall = Scores()
        self._settled = Scores(names=SCORE_NAMES)
        self._collisions = estimates.RunningMean()
        self._diverged = 0
        self.forced = 0
        """The sends that a shield forced."""

    def simulate(self, batch: int, rng: np.random.Generator, progress: Progress | None) -> None:
        steps = self._steps
        for done in range(0, self._episodes, batch):
            count = min(batch, self._episodes - done)
            simulator = simulation.simulator_for(self._system, count, **self._weights)
            if isinstance(simulator, simulation.TrueSimulator):
                simulator.is_conditional = self.accounts[0].is_estimating
            collided = np.zeros(count)
            actor = self._plan.sharing
            for k, outcome, state in run_batch(actor, simulator, self.accounts, rng, steps):
                if outcome.collided is not None:
                    collided += outcome.collided
                if k == steps and isinstance(state, policies.Pools):
                    self.forced += int(state.forced.sum())
                if progress is not None and (k == steps or k % _REPORT_EVERY == 0):
                    progress(done + count * k // steps, self._episodes)
            self._can_collide = outcome.collided is not None
            self._collisions.add(collided / steps)
            self._close_a_batch(simulator, outcome)

    def _close_a_batch(self, simulator: Batch, last: Step) -> None:
        each = zip(self.accounts, last.parts, simulator.parts, strict=True)
        closed = [account.close(end, part.ages) for account, end, part in each]
        totals = np.sum([scores.sum(axis=2) for scores in closed], axis=0)
        # Returns and costs add up over a link's loops, while its fraction sent is their mean.
        loops = len(self._system.loops)
        self._overall.add(totals[:3] / np.array([[1], [loops], [1]]))
        if self._has_settled:
            self._settled.add(totals[3:] / np.array([[loops], [1]]))
        diverged = np.hstack([end.diverged.reshape(simulator.count, -1) for end in last.parts])
        self._diverged += int(diverged.any(axis=1).sum())

    def of_the_link(self, loops: list[Evaluation]) -> Evaluation:
        """From the results of its loops."""
        scores = self._overall.estimates()
        if self._can_collide:
            scores["collision_fraction"] = self._collisions.estimate()
        scores["control_cost"] = estimates.sum_of_estimates([loop.control_cost for loop in loops])
        if self._has_settled:
            stretches = [loop.settled for loop in loops]
            scores["settled"] = of_loops(stretches, self._settled.estimates())
        return of_a_link(loops, scores, self._diverged)


def _episodes_in_a_batch(problem: System, plan: Plan) -> int:
    """At least a shield's pool, and no more than its copies leave room for."""
    wanted = max(batch_size(problem), plan.pooled)
    with_copies = max(4 * _columns(problem) // plan.loops, 1)
    return min(wanted, with_copies, plan.most_episodes)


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
    episodes = int(effort.episodes)
    steps = effort.length(problem)
    if truth is not None and effort.steps is None:
        steps = steps_for(truth)
    seeds, policy_seed, stress = streams(effort, stream)
    world = World.of(problem, truth)
    distinct = world.system.distinct_loops
    actor = policies.as_policy(policies.reseeded(policy, policy_seed), problem, normalize)
    plan = plan_for(actor, problem, episodes, truth is not None)
    actor = plan.actor
    switches_before = policies.switches(actor)
    schedules = policies.schedules_of(policy, problem) if world.has_exact_moments else (None,)
    first_settled = first_settled_step(problem, steps)
    run = _Run(world, plan, schedules, (episodes, steps), first_settled, weights)

    draws = _draws(problem, episodes, steps) if truth is None else None
    shape = tuple((loop.dimension, len(places)) for loop, places in distinct.items())
    key = shape, episodes, steps, effort.seed, stream
    with parallel.one_blas_thread(), generator(seeds, key, draws, steps) as rng:
        run.simulate(_episodes_in_a_batch(problem, plan), rng, progress)

    by_place = {}
    risk = estimates.RISK / (2 * len(problem.loops))
    low_risk = risk / (set_size or 1)
    chose_steps = effort.steps is not None
    for account, (loop, places) in zip(run.accounts, distinct.items(), strict=True):
        proof = None if set_size or truth else policies.proof_for(actor, loop)
        for copy, place in enumerate(places):
            claims = Claims(schedules[place], proof, truth is None)
            by_place[place] = account.result(copy, claims, chose_steps, effort.seed, risk, low_risk)
    loops = [by_place[place] for place in sorted(by_place)]

    thorough = stream == REPORTING if stress_tests is None else stress_tests
    with parallel.one_blas_thread():
        loops = stress_tested(loops, actor, world.system, np.random.default_rng(stress), thorough)
        if thorough:
            inner = actor.members[0] if isinstance(actor, policies.Shielded) else actor
            policies.check_rows(inner, problem)
    if policies.switches(actor) > switches_before:
        # A function answered batches as another policy. From now on it gets one row at a time.
        weights |= {"progress": progress, "stress_tests": stress_tests, "set_size": set_size}
        return simulate_system(actor, problem, effort, stream, truth=truth, **weights)

    result = run.of_the_link(loops) if problem.is_link else loops[0]
    if isinstance(actor, policies.Shielded):
        result = with_shield(result, plan, run.forced)
    return result if weights.get("prices") is None else _with_priced_cost(result)


def _with_priced_cost(result: Evaluation) -> Evaluation:
    decisions = result.steps * max(len(result.loops), 1)
    total = result.mean_return
    cost = Estimate(-total / decisions, -total.high / decisions, -total.low / decisions)
    loops = tuple(map(_with_priced_cost, result.loops))
    return dataclasses.replace(result, priced_cost=cost, loops=loops)
