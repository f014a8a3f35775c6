"""Stock PPO on a set of problems, with running estimates of the noise and the link as inputs.

ett-gym compare --learner memory=examples/ppo_with_memory.py:learn --task scalar-set \\
    --seeds 3 --train-steps 4000000
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from ett_gym import ProblemSet
from ett_gym.envs import split_observation
from ett_gym.evaluation import objective_prices
from ett_gym.training import PPO_SETTINGS, TransmissionVecEnv

PRIOR = [0.1, 2.0, 0.6, 2.0]  # Squared innovations and their count, losses and packets sent.


def with_estimates(
    plant: np.ndarray, observation: np.ndarray, memory: np.ndarray | None, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The observation with three more inputs, and the memory: the sums above, then the last e."""
    seen = split_observation(observation)
    error = seen.error / seen.root_bound[:, None]  # In units of √B, which do not change with time.
    sums = np.tile(PRIOR, (len(error), 1))
    if memory is not None:
        received = seen.inverse_age == 1
        innovation = error - (memory[:, 4:] * ~received[:, None]) @ plant.T
        news = [(innovation**2).sum(1), np.ones(len(error)), seen.dropped, seen.dropped + received]
        sums = np.where(starts[:, None], sums, memory[:, :4] + np.transpose(news))
    squares, count, lost, sent = sums.T
    estimates = [np.log(20 * squares / count), 4 * (lost / sent - 0.3), 1 / np.sqrt(sent - 1)]
    return np.hstack([observation, np.transpose(estimates)], dtype="f4"), np.hstack([sums, error])


class Estimating(VecEnvWrapper):
    """Adds the estimates while the model trains."""

    def __init__(self, envs: VecEnv, plant: np.ndarray) -> None:
        super().__init__(envs, spaces.Box(-np.inf, np.inf, (envs.observation_space.shape[0] + 3,)))
        self.plant = plant

    def reset(self) -> np.ndarray:
        seen, self.memory = with_estimates(self.plant, self.venv.reset(), None, np.True_)
        return seen

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observation, reward, done, infos = self.venv.step_wait()
        for j in np.flatnonzero(done):
            last = infos[j]["terminal_observation"][None], self.memory[[j]], ~done[[j]]
            infos[j]["terminal_observation"] = with_estimates(self.plant, *last)[0][0]
        seen, self.memory = with_estimates(self.plant, observation, self.memory, done)
        return seen, reward, done, infos


class Policy:
    """Adds them while it is scored. Many episodes run side by side, so the memory is in `state`."""

    def __init__(self, network: Any, plant: np.ndarray) -> None:
        self.network, self.plant = network, plant

    def predict(
        self,
        observation: np.ndarray,
        state: np.ndarray | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.behind_gains(observation, observation, state, episode_start)

    def behind_gains(
        self, observation: np.ndarray, scaled: np.ndarray, state: np.ndarray | None, starts: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Calibration scales x and e, which would spoil the estimates. So it also gives the raw."""
        seen, state = with_estimates(self.plant, observation, state, starts)
        seen[:, :-3] = scaled
        return self.network.predict(seen, deterministic=True)[0], state


def learn(problem: ProblemSet, steps: int, seed: int) -> Policy:
    plant = np.mean([member.state_matrix for member in problem.members], axis=0)
    envs = Estimating(TransmissionVecEnv(problem, 64, prices=objective_prices(problem)), plant)
    settings = PPO_SETTINGS | {"learning_rate": lambda left: PPO_SETTINGS["learning_rate"] * left}
    model = PPO("MlpPolicy", envs, seed=seed, **settings)
    return Policy(model.learn(steps).policy, plant)
