"""Monte Carlo scores of a policy."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ett_gym import analysis, presets
from ett_gym._support import EPISODES, TRANSMIT_COST, VIOLATION_COST, checks, threads
from ett_gym.policies import PolicyLike, as_policy, proof_for, reseeded, schedule_of
from ett_gym.problem import Problem
from ett_gym.scoring._account import Account
from ett_gym.scoring._result import Evaluation
from ett_gym.scoring._verdict import Claims
from ett_gym.simulation import Simulator, checked_actions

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

    def length(self, problem: Problem) -> int:
        return analysis.run_length(problem) if self.steps is None else self.steps


def checked_effort(episodes: Any, steps: Any, seed: Any) -> Effort:
    return Effort(
        checks.integer("episodes", episodes, 2),
        None if steps is None else checks.integer("steps", steps),
        checks.integer("seed", seed, 0),
    )


def simulate(
    policy: PolicyLike,
    problem: Problem,
    effort: Effort,
    stream: int | tuple[int, ...],
    *,
    progress: Progress | None = None,
    normalize: Any = None,
    **weights: Any,
) -> Evaluation:
    """:func:`evaluate` on a chosen stream of random numbers."""
    episodes, steps = effort.episodes, effort.length(problem)
    world, coin = np.random.SeedSequence(effort.seed, spawn_key=np.ravel(stream).tolist()).spawn(2)
    rng = np.random.default_rng(world)
    actor = as_policy(
        reseeded(policy, int(coin.generate_state(1)[0])), problem.dimension, normalize
    )
    account = Account(problem, episodes, steps)

    batch = 4096 if problem.dimension <= 4 else 1024
    with threads.one_blas_thread():
        for done in range(0, episodes, batch):
            count = min(batch, episodes - done)
            simulator = Simulator(problem, count, **weights)
            outcome, pair, state = simulator.reset(rng), simulator.pair, None
            account.open(outcome)
            for k in range(1, steps + 1):
                actions, state = actor.predict(
                    outcome.observation,
                    state=state,
                    episode_start=np.full(count, k == 1),
                    deterministic=True,
                )
                actions = checked_actions(actions, count)
                account.decided(k, pair, 0, actions)
                outcome = simulator.step(rng, actions, outcome)
                account.moved(k, outcome)
                if progress is not None and (k == steps or k % _REPORT_EVERY == 0):
                    progress(done + count * k // steps, episodes)
            account.close(outcome)
    claims = Claims(schedule_of(policy), proof_for(policy, problem))
    return account.result(claims, effort.steps is not None, effort.seed)


def evaluate(
    policy: PolicyLike,
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int | None = None,
    seed: int = 0,
    *,
    transmit_cost: float = TRANSMIT_COST,
    violation_cost: float = VIOLATION_COST,
    state_cost: Any = 0.0,
    input_cost: Any = 0.0,
    normalize: Any = None,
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
        function may take one observation or, much faster, a batch. It is tried on two made-up
        batches to find out which.
    problem : Problem, preset name or path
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
    normalize : VecNormalize or False, optional
        The statistics of a model that was trained behind that wrapper, if it is no longer
        attached. Such a model is refused without them; ``False`` says that its inputs were raw.
    progress : callable, optional
        Called with the episodes done and their total.

    Examples
    --------
    >>> from ett_gym import policies
    >>> result = evaluate(policies.EventTriggered("scalar"), "scalar", episodes=2000)
    >>> result.verdict, 0.12 < result.transmission_fraction < 0.13
    ('met', True)
    """
    return simulate(
        policy,
        presets.resolve(problem),
        checked_effort(episodes, steps, seed),
        REPORTING,
        progress=progress,
        normalize=normalize,
        transmit_cost=transmit_cost,
        violation_cost=violation_cost,
        state_cost=state_cost,
        input_cost=input_cost,
    )
