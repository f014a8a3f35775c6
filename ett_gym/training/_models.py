"""The Stable-Baselines3 models that ``train`` builds, with their tuned settings."""

import functools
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
from ett_gym.problem import System, loops_of
from ett_gym.simulation import PhaseClock, split_observation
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

    def __init__(
        self, observation_space: spaces.Box, projections: int = 16, phases: int = 0
    ) -> None:
        """``phases`` makes room for the calibration with which ``train`` ends."""
        super().__init__(observation_space, projections + CONTEXT)
        self.projection = torch.nn.Parameter(
            torch.randn(projections, observation_space.shape[0] - 4)
        )
        self.register_buffer("phases", torch.ones(phases - 1) if phases else None)
        self.register_buffer("gains", torch.ones(phases) if phases else None)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        calibration = None if self.gains is None else (self.phases, self.gains)
        return trigger_features(observations, self.projection, torch, calibration)


class _TrainingEnv(TransmissionVecEnv):
    """Episodes out of step with each other, so that each batch covers every phase.

    For a shared link, neighbouring environments are the loops of one link. An action is then a
    bid, and the slots go to the bidders with the highest scores.
    """

    steering: Steering | None = None
    link_size = link_slots = 1
    bidder: Any = None

    def reset(self) -> np.ndarray:
        observation = super().reset()
        firsts = np.arange(self.num_envs) // self.link_size * self.link_size
        starts = firsts * self.max_episode_steps // self.num_envs
        for k in range(1, starts[-1] + 1):
            observation, *_ = self._envs.step(np.ones(self.num_envs, np.int64))
            if (mask := starts == k).any():
                observation, _ = self._envs.reset(options={"reset_mask": mask})
        self._latest = observation
        return observation

    def _granted(self, bids: np.ndarray) -> np.ndarray:
        ranks = np.where(bids, self.bidder(self._latest), -np.inf)
        ranks = np.pad(ranks, (0, -len(ranks) % self.link_size), constant_values=-np.inf)
        places = np.argsort(-ranks.reshape(-1, self.link_size)).argsort().ravel()
        return bids * (places[: len(bids)] < self.link_slots)

    def step_wait(self) -> VecEnvStepReturn:
        if self.link_size > self.link_slots:
            self._actions = self._granted(self._actions)
        observation, reward, done, infos = super().step_wait()
        self._latest = np.array(observation)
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
            reached = batch.next_observations.numpy()
            seen = split_observation(reached)  # A bid that got no slot costs nothing.
            priced = self.steering.reward(seen.dropped + (seen.inverse_age == 1), reached)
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


def extractors(model: PPO | DQN) -> list[Any]:
    return [module for module in model.policy.modules() if isinstance(module, TriggerFeatures)]


def build_model(
    algo: str, system: System, steering: Steering | None, seed: int, steps: int
) -> PPO | DQN:
    """One loop's model. The loops of a shared link must be equal, and share it."""
    problem = loops_of(system)[0]
    env = _TrainingEnv(problem, 256, max_episode_steps=steps)
    env.steering, env.link_size, env.link_slots = (
        steering,
        len(loops_of(system)),
        getattr(system, "slots", 1),
    )
    features = {"projections": min(8 * problem.dimension, 64)}
    if steering is not None:
        features["phases"] = PhaseClock(problem, steps + 1).last
    network = {
        "features_extractor_class": TriggerFeatures,
        "features_extractor_kwargs": features,
        "net_arch": [32, 32],
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    }
    common = {"seed": seed, "device": "cpu", "policy_kwargs": network, **SETTINGS[algo]}
    model: PPO | DQN
    if algo == "ppo":
        model = PPO("MlpPolicy", env, **common)
    else:
        model = DQN("MlpPolicy", env, replay_buffer_class=_RepricedBuffer, **common)
        model.replay_buffer.steering = steering  # type: ignore[union-attr]
        model.replay_buffer_class = ReplayBuffer  # It is built; a saved model needs only SB3's.
    env.bidder = functools.partial(_scores, model)
    return model


def anneal(model: PPO | DQN, algo: str, progress: float) -> None:
    """Set the learning rate, and PPO's entropy bonus, for a run that is this far along."""
    settings = SETTINGS[algo]
    rate = settings["learning_rate"] * float(np.clip(1.4 * (1 - progress), 0.03, 1.0))
    model.lr_schedule = lambda _: rate
    if isinstance(model, PPO):
        model.ent_coef = settings["ent_coef"] * 0.1 ** min(2.5 * progress, 1.0)
