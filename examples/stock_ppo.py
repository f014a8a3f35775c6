"""From an environment to a ranked row, with Stable-Baselines3's PPO as it comes."""

import argparse
from collections.abc import Iterator

import torch
from stable_baselines3 import PPO

from ett_gym import Problem, ProblemSet, calibrate
from ett_gym.analysis import run_length
from ett_gym.evaluation import benchmark, objective_prices
from ett_gym.training import PPO_SETTINGS, TransmissionVecEnv

ENVS = 32


def learn(problem: Problem | ProblemSet | str, steps: int, seed: int) -> Iterator[tuple[int, PPO]]:
    """Yields the steps so far and the model, as ``ett-gym compare`` takes them."""
    # For "scalar" this is ETT/ScalarPriced-v0. Unlike DummyVecEnv, which seeds its environments
    # with seed, seed + 1, …, it shares no noise between neighbouring seeds.
    length, prices = run_length(problem), objective_prices(problem)
    envs = TransmissionVecEnv(problem, ENVS, prices=prices, max_episode_steps=length)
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
    parser.add_argument("problem", nargs="?", default="scalar")
    parser.add_argument("--steps", type=int, default=1_638_400)
    parser.add_argument("--episodes", type=int)
    options = parser.parse_args()
    torch.set_num_threads(1)  # The network is too small for more.
    *_, (_, model) = learn(options.problem, options.steps, seed=0)
    policy = calibrate(model, options.problem, options.episodes)
    print(policy.summary)
    baselines = {"value": "value", "fitted-threshold": "fitted-threshold"}
    print(benchmark(options.problem, {"mine": policy} | baselines, options.episodes))
