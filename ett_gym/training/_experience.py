"""What a learner learns from: many episodes, each at another step."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ett_gym.training._vec_env import TransmissionVecEnv


class TrainingEnv(TransmissionVecEnv):
    """Episodes out of step with each other, so that each batch covers every phase.

    For a shared link, neighbouring environments are the loops of one link. An action is then a
    bid, and the slots go to the bidders with the highest scores.
    """

    link_size = link_slots = 1
    reward_unit = 1.0
    bidder: Any = None

    def _first_bids(self) -> np.ndarray:
        return np.ones(self.num_envs, np.int64)

    def reset(self) -> np.ndarray:
        observation = super().reset()
        firsts = np.arange(self.num_envs) // self.link_size * self.link_size
        starts = firsts * self.max_episode_steps // self.num_envs
        for k in range(1, starts[-1] + 1):
            observation, *_ = self._envs.step(self._first_bids())
            mask = starts == k
            if mask.any():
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
        # Unlike the parent, this spends no time on an info that the learner would not read.
        observation, reward, _, done, info = self._envs.step(self._actions)
        self._latest = observation
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        for index in np.flatnonzero(done):
            last = info["final_obs"][index]
            infos[index] = {"terminal_observation": last, "TimeLimit.truncated": True}
        return observation, (reward / self.reward_unit).astype(np.float32), done, infos
