"""Train PPO to decide when to transmit on ETT/Pendulum-v0, and compare it with tuned triggers."""

import argparse

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from ett_gym.wrappers import trade_off

ID = "ett_gym:ETT/Pendulum-v0"


def trained(steps: int, seed: int, **keywords: object) -> PPO:
    """``keywords`` go to the environment."""
    torch.set_num_threads(1)
    envs = make_vec_env(lambda: gym.make(ID, disable_env_checker=True, **keywords), 64, seed)
    model = PPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda left: 3e-3 * left,
        n_steps=100,
        batch_size=400,
        n_epochs=5,
        gamma=0.95,
        gae_lambda=0.8,
        seed=seed,
    )
    return model.learn(steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600_000)
    parser.add_argument("--episodes", type=int, default=1000)
    options = parser.parse_args()
    model = trained(options.steps, seed=0, transmit_cost=1.0)
    print(trade_off(ID, {"ppo": model}, episodes=options.episodes))
