"""The Stable-Baselines3 models that ``train`` builds, with their tuned settings."""

import functools
import itertools
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN, PPO

from ett_gym._support import Array, spectral_radius
from ett_gym.moments import LONGEST_PERIOD, error_share, longest_period
from ett_gym.problem import Problem, System
from ett_gym.simulation import PhaseClock
from ett_gym.training._contention import (
    BidderFeatures,
    CentralCriticPolicy,
    ContendingEnv,
    TurnTakingPPO,
)
from ett_gym.training._dqn import MeanDQN
from ett_gym.training._experience import TrainingEnv
from ett_gym.training._features import TriggerFeatures

ROUND = 25_600
"""Environment steps between two measurements of the policy."""


SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {
        "learning_rate": 3e-3,
        "n_steps": 50,
        "batch_size": 1600,
        "n_epochs": 5,
        "gamma": 0.97,
        "gae_lambda": 0.8,
        "ent_coef": 0.03,
    },
    "dqn": {
        "learning_rate": 2e-3,
        "buffer_size": 400_000,
        "learning_starts": 0,
        "batch_size": 1024,
        "gamma": 0.97,
        "train_freq": 1,
        "gradient_steps": 1,
        "target_update_interval": 1280,
        "exploration_initial_eps": 0.05,
        "exploration_final_eps": 0.05,
    },
}
CONTENTION: dict[str, Any] = SETTINGS["ppo"] | {"gae_lambda": 0.85, "n_epochs": 3}


def round_of(system: System) -> int:
    """Steps of one loop in a round. Loops that contend learn slowly, so theirs is longer."""
    return ROUND * (4 if system.kind == "contended" else 1)


def _scores(model: PPO | DQN, observations: np.ndarray) -> np.ndarray:
    """By how much the output for transmitting leads."""
    with torch.no_grad():
        seen = torch.from_numpy(observations)
        policy: Any = model.policy
        outputs = (
            policy.q_net(seen)
            if isinstance(model, DQN)
            else policy.get_distribution(seen).distribution.logits
        )
    return (outputs[:, 1] - outputs[:, 0]).numpy()


def _error_scale(problem: Problem) -> float:
    """Brings the errors that the sparsest feasible period leaves up to the presets' size."""
    period = longest_period(problem) or 1
    share = error_share(problem, period) / problem.bound
    return 1.0 if period == LONGEST_PERIOD or not 0 < share < 0.09 else min(0.5 / share**0.5, 1e4)


def _horizons(settings: dict[str, Any], problem: Problem) -> dict[str, float]:
    """Look further ahead where a correction takes long to pay off.

    That is so if the closed loop is slow, or first magnifies what it corrects.
    """
    closed_loop = problem.basic.closed_loop
    powers = itertools.accumulate([closed_loop] * 100, np.matmul)
    peak = 1 + int(np.argmax([np.linalg.norm(power) for power in powers]))
    steps = min(max(peak, 0.25 / (1 - spectral_radius(closed_loop) ** 2)), 200)
    found = {"gamma": 1 - 1 / (4 * steps), "gae_lambda": 1 - 1 / (2 * steps)}
    return {name: max(found[name], usual) for name, usual in settings.items() if name in found}


def extractors(model: PPO | DQN) -> list[Any]:
    return [module for module in model.policy.modules() if isinstance(module, TriggerFeatures)]


def build_model(
    algo: str, system: System, prices: Array | None, seed: int, steps: int
) -> PPO | DQN:
    """One loop's model. The loops of a shared link must be equal, and share it."""
    problem = system.loops[0]
    env: TrainingEnv
    if contends := system.kind == "contended":
        env = ContendingEnv(system, 1024, steps, prices)
    else:
        env = TrainingEnv(problem, 256, max_episode_steps=steps, prices=prices)
        env.link_size, env.link_slots = len(system.loops), system.slots
    features = {"projections": min(8 * problem.dimension, 64), "error_scale": _error_scale(problem)}
    if prices is not None:
        features["phases"] = PhaseClock(problem, steps + 1).last
    network = {
        "features_extractor_class": TriggerFeatures,
        "features_extractor_kwargs": features,
        "net_arch": [32, 32],
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    }
    common = {"seed": seed, "device": "cpu", "policy_kwargs": network, **SETTINGS[algo]}
    common |= _horizons(SETTINGS[algo], problem)
    model: PPO | DQN
    if contends:
        features["loops"] = len(system.loops)
        network["features_extractor_class"] = BidderFeatures
        common |= CONTENTION | _horizons(CONTENTION, problem)
        common["batch_size"] = common["n_steps"] * env.num_envs // 16
        model = TurnTakingPPO(CentralCriticPolicy, env, **common)
    elif algo == "ppo":
        model = PPO("MlpPolicy", env, **common)
    else:
        model = MeanDQN("MlpPolicy", env, **common)
    env.bidder = functools.partial(_scores, model)
    return model


def anneal(model: PPO | DQN, algo: str, progress: float) -> None:
    """Set the learning rate, and PPO's entropy bonus, for a run that is this far along."""
    settings = SETTINGS[algo]
    rate = settings["learning_rate"] * float(np.clip(1.4 * (1 - progress), 0.03, 1.0))
    model.lr_schedule = lambda _: rate
    if isinstance(model, PPO):
        model.ent_coef = settings["ent_coef"] * 0.1 ** min(2.5 * progress, 1.0)


def revive(model: PPO | DQN) -> None:
    """Turn PPO's policy back into a fair coin, and keep what its critic has learned.

    A policy that has gone silent for good sees only diverged states, where no action helps.
    """
    if isinstance(model, PPO):
        for parameter in model.policy.action_net.parameters():
            parameter.detach().zero_()
            model.policy.optimizer.state.pop(parameter, None)
        model._last_obs = None  # The next round starts new episodes.
