"""From gym.make to a ranked row, with Stable-Baselines3's PPO as it comes."""

import argparse

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from ett_gym import Problem, calibrate
from ett_gym.evaluation import benchmark, objective_prices


def learn(problem: Problem | str, steps: int, seed: int) -> PPO:
    # For a preset this is the environment of its Priced id, such as ETT/ScalarPriced-v0.
    prices = objective_prices(problem)
    envs = DummyVecEnv([lambda: gym.make("ETT/Scalar-v0", problem=problem, prices=prices)] * 32)
    model = PPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda left: 3e-3 * left,
        n_steps=400,  # The environments run in step, so a rollout must hold a whole episode.
        batch_size=1600,
        n_epochs=8,
        gamma=0.97,
        gae_lambda=0.8,
        ent_coef=0.01,
        seed=seed,
    )
    return model.learn(steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", default="scalar")
    parser.add_argument("--steps", type=int, default=1_638_400)
    parser.add_argument("--episodes", type=int, default=20_000)
    options = parser.parse_args()
    torch.set_num_threads(1)  # The network is too small for more.
    model = learn(options.problem, options.steps, seed=0)
    policy = calibrate(model, options.problem, options.episodes)
    print(policy.summary)
    opponents = {"value": "value", "fitted-threshold": "fitted-threshold"}
    for row in benchmark(options.problem, {"mine": policy} | opponents, options.episodes).entries:
        print(f"{row.name:17} sends {row.result.transmission_fraction:.4f}  {row.result.verdict}")
