"""The learning algorithms: one record for each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.base_class import BaseAlgorithm

from ett_gym._defaults import TRAIN_STEPS
from ett_gym.policies import Network, converted
from ett_gym.problem import Task, system_of
from ett_gym.training._contention import build_bidders, export_bidders
from ett_gym.training._dqn import MeanDQN

ROUND = 25_600


class Algorithm(NamedTuple):
    build: Callable[..., BaseAlgorithm]
    """From the environment and the keywords of a Stable-Baselines3 model."""
    settings: dict[str, Any]
    outputs: Callable[[Any, torch.Tensor], torch.Tensor]
    """From the model's ``policy`` and a batch to one number for each action. The largest wins."""
    export: Callable[..., Network] = converted
    """From the model and ``metadata`` to its network in NumPy."""
    round: int = ROUND
    """Steps of one loop between two measurements of the policy."""
    steps: int = TRAIN_STEPS
    """Those of a run, by default."""
    revives: bool = True
    """Whether a policy that keeps diverging gets a fresh start."""


def _logits(policy: Any, observations: torch.Tensor) -> torch.Tensor:
    return policy.get_distribution(observations).distribution.logits


ALGORITHMS = {
    "ppo": Algorithm(
        functools.partial(PPO, "MlpPolicy"),
        {
            "learning_rate": 3e-3,
            "n_steps": 50,
            "batch_size": 1600,
            "n_epochs": 5,
            "gamma": 0.97,
            "gae_lambda": 0.8,
            "ent_coef": 0.03,
        },
        _logits,
    ),
    "dqn": Algorithm(
        functools.partial(MeanDQN, "MlpPolicy"),
        {
            "learning_rate": 3e-3,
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
        lambda policy, observations: policy.q_net(observations),
    ),
}
_CONTENDING_SETTINGS = ALGORITHMS["ppo"].settings | {"gae_lambda": 0.85, "n_epochs": 3}
# Loops that contend learn slowly. They starve until they have an order, which no fresh start mends.
_CONTENDING = Algorithm(
    build_bidders,
    _CONTENDING_SETTINGS,
    _logits,
    export_bidders,
    round=4 * ROUND,
    steps=160 * ROUND,
    revives=False,
)


def algorithm_for(name: str, task: Task) -> Algorithm:
    if not system_of(task).decisions.contends:
        return ALGORITHMS[name]
    if name != "ppo":
        raise ValueError("loops that contend are trained with ppo, which has a central critic")
    return _CONTENDING


PPO_SETTINGS: dict[str, Any] = {
    "learning_rate": 3e-3,
    "n_steps": 400,  # The environments run in step, so a rollout must hold a whole episode.
    "batch_size": 1600,
    "n_epochs": 5,
    "gamma": 0.97,
    "gae_lambda": 0.8,
    "ent_coef": 0.01,
}
"""Keywords that suit Stable-Baselines3's PPO with its default network, on 64 environments."""
