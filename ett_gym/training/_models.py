"""The Stable-Baselines3 models that ``train`` builds, with their tuned settings."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ett_gym.policies import CONTEXT, trigger_features
from ett_gym.problem import Problem
from ett_gym.training._steering import Steering
from ett_gym.training._vec_env import TransmissionVecEnv

ROUND = 25_600
"""Environment steps between two measurements of the policy."""

_Q_SCALE = 0.25
"""Keeps DQN's errors in the quadratic part of its Huber loss, where it fits means."""


class TriggerFeatures(BaseFeaturesExtractor):
    """A features extractor for this task: squares of learned projections of (x, e), and the phase.

    Pass it as ``policy_kwargs={"features_extractor_class": TriggerFeatures}``.
    """

    __module__ = "ett_gym.training"  # Saved models name the class by its public path.

    def __init__(self, observation_space: spaces.Box, projections: int = 16) -> None:
        super().__init__(observation_space, projections + CONTEXT)
        self.projection = torch.nn.Parameter(
            torch.randn(projections, observation_space.shape[0] - 4)
        )

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return trigger_features(observations, self.projection, torch)


class _TrainingEnv(TransmissionVecEnv):
    """Episodes out of step with each other, so that each batch covers every phase."""

    steering: Steering | None = None

    def reset(self) -> np.ndarray:
        observation = super().reset()
        starts = np.arange(self.num_envs) * self.max_episode_steps // self.num_envs
        for k in range(1, starts[-1] + 1):
            observation, *_ = self._envs.step(np.ones(self.num_envs, np.int64))
            if (mask := starts == k).any():
                observation, _ = self._envs.reset(options={"reset_mask": mask})
        return observation

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, done, infos = super().step_wait()
        if self.steering is not None:
            reached = np.array(observation)
            for index in np.flatnonzero(done):
                reached[index] = infos[index]["terminal_observation"]
            reward = self.steering.reward(self._actions, reached)
        return observation, reward, done, infos


class _RepricedBuffer(ReplayBuffer):
    """Replays old transitions at the present prices."""

    steering: Steering | None = None

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        batch = super().sample(batch_size, env)
        rewards = batch.rewards
        if self.steering is not None:
            priced = self.steering.reward(
                batch.actions.numpy()[:, 0], batch.next_observations.numpy()
            )
            rewards = torch.from_numpy(priced[:, None])
        return batch._replace(rewards=_Q_SCALE * rewards)


SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {
        "learning_rate": 3e-3,
        "n_steps": 50,
        "batch_size": 1600,
        "n_epochs": 3,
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


def build_model(
    algo: str, problem: Problem, steering: Steering | None, seed: int, steps: int
) -> PPO | DQN:
    env = _TrainingEnv(problem, 256, max_episode_steps=steps)
    env.steering = steering
    network = {
        "features_extractor_class": TriggerFeatures,
        "features_extractor_kwargs": {"projections": min(8 * problem.dimension, 64)},
        "net_arch": [32, 32],
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    }
    common = {"seed": seed, "device": "cpu", **SETTINGS[algo]}
    if algo == "ppo":
        return PPO("MlpPolicy", env, policy_kwargs=network, **common)
    model = DQN(
        "MlpPolicy", env, policy_kwargs=network, replay_buffer_class=_RepricedBuffer, **common
    )
    model.replay_buffer.steering = steering  # type: ignore[union-attr]
    model.replay_buffer_class = ReplayBuffer  # The buffer is built; a saved model needs only SB3's.
    return model


def anneal(model: PPO | DQN, algo: str, progress: float) -> None:
    """Set the learning rate, and PPO's entropy bonus, for a run that is this far along."""
    settings = SETTINGS[algo]
    rate = settings["learning_rate"] * float(np.clip(1.4 * (1 - progress), 0.03, 1.0))
    model.lr_schedule = lambda _: rate
    if isinstance(model, PPO):
        model.ent_coef = settings["ent_coef"] * 0.1 ** min(2.5 * progress, 1.0)


def send_bias(model: PPO | DQN) -> torch.Tensor:
    """The last layer's bias for transmitting, as a view that changes the model."""
    layer: Any = model.policy.action_net if isinstance(model, PPO) else model.q_net.q_net[-1]
    return layer.bias.detach()[1]
