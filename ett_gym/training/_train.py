"""The training loop: learn, measure and save, round by round, and then calibrate."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger, make_output_format
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from threadpoolctl import threadpool_limits

from ett_gym import presets
from ett_gym._defaults import EPISODES, STEPS
from ett_gym._files import files
from ett_gym._objectives import COST
from ett_gym._support import Array, checks, versions
from ett_gym._workers import parallel
from ett_gym.moments import run_length
from ett_gym.policies import Network
from ett_gym.problem import (
    CostProblem,
    Problem,
    ProblemSet,
    Task,
    loops_in,
    require_envelope,
    system_of,
)
from ett_gym.scoring import (
    LEAST_EPISODES,
    SIMULATIONS,
    STEERING,
    Effort,
    Progress,
    Result,
    checked_effort,
    evaluate,
    on_every_core,
)
from ett_gym.simulation import Prices
from ett_gym.training import _remarks, _selection
from ett_gym.training._algorithms import ALGORITHMS, ROUND, algorithm_for
from ett_gym.training._models import anneal, build_model
from ett_gym.training._run_folder import Run, RunFolder
from ett_gym.tuning import (
    CalibrationError,
    GuardWarning,
    calibrate,
    objective_prices,
)

_MEASURED_EPISODES, _MEASURED_MEMBERS = 128, 4
"""For each point of the learning curve."""
_VALIDATE_EVERY = 12
"""Rounds between the validations of a run on the default reward."""
_DIVERGED = 1e4
"""A peak ratio above this means that the policy has gone silent."""
_PATIENCE = 6
"""A policy that has been silent for this many rounds is revived."""
_FLAT_PRICE = 0.1
"""The price of every step on a problem for which the value rule gives none."""


@dataclasses.dataclass(frozen=True)
class TrainingResult:
    """The checkpoint that a run kept.

    Attributes
    ----------
    policy : Network
        The trained policy, which runs in NumPy without torch.
    model : BaseAlgorithm
        The Stable-Baselines3 model with the same weights and observation scales, which lacks only
        the safety fallback. For a link it is the model of one loop. Where loops contend it can
        differ from ``policy`` at very large errors, as it limits (x, e) before scaling them and not
        afterwards.
    met : bool
        Whether it met the objective in validation, with a margin and without relying on the safety
        fallback, and ``evaluation`` is not violated. On a cost problem, whether that is bounded.
    summary : str
        How it was chosen, in a sentence.
    evaluation : Evaluation or CostEvaluation
        Its scores on fresh episodes, used for neither training nor selection.
    curve : list
        ``step``, ``transmission_fraction``, ``peak_ratio`` and ``mean_return`` after each round.
        On a cost problem the last two are ``control_cost`` and ``total_cost``.
    seconds : float
        Spent on learning and calibrating.
    """

    policy: Network
    model: BaseAlgorithm
    met: bool
    summary: str
    evaluation: Result
    curve: list[dict[str, float]] = dataclasses.field(repr=False)
    seconds: float

    def to_dict(self) -> dict[str, Any]:
        """The contents of ``run.json``."""
        fields = {k: v for k, v in vars(self).items() if k not in ("policy", "model")}
        return files.plain(
            {"format": "ett-gym run", "version": 1, **self.policy.metadata, **fields}
        )


def _derived_seed(seed: int, round_: int) -> int:
    return int(np.random.SeedSequence([seed, round_]).generate_state(1)[0])


def _revive(model: BaseAlgorithm) -> None:
    """Make an actor send with probability 0.5 again, and keep what its critic has learned.

    A policy that has gone silent for good sees only diverged states, where no action helps.
    """
    if isinstance(model.policy, ActorCriticPolicy):
        for parameter in model.policy.action_net.parameters():
            parameter.detach().zero_()
            model.policy.optimizer.state.pop(parameter, None)
        model._last_obs = None  # The next round starts new episodes.


def _few_members(task: Task) -> Task:
    """A point of the learning curve need not look at every member of a large set."""
    if len(task.systems) <= _MEASURED_MEMBERS:
        return task
    places = np.linspace(0, len(task.systems) - 1, _MEASURED_MEMBERS).round()
    return ProblemSet([task.systems[int(place)] for place in places])


def _has_gone_silent(point: dict[str, float], task: Task) -> bool:
    if isinstance(task, CostProblem):
        least = task.typical.cost + task.weights.offset(task.simulated)
        return point["transmission_fraction"] < 1e-4 and point["total_cost"] > 3 * least
    return point["peak_ratio"] > _DIVERGED


def _one_round(run: Run, problem: Task, rounds: int) -> None:
    settings, model, done = run.settings, run.model, len(run.curve)
    algorithm = algorithm_for(settings["algo"], problem)
    anneal(model, algorithm, done / rounds)
    recent = [_has_gone_silent(point, problem) for point in run.curve[-_PATIENCE:]]
    is_stuck = bool(recent) and all(recent) and algorithm.revives
    if is_stuck and done % _PATIENCE == 0 and done < rounds / 2:
        _revive(model)
    model.learn(algorithm.round, reset_num_timesteps=False, log_interval=None)  # type: ignore[arg-type]

    seed = _derived_seed(settings["seed"], done)
    # Left to itself, a cost's run would grow with the silences of a policy that is still poor.
    steps = run_length(problem) if problem.objective.shrinks_long_runs else run.effort.steps
    measured = SIMULATIONS[problem.objective](
        _selection.exported(model, settings["algo"], problem),
        _few_members(problem),
        Effort(_MEASURED_EPISODES, steps, seed),
        STEERING,
    )
    # The curve is stored as JSON, which has no infinity.
    scores = {name: getattr(measured, name) for name in problem.objective.learning_curve}
    point = {
        name: float(score) if math.isfinite(score) else 1e200 for name, score in scores.items()
    }
    run.curve.append({"step": model.num_timesteps, **point})
    for name, value in point.items():
        model.logger.record(f"objective/{name}", value)
    model.logger.dump(model.num_timesteps)

    if settings["plain_reward"] and (rounds - len(run.curve)) % _VALIDATE_EVERY == 0:
        found = _selection.validate(model, settings["algo"], problem, run.effort)
        run.best = max(filter(None, [run.best, found]), key=lambda each: each.mean_return)


def _prices(task: Task, effort: Effort) -> Prices | None:
    if isinstance(task, CostProblem):  # Its own reward is the objective.
        return None
    if not task.is_set:
        return _loop_prices(effort, loops_in(task)[0])
    if presets.preset_of(task):
        return tuple(objective_prices(task))
    return tuple(parallel.mapped(functools.partial(_loop_prices, effort), loops_in(task)))


def _loop_prices(effort: Effort, loop: Problem) -> Array:
    try:
        if presets.preset_of(loop):
            return np.asarray(objective_prices(loop))
        return np.asarray(
            objective_prices(loop, _remarks.quick(loop, effort).episodes, effort.steps)
        )
    except ValueError:  # The run goes on, and its calibration will say what is wrong.
        return np.array([_FLAT_PRICE])


def _pick_up(run: Run, size: int) -> None:
    """Give a restored run fresh random numbers and, as it is not stored, a replay buffer."""
    model = run.model
    model.set_random_seed(_derived_seed(run.settings["seed"], len(run.curve)))
    if isinstance(model, OffPolicyAlgorithm):
        gradient_steps, model.gradient_steps = model.gradient_steps, 0
        model.learn(4 * ROUND, log_interval=None)  # type: ignore[arg-type]
        model.gradient_steps = gradient_steps
    model.num_timesteps = len(run.curve) * size


class _Kept(NamedTuple):
    policy: Network
    met: bool
    summary: str


def _best_return(run: Run, problem: Task, notes: dict[str, Any]) -> _Kept:
    best = run.best
    assert best is not None  # The last round always validates.
    _selection.set_weights(run.model, best.weights)
    outcome = "meets" if best.met else "was not shown to meet"
    summary = (
        f"Kept the checkpoint at step {best.step:,}, which had the best return. It {outcome} the "
        "objective in validation."
    )
    return _Kept(_selection.exported(run.model, notes["algo"], problem, notes), best.met, summary)


def _calibrated(run: Run, problem: Task, notes: dict[str, Any]) -> _Kept:
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=GuardWarning):
            found = calibrate(
                _selection.exported(run.model, notes["algo"], problem, notes), problem, *run.effort
            )
        met = not found.leans_on_guard
        summary = f"{_remarks.CALIBRATED[problem.objective]} {found.summary}"
    except CalibrationError as error:
        found, met = error.nearest, False
        summary = _remarks.MISSED[problem.objective]
    run.seconds += time.perf_counter() - started
    _selection.adopt_gains(run.model, found)
    assert found.network is not None
    return _Kept(found.network, met, summary)


def _result(run: Run, problem: Task) -> TrainingResult:
    notes = {**run.settings, "versions": versions("stable-baselines3", "torch")}
    keep = _best_return if run.settings["plain_reward"] else _calibrated
    policy, met, summary = keep(run, problem, notes)
    fresh = evaluate(policy, problem, *run.effort)
    if met and fresh.verdict == problem.objective.failed:
        met, summary = False, f"{summary} {_remarks.FAILED_AFRESH[problem.objective]}"
    if met and not run.settings["plain_reward"]:
        summary += _remarks.against_the_value_rule(problem, run.effort, fresh)
    return TrainingResult(policy, run.model, met, summary, fresh, run.curve, run.seconds)


def _plan(
    problem: Task,
    algo: str,
    steps: int | None,
    seed: int,
    episodes: int | None,
    plain_reward: bool,
    folder: RunFolder | None,
) -> tuple[dict[str, Any], Effort]:
    """The checked settings that identify a run, and the size of its validations."""
    algo = checks.choice("algo", algo, ALGORITHMS)
    algorithm = algorithm_for(algo, problem)
    stored = folder.stored[0]["settings"] if folder and folder.stored else None
    if steps is None:
        steps = stored["steps"] if stored else algorithm.steps
    rounds = math.ceil(checks.integer("steps", steps) / algorithm.round)
    settings: dict[str, Any] = {
        "problem": problem.to_dict(),
        "algo": algo,
        "steps": rounds * algorithm.round,
        "seed": checks.integer("seed", seed, 0),
        "episodes": checks.integer(
            "episodes", checked_effort(episodes, None, 0, problem).episodes, LEAST_EPISODES
        ),
        "plain_reward": bool(plain_reward),
    }
    length = run_length(problem)
    # A run from 0.1.0 has episodes of 400 steps on any problem.
    begun = stored.get("episode_steps", STEPS) if stored else length
    if begun != STEPS:
        settings["episode_steps"] = begun
    # The default number is passed on as such, so that it can shrink for a long run.
    count = checked_effort(episodes, None, 0, problem).episodes
    effort = Effort(
        count if problem.objective.shrinks_long_runs else int(count),
        None if begun == length else begun,
        settings["seed"],
    )

    if folder is not None:
        folder.check_settings(settings)
    return settings, effort


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """The networks are so small that a second thread only costs time."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def _begun(
    problem: Task, settings: dict[str, Any], effort: Effort, folder: RunFolder | None
) -> Run:
    """A new run, or the folder's own where it stopped."""
    prices = folder.prices if folder else None
    if prices is None and not settings["plain_reward"]:
        prices = _prices(problem, effort)
    length = settings.get("episode_steps", STEPS)
    model = build_model(settings["algo"], problem, prices, settings["seed"], length)
    model.set_logger(Logger(None, []))
    run = Run(settings, effort, model, prices)
    if folder is not None:
        folder.begin(run)
        if run.curve:
            _pick_up(run, algorithm_for(settings["algo"], problem).round)
    return run


def train(
    problem: presets.ProblemLike = "scalar",
    algo: str = "ppo",
    *,
    out: files.PathLike | None = None,
    steps: int | None = None,
    seed: int = 0,
    episodes: int | None = EPISODES,
    plain_reward: bool = False,
    tensorboard: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    on_round: Callable[[int, int, Network], None] | None = None,
) -> TrainingResult:
    """Train a trigger that sends as little as it can while it meets the objective, or on a cost
    problem has the least total cost.

    It learns on the priced reward, with ``objective_prices``, and ends with ``calibrate``. Look at
    ``met`` in the result: that may have failed. A cost problem's own reward needs no prices.

    Parameters
    ----------
    problem : Problem, CostProblem, SharedLink, ContendedLink, ProblemSet, preset name or path
        The loops of a link must be equal, and have an envelope. They share one network, as a set's
        members do.
    algo : {"ppo", "dqn"}
        The algorithm: PPO by default, or DQN.
    out : path, optional
        A folder for checkpoints, the policy and the learning curve. Without it nothing is written.
    steps : int, optional
        Environment steps, rounded up to rounds of 25,600. The default is 1,638,400. Loops that
        contend have rounds of 102,400 steps of one loop, and 4,096,000 by default.
    seed : int
        The same seed gives the same run, unless another thread of this process trains meanwhile:
        Stable-Baselines3 draws from global generators. Run trainings side by side in processes.
    episodes : int
        Episodes in each validation and in the final evaluation. The default for a set is 4,000.
    plain_reward : bool
        Train on the environment's own reward, and keep the checkpoint with the best return.
    tensorboard : bool
        Write TensorBoard logs under ``out``.
    resume : bool
        Go on from the checkpoint in ``out``, which needs the same settings.
    overwrite : bool
        Replace a run that is already in ``out``.
    progress : callable, optional
        Called with the steps done and their total.
    on_round : callable, optional
        Called likewise, and with the policy so far, which has no calibration.

    Returns
    -------
    TrainingResult

    See Also
    --------
    ett_gym.evaluation.compare : Runs this trainer, or yours, over several tasks and seeds.
    export : Turns a model that you trained yourself into a policy file.

    Notes
    -----
    Both algorithms use 256 environments, out of step with each other, and two hidden layers of 32
    units on :class:`TriggerFeatures`. They see only observations and the reward, so on a bursty
    link no belief. Three settings follow the plant:

    - An episode has ``analysis.run_length`` steps.
    - The discount and PPO's λ follow how long a correction takes to pay off, which is long if the
      closed loop is slow or first magnifies an error.
    - The features magnify e where the error under the sparsest feasible period is small.

    On a cost problem the features have the ``units`` of ``problem.typical``, and the reward is
    divided by the price or the typical cost, whichever is larger. The discount is at least
    1 − 1/(8 × ``typical.silence``).

    If PPO goes silent for good in the first half of a run, its last layer is reset to send with
    probability 0.5. DQN is Double DQN with a squared error, as the usual Huber loss clips the rare
    large costs that make up a second moment. Prefer PPO on a shared link, or where the closed loop
    overshoots strongly.

    Examples
    --------
    >>> result = train("scalar", "ppo", out="runs/scalar")  # doctest: +SKIP
    >>> result.met  # doctest: +SKIP
    True
    """
    problem = presets.resolve(problem)
    system = system_of(problem)
    if system.is_link and system.objective is COST:
        raise ValueError(
            "train takes a single cost problem, and not a link of them. Use the value scheduler, "
            "or train on ETT/Gateway-v0 in your own loop."
        )
    if plain_reward:
        require_envelope(problem, "the choice of plain_reward")
    if len(system.distinct_loops) > 1:
        raise ValueError(
            "train shares one network among equal loops, and this link has "
            f"{len(system.distinct_loops)} "
            "different ones. Use the value scheduler, or train on ETT/Fleet-v0 in your own loop."
        )
    if resume and overwrite:
        raise ValueError("give resume or overwrite; got both")
    if out is None and (resume or tensorboard):
        raise ValueError("resume and tensorboard need out, the run's folder; got None")
    with contextlib.nullcontext() if out is None else files.holding(out):
        folder = None if out is None else RunFolder(out, resume, overwrite)
        settings, effort = _plan(problem, algo, steps, seed, episodes, plain_reward, folder)
        with _one_thread(), on_every_core(), contextlib.ExitStack() as stack:
            run = _begun(problem, settings, effort, folder)
            if folder is not None and tensorboard:
                writer = make_output_format("tensorboard", str(folder.path / "tensorboard"))
                run.model.logger.output_formats.append(writer)
                stack.callback(run.model.logger.output_formats.clear)
                stack.callback(writer.close)
            size = algorithm_for(settings["algo"], problem).round
            while len(run.curve) * size < settings["steps"]:
                started = time.perf_counter()
                _one_round(run, problem, settings["steps"] // size)
                run.seconds += time.perf_counter() - started
                if folder is not None:
                    folder.save_checkpoint(run)
                if progress is not None:
                    progress(len(run.curve) * size, settings["steps"])
                if on_round is not None:
                    policy = _selection.exported(run.model, settings["algo"], problem)
                    on_round(len(run.curve) * size, settings["steps"], policy)
            result = _result(run, problem)
        if folder is not None:
            folder.finish(run, result.policy.to_bytes(), result.to_dict())
    return result
