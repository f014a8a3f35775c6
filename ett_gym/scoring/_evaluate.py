"""Monte Carlo scores of a policy."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import policies, presets, simulation
from ett_gym._support import (
    EPISODES,
    MOST_EPISODES,
    MOST_STEPS,
    TRANSMIT_COST,
    VIOLATION_COST,
    checks,
    estimates,
    models,
    parallel,
)
from ett_gym.checker import infeasibility_proofs
from ett_gym.moments import run_length
from ett_gym.policies import Policy, PolicyLike
from ett_gym.problem import System
from ett_gym.scoring._account import Account
from ett_gym.scoring._draws import generator
from ett_gym.scoring._findings import Code
from ett_gym.scoring._result import Evaluation, of_a_link, with_finding
from ett_gym.scoring._statistics import Estimate, Scores
from ett_gym.scoring._stress import stress_tested
from ett_gym.scoring._verdict import LEAST_EPISODES, Claims, is_exact
from ett_gym.simulation import Batch, PricesLike, Step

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

    def length(self, problem: System) -> int:
        if self.steps is None:
            return run_length(problem)
        return checks.integer("steps", self.steps, 1, MOST_STEPS // len(problem.loops))


def checked_effort(episodes: Any, steps: Any, seed: Any) -> Effort:
    return Effort(
        checks.integer("episodes", episodes, 2, MOST_EPISODES),
        None if steps is None else checks.integer("steps", steps, 1, MOST_STEPS),
        checks.integer("seed", seed, 0),
    )


def _draws(problem: System, episodes: int, steps: int) -> int | None:
    """Their number, if the steps' Gaussian noise and luck are all that is drawn."""
    for loop in problem.distinct_loops:
        if loop.noise != "gaussian" or loop.sensor is not None or not loop.channel.is_exact:
            return None
    return episodes * (steps + 1) * (problem.dimension + len(problem.loops))


def _run_batch(
    actor: Policy, simulator: Batch, accounts: list[Account], rng: np.random.Generator, steps: int
) -> Iterator[tuple[int, Step]]:
    """Yields k and the outcome, as each step is done."""
    outcome, state = simulator.reset(rng), None
    pairs = [part.pair for part in simulator.parts]
    for account, part in zip(accounts, outcome.parts, strict=True):
        account.open(part)
    starting = np.ones(simulator.count, np.bool_)
    for k in range(1, steps + 1):
        actions, state = actor.predict(
            outcome.observation, state=state, episode_start=starting, deterministic=True
        )
        starting = np.zeros(simulator.count, np.bool_)
        actions = simulator.checked(actions)
        for account, pair, own in zip(accounts, pairs, simulator.attempts(actions), strict=True):
            account.decided(k, pair, own)
        outcome = simulator.step(rng, actions, outcome)
        for account, part in zip(accounts, outcome.parts, strict=True):
            account.moved(k, part)
        yield k, outcome


def simulate(
    policy: PolicyLike,
    problem: System,
    effort: Effort,
    stream: int | tuple[int, ...],
    *,
    progress: Progress | None = None,
    normalize: models.Statistics = None,
    stress_tests: bool | None = None,
    **weights: Any,
) -> Evaluation:
    """:func:`evaluate` on a chosen stream of random numbers.

    By default only a report gets all the ``stress_tests``.
    """
    episodes, steps = effort.episodes, effort.length(problem)
    seeds = np.random.SeedSequence(effort.seed, spawn_key=np.ravel(stream).tolist())
    world, coin, stress = seeds.spawn(3)
    distinct, loops = problem.distinct_loops, len(problem.loops)
    actor = policies.as_policy(
        policies.reseeded(policy, int(coin.generate_state(1)[0])), problem, normalize
    )
    schedules, switched = policies.schedules_of(policy, problem), policies.switches(actor)
    accounts = [
        Account(
            loop,
            len(places),
            episodes,
            steps,
            not all(is_exact(loop, schedules[i], steps) for i in places),
        )
        for loop, places in distinct.items()
    ]
    overall, collisions, diverged = Scores(), estimates.RunningMean(), 0

    columns = 4096 if max(loop.dimension for loop in distinct) <= 4 else 1024
    batch = max(columns // max(map(len, distinct.values())), 64)
    key = problem, episodes, steps, effort.seed, stream
    with parallel.one_blas_thread(), generator(world, key, _draws(problem, episodes, steps)) as rng:
        for done in range(0, episodes, batch):
            count = min(batch, episodes - done)
            simulator = simulation.simulator_for(problem, count, **weights)
            collided = np.zeros(count)
            for k, outcome in _run_batch(actor, simulator, accounts, rng, steps):
                if outcome.collided is not None:
                    collided += outcome.collided
                if progress is not None and (k == steps or k % _REPORT_EVERY == 0):
                    progress(done + count * k // steps, episodes)
            ends = outcome.parts
            collisions.add(collided / steps)
            totals = sum(a.close(end).sum(axis=2) for a, end in zip(accounts, ends, strict=True))
            overall.add(totals / np.array([[1], [loops], [1]]))
            diverged += int(
                np.hstack([end.diverged.reshape(count, -1) for end in ends]).any(axis=1).sum()
            )

    results = {}
    for account, (loop, places) in zip(accounts, distinct.items(), strict=True):
        for member, place in enumerate(places):
            claims = Claims(schedules[place], policies.proof_for(actor, loop))
            results[place] = account.result(
                member, claims, effort.steps is not None, effort.seed, estimates.RISK / (2 * loops)
            )
    ordered = [results[place] for place in range(loops)]
    with parallel.one_blas_thread():
        thorough = stream == REPORTING if stress_tests is None else stress_tests
        ordered = stress_tested(ordered, actor, problem, np.random.default_rng(stress), thorough)
    if (
        policies.switches(actor) > switched
    ):  # A function turned out to answer batches as another policy.
        return simulate(
            actor, problem, effort, stream, progress=progress, stress_tests=stress_tests, **weights
        )
    scores = overall.estimates()
    if outcome.collided is not None:
        scores["collision_fraction"] = collisions.estimate()
    result = ordered[0] if problem.kind == "loop" else of_a_link(ordered, scores, diverged)
    return result if weights.get("prices") is None else _with_priced_cost(result)


def _with_advice(result: Evaluation, policy: PolicyLike, system: System) -> Evaluation:
    """Name the remedy for a user's policy, and say where a score is not the policy's own."""
    if (share := policies.guard_share_of(policy) or 0.0) > policies.MOST_GUARD_SHARE:
        return with_finding(result, Code.GUARD.found(share))
    could_help = result.verdict != "met" and result.episodes >= LEAST_EPISODES
    if could_help and policies.lacks_calibration(policy) and not infeasibility_proofs(system):
        return with_finding(result, Code.CALIBRATE.found())
    return result


def _with_priced_cost(result: Evaluation) -> Evaluation:
    decisions, total = result.steps * max(len(result.loops), 1), result.mean_return
    cost = Estimate(-total / decisions, -total.high / decisions, -total.low / decisions)
    loops = tuple(map(_with_priced_cost, result.loops))
    return dataclasses.replace(result, priced_cost=cost, loops=loops)


def evaluate(
    policy: PolicyLike,
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    transmit_cost: float = TRANSMIT_COST,
    violation_cost: float = VIOLATION_COST,
    state_cost: ArrayLike = 0.0,
    input_cost: ArrayLike = 0.0,
    prices: PricesLike = None,
    normalize: models.Statistics = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Score a policy by simulation, and judge whether it meets the objective.

    ``Always``, ``Never``, ``Periodic`` and ``Random`` are judged for all k by their exact moments,
    and a ``Ledger`` on its own problem by its proof.
    Otherwise the verdict is ``"met"`` if a 95% band for E‖x_k‖², valid for all simulated k at
    once, lies under the envelope, ``"violated"`` if it lies above at some k, and else
    ``"inconclusive"``. ``basis`` and ``reason`` say how it was reached. Memory does not grow
    with the number of episodes.

    Parameters
    ----------
    policy : object with ``predict``, or function
        One of ours, a Stable-Baselines3 model, or a function from observations to actions. A
        function may take one observation or, much faster, a batch. It gets batches only while it
        answers them as it does their rows. It must keep no memory.
        On a contended link it gets one loop's observation in each row, and a list gives a policy
        to each loop.
    problem : Problem, SharedLink, ContendedLink, preset name or path
        It need not be the problem that the policy was built for, only of the same dimension.
    episodes : int
    steps : int, optional
        The default is ``analysis.run_length(problem)``. If that is cut short by its cap, no
        simulation says ``"met"``. A number of your own is used as it is.
    seed : int
        Policies scored with the same seed, episodes and steps meet the same noise and losses.
        These draws are never the ones that tuning and training select on, whatever the seeds.
    transmit_cost, violation_cost : float
        The weights of the reward, which affect only ``mean_return``.
    state_cost, input_cost : float or array_like
        Q and R of a quadratic cost, which gives ``control_cost`` and comes off the return.
    prices : array_like, optional
        Those of the priced reward, which gives ``priced_cost`` and is then the one in
        ``mean_return``. A ``Priced-v0`` id as the problem brings its own.
    normalize : VecNormalize or False, optional
        The statistics of a model that was trained behind that wrapper, if it is no longer
        attached. Such a model is refused without them; ``False`` says that its inputs were raw.
        A normalised DQN that was loaded with an unnormalised ``env`` leaves no trace, so pass them
        there too. A model of stacked or otherwise changed observations is refused: give a policy
        that changes them likewise.
    progress : callable, optional
        Called with the episodes done and their total.

    Returns
    -------
    Evaluation
        The scores, the curves and the verdict.

    Examples
    --------
    >>> from ett_gym import policies
    >>> result = evaluate(policies.EventTriggered("scalar"), "scalar", episodes=2000)
    >>> result.verdict, 0.12 < result.transmission_fraction < 0.13
    ('met', True)
    """
    system, effort = presets.resolve(problem), checked_effort(episodes, steps, seed)
    prices = simulation.checked_prices(prices, system, problem)
    simulation.require_prices_within(prices, system, effort.length(system))
    result = simulate(
        policy,
        system,
        effort,
        REPORTING,
        progress=progress,
        normalize=normalize,
        transmit_cost=transmit_cost,
        violation_cost=violation_cost,
        state_cost=state_cost,
        input_cost=input_cost,
        prices=prices,
    )
    return _with_advice(result, policy, system)
