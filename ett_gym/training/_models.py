"""The Stable-Baselines3 models that ``train`` builds, and the settings that follow the plant."""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from ett_gym._support import spectral_radius
from ett_gym.moments import LONGEST_PERIOD, error_share, longest_period
from ett_gym.policies import hypotheses_of
from ett_gym.problem import CostProblem, Loop, Problem, ProblemSet, Task, system_of
from ett_gym.simulation import PhaseClock, Prices
from ett_gym.training._algorithms import Algorithm, algorithm_for
from ett_gym.training._contention import ContendingEnv
from ett_gym.training._experience import TrainingEnv
from ett_gym.training._features import TriggerFeatures


def _error_scale(problem: Problem) -> float:
    """Brings the errors that the sparsest feasible period leaves up to the presets' size."""
    period = longest_period(problem) or 1
    share = error_share(problem, period) / problem.bound
    return 1.0 if period == LONGEST_PERIOD or not 0 < share < 0.09 else min(0.5 / share**0.5, 1e4)


def _scaling(problem: Loop) -> tuple[dict[str, Any], float]:
    """The features' keywords and the reward's unit that bring all numbers near 1."""
    if isinstance(problem, Problem):
        return {"error_scale": _error_scale(problem)}, 1.0
    typical = problem.typical
    features = {"units": (typical.state, typical.error), "phases": 1}
    return features, max(problem.price, typical.cost) or 1.0


def _horizons(settings: dict[str, Any], problem: Loop) -> dict[str, float]:
    """Look further ahead where a correction takes long to pay off.

    That is so if the closed loop is slow, or first magnifies what it corrects, or if packets are
    so dear that silences are long.
    """
    closed_loop = problem.simulated.basic.closed_loop
    powers = itertools.accumulate([closed_loop] * 100, np.matmul)
    peak = 1 + int(np.argmax([np.linalg.norm(power) for power in powers]))
    steps = min(max(peak, 0.25 / (1 - spectral_radius(closed_loop) ** 2)), 200)
    if isinstance(problem, CostProblem):
        steps = max(steps, 2 * problem.typical.silence)
    found = {"gamma": 1 - 1 / (4 * steps), "gae_lambda": 1 - 1 / (2 * steps)}
    return {name: max(found[name], usual) for name, usual in settings.items() if name in found}


def extractors(model: BaseAlgorithm) -> list[Any]:
    return [module for module in model.policy.modules() if isinstance(module, TriggerFeatures)]


def build_model(
    algo: str, task: Task, prices: Prices | None, seed: int, steps: int
) -> BaseAlgorithm:
    """One loop's model. The loops of a shared link must be equal, and share it. On a set, the
    settings follow its most central member."""
    system = system_of(task)
    source: Loop | ProblemSet = system.loops[0]
    problem, phases = system.loops[0], PhaseClock(system.loops[0], steps + 1).last
    if isinstance(task, ProblemSet):
        source, problem = task, task.members[hypotheses_of(task)[0].member]
        phases = max(task.clock.settling_time, 1)
    env: TrainingEnv
    if system.decisions.contends:
        env = ContendingEnv(system, 1024, steps, prices)
    else:
        env = TrainingEnv(source, 256, max_episode_steps=steps, prices=prices)
        env.link_size, env.link_slots = len(system.loops), system.slots
    features, env.reward_unit = _scaling(problem)
    features["projections"] = min(8 * problem.dimension, 64)
    if prices is not None:
        features["phases"] = phases
    network = {
        "features_extractor_class": TriggerFeatures,
        "features_extractor_kwargs": features,
        "net_arch": [32, 32],
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    }
    algorithm = algorithm_for(algo, system)
    settings = algorithm.settings | _horizons(algorithm.settings, problem)
    model = algorithm.build(env, seed=seed, device="cpu", policy_kwargs=network, **settings)
    env.bidder = functools.partial(_leads, algorithm, model)
    return model


def _leads(algorithm: Algorithm, model: BaseAlgorithm, observations: np.ndarray) -> np.ndarray:
    """By how much the output for transmitting leads."""
    with torch.no_grad():
        outputs = algorithm.outputs(model.policy, torch.from_numpy(observations))
    return (outputs[:, 1] - outputs[:, 0]).numpy()


def anneal(model: BaseAlgorithm, algorithm: Algorithm, progress: float) -> None:
    """Set the learning rate, and any entropy bonus, for a run that is this far along."""
    settings = algorithm.settings
    rate = settings["learning_rate"] * float(np.clip(1.4 * (1 - progress), 0.03, 1.0))
    model.lr_schedule = lambda _: rate
    if "ent_coef" in settings:
        vars(model)["ent_coef"] = settings["ent_coef"] * 0.1 ** min(2.5 * progress, 1.0)
