"""Stable-Baselines3's PPO as it comes, on a cost problem or a link of them."""

import argparse
from collections.abc import Iterator

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from ett_gym import CostProblem, SharedLink
from ett_gym.analysis import run_length
from ett_gym.evaluation import benchmark
from ett_gym.training import PPO_SETTINGS, TransmissionVecEnv

ENVS = 32


def learn(
    problem: CostProblem | SharedLink | str, steps: int, seed: int
) -> Iterator[tuple[int, PPO]]:
    """Yields the steps so far and the model, as ``ett-gym compare`` takes them."""
    length = run_length(problem)
    # The observation and the reward are in the problem's own units, so both need scaling.
    envs = VecNormalize(TransmissionVecEnv(problem, ENVS, max_episode_steps=length), gamma=0.97)
    rollouts, done = max(steps // (ENVS * length), 1), 0
    settings = PPO_SETTINGS | {"n_steps": length, "n_epochs": 8}
    settings["learning_rate"] = lambda _: PPO_SETTINGS["learning_rate"] * (1 - done / rollouts)
    model = PPO("MlpPolicy", envs, seed=seed, **settings)
    for done in range(1, rollouts + 1):
        model.learn(ENVS * length, reset_num_timesteps=False)
        if done % 8 == 0 or done == rollouts:
            yield model.num_timesteps, model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", default="walk")
    parser.add_argument("--steps", type=int, default=1_638_400)
    parser.add_argument("--episodes", type=int)
    options = parser.parse_args()
    torch.set_num_threads(1)  # The network is too small for more.
    *_, (_, model) = learn(options.problem, options.steps, seed=0)
    print(benchmark(options.problem, {"mine": model, "value": "value"}, options.episodes))
