"""Monte Carlo scores of a policy, and the verdict on the objective."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from ett_gym import presets
from ett_gym._support import EPISODES, STEPS, TRANSMIT_COST, VIOLATION_COST, Array, checks, files
from ett_gym.analysis import ROUNDING, Schedule
from ett_gym.policies import PolicyLike, as_policy, reseeded, schedule_of
from ett_gym.problem import Problem, burst_growth
from ett_gym.scoring._statistics import Band, Estimate, Tally
from ett_gym.simulation import BLAS_FROM, Simulator, checked_actions

Verdict: TypeAlias = Literal["met", "violated", "inconclusive"]
Progress: TypeAlias = Callable[[int, int], None]
"""Called with the work done so far and the total."""

LEAST_EPISODES = 100
"""With fewer, the band's normal approximation is too rough to support a verdict."""

# Streams of random numbers. No seed gives one stream's draws in another.
REPORTING, SELECTING, STEERING = range(3)


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The scores of one policy on one problem.

    The curves are indexed by k = 0 … steps + 1, as the last decision moves the state once more.
    """

    mean_return: Estimate
    transmission_fraction: Estimate
    peak_ratio: float
    """The largest ``second_moment / envelope`` over k ≥ 1."""
    peak_step: int
    verdict: Verdict
    reason: str
    diverged_episodes: int
    episodes: int
    steps: int
    seed: int
    second_moment: Array = dataclasses.field(repr=False)
    envelope: Array = dataclasses.field(repr=False)
    band_low: Array = dataclasses.field(repr=False)
    band_high: Array = dataclasses.field(repr=False)
    """With ``band_low``, a 95% band for the second moment that holds for all k at once."""
    send_rate: Array = dataclasses.field(repr=False)
    """The share of episodes that transmit at k. It is 0 at both ends, where nothing is decided."""

    def to_dict(self) -> dict[str, Any]:
        """The scores and curves in JSON's types."""
        return {"format": "ett-gym evaluation", "version": 1, **files.plain(vars(self))}


def fourth_moment_growth(policy: Any, problem: Problem) -> float:
    """ρ(A)⁴ × loss rate. A policy that skips chances to send makes the runs of losses longer."""
    return burst_growth(problem, 4, *(schedule_of(policy) or Schedule()))


def _judge(band: Band, episodes: int, diverged: int, growth: float) -> tuple[Verdict, str]:
    """The verdict from a band for the ratio of the second moment to the envelope, from k = 1."""
    doubts = []
    if diverged:
        doubts.append(f"{diverged} of {episodes} episodes diverged")
    if growth >= 1:
        doubts.append(
            f"‖x‖² has infinite variance in the long run (ρ(A)⁴ × loss rate = {growth:.4g} ≥ 1), "
            "so no upper band holds"
        )
    if episodes < LEAST_EPISODES:
        doubts.append(f"a verdict needs at least {LEAST_EPISODES} episodes")
    elif band.low.max() > 1 + ROUNDING:
        found = (
            f"at k = {band.low.argmax() + 1} the second moment is at least "
            f"{band.low.max():.4g} times the envelope"
        )
        return "violated", "; ".join([found, *doubts])
    if doubts:
        return "inconclusive", "; ".join(doubts)
    reach = f"{band.high.max():.4g} of the envelope at k = {band.high.argmax() + 1}"
    if band.high.max() > 1 + ROUNDING:
        return "inconclusive", f"the band reaches {reach}; more episodes would narrow it"
    return "met", f"the band stays under the envelope up to k = {len(band.high)}, reaching {reach}"


def checked_effort(episodes: Any, steps: Any, seed: Any) -> tuple[int, int, int]:
    return (
        checks.integer("episodes", episodes, 2),
        checks.integer("steps", steps),
        checks.integer("seed", seed, 0),
    )


def _blas_threads(problem: Problem) -> contextlib.AbstractContextManager:
    """A large transition calls SciPy's BLAS and a policy NumPy's. Their thread pools, taking
    turns at every step, slow each other several times over."""
    large = problem.dimension >= BLAS_FROM
    return threadpool_limits(1, "blas") if large else contextlib.nullcontext()


def simulate(
    policy: PolicyLike,
    problem: Problem,
    episodes: int,
    steps: int,
    seed: int,
    stream: int,
    costs: tuple[float, float] = (TRANSMIT_COST, VIOLATION_COST),
    progress: Progress | None = None,
    normalize: Any = None,
) -> Evaluation:
    """:func:`evaluate` on a chosen stream of random numbers."""
    episodes, steps, seed = checked_effort(episodes, steps, seed)
    world, coin = np.random.SeedSequence(seed, spawn_key=(stream,)).spawn(2)
    rng = np.random.default_rng(world)
    actor = as_policy(
        reseeded(policy, int(coin.generate_state(1)[0])), problem.dimension, normalize
    )
    envelope = problem.envelope(np.arange(steps + 2))
    ratios, totals, sent, diverged = Tally(steps + 1), Tally(2), np.zeros(steps + 2), 0

    batch = 4096 if problem.dimension <= 4 else 1024
    for done in range(0, episodes, batch):
        count = min(batch, episodes - done)
        simulator = Simulator(problem, count, *costs)
        outcome = simulator.reset(rng)
        ratios.add(0, outcome.squared_norm, 1 / envelope[1])
        returns, sends, state = np.zeros(count), np.zeros(count, np.int64), None
        with _blas_threads(problem):
            for k in range(1, steps + 1):
                actions, state = actor.predict(
                    outcome.observation,
                    state=state,
                    episode_start=np.full(count, k == 1),
                    deterministic=True,
                )
                actions = checked_actions(actions, count)
                outcome = simulator.step(rng, actions, outcome)
                ratios.add(k, outcome.squared_norm, 1 / envelope[k + 1])
                returns += outcome.reward
                sends += actions
                sent[k] += np.count_nonzero(outcome.transmitted)
        totals.add(0, returns)
        totals.add(1, sends / steps)
        diverged += int(np.count_nonzero(outcome.diverged))
        if progress is not None:
            progress(done + count, episodes)

    band = ratios.band()
    verdict, reason = _judge(band, episodes, diverged, fourth_moment_growth(policy, problem))
    start = problem.initial_state @ problem.initial_state
    mean, low, high = (np.concatenate([[start], curve * envelope[1:]]) for curve in band)
    return Evaluation(
        mean_return=totals.estimate(0),
        transmission_fraction=totals.estimate(1),
        peak_ratio=float(band.mean.max()),
        peak_step=int(band.mean.argmax()) + 1,
        verdict=verdict,
        reason=reason,
        diverged_episodes=diverged,
        episodes=episodes,
        steps=steps,
        seed=seed,
        second_moment=mean,
        envelope=envelope,
        band_low=low,
        band_high=high,
        send_rate=sent / episodes,
    )


def evaluate(
    policy: PolicyLike,
    problem: presets.ProblemLike,
    episodes: int = EPISODES,
    steps: int = STEPS,
    seed: int = 0,
    *,
    transmit_cost: float = TRANSMIT_COST,
    violation_cost: float = VIOLATION_COST,
    normalize: Any = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Score a policy by simulation, and judge whether it meets the objective.

    The verdict is ``"met"`` if a 95% band for E‖x_k‖², valid for all simulated k at once, lies
    under the envelope, ``"violated"`` if it lies above at some k, and otherwise
    ``"inconclusive"``. It is never ``"met"`` if an episode diverged or the variance is infinite.
    Memory does not grow with the number of episodes.

    Parameters
    ----------
    policy : object with ``predict``, or function
        One of ours, a Stable-Baselines3 model, or a function from observations to actions. A
        function may take one observation or, much faster, a batch. It is tried on two made-up
        batches to find out which.
    problem : Problem, preset name or path
        It need not be the problem that the policy was built for, only of the same dimension.
    episodes, steps : int
    seed : int
        Policies scored with the same seed, episodes and steps meet the same noise and losses.
        These draws are never the ones that tuning and training select on, whatever the seeds.
    transmit_cost, violation_cost : float
        The weights of the reward, which affect only ``mean_return``.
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
    costs = (transmit_cost, violation_cost)
    problem = presets.resolve(problem)
    return simulate(policy, problem, episodes, steps, seed, REPORTING, costs, progress, normalize)
