"""Constrained PPO in the style of CleanRL: one file, torch, and same-step autoreset.

It minimises the packets sent, subject to a mean summed info["cost"] within cost_limit. A Lagrange
multiplier weighs the cost, and follows the episodes' excess. Calibration then meets the objective.
"""

import argparse

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

import ett_gym

ENVS, ROLLOUT = 32, 400  # The environments run in step, so a rollout is one episode of each.
GAMMA, LAMBDA = 0.97, 0.8


def network(inputs: int, outputs: int) -> nn.Module:
    hidden = [nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()]
    return nn.Sequential(*hidden, nn.Linear(32, outputs))


def main(iterations: int, episodes: int) -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    # With violation_cost=0 the reward counts only the packets, and the cost is ours to weigh.
    envs = gym.make_vec("ETT/ScalarPriced-v0", ENVS, autoreset_mode="same_step", violation_cost=0)
    limit, multiplier = envs.unwrapped.cost_limit, 1.0
    width = envs.single_observation_space.shape[0]
    actor, critic = network(width, 2), network(width, 1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])
    observation = torch.from_numpy(envs.reset(seed=0)[0])

    for iteration in range(iterations):
        optimizer.param_groups[0]["lr"] = 3e-3 * (1 - iteration / iterations)
        steps, spent = [], 0.0
        with torch.no_grad():
            for _ in range(ROLLOUT):
                choice = Categorical(logits=actor(observation))
                action = choice.sample()
                following, reward, _, truncated, info = envs.step(action.numpy())
                # A time limit is not an ending, so the value goes on from the final observation.
                reached = np.stack(info["final_obs"]) if truncated.all() else following
                cost = info.get("final_info", info)["cost"]
                spent += cost.mean()
                weighed = torch.tensor(reward - multiplier * (cost - limit / ROLLOUT)).float()
                value = critic(observation)[:, 0]
                target = weighed + GAMMA * critic(torch.from_numpy(reached))[:, 0]
                steps.append([observation, action, choice.log_prob(action), value, target - value])
                observation = torch.from_numpy(following)
            seen, actions, old_log_probs, values, advantages = map(
                torch.stack, zip(*steps, strict=True)
            )
            for t in reversed(range(ROLLOUT - 1)):
                advantages[t] += GAMMA * LAMBDA * advantages[t + 1]

        # Dual ascent. A new policy sends so much that its slack says little, so the step is capped.
        multiplier *= np.exp(np.clip(0.2 * (spent / limit - 1), -0.01, 0.05))
        if iteration % 10 == 0:
            sent = actions.float().mean()
            print(
                f"iteration {iteration}: sends {sent:.3f}, cost {spent:.1f} of {limit:.1f}, "
                f"multiplier {multiplier:.2f}"
            )

        data = [x.flatten(0, 1) for x in (seen, actions, old_log_probs, values, advantages)]
        for _ in range(4):
            for rows in torch.randperm(ENVS * ROLLOUT).split(1600):
                batch, action, old_log_prob, value, advantage = (x[rows] for x in data)
                choice = Categorical(logits=actor(batch))
                ratio = (choice.log_prob(action) - old_log_prob).exp()
                scaled = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
                gain = torch.minimum(ratio * scaled, ratio.clamp(0.8, 1.2) * scaled)
                error = (critic(batch)[:, 0] - value - advantage) ** 2
                optimizer.zero_grad()
                (0.5 * error - gain - 0.01 * choice.entropy()).mean().backward()
                optimizer.step()

    @torch.no_grad()
    def greedy(batch: np.ndarray) -> np.ndarray:
        return actor(torch.from_numpy(batch)).argmax(1).numpy()

    policy = ett_gym.calibrate(greedy, "scalar", episodes)
    result = ett_gym.evaluate(policy, "scalar", episodes)
    print(f"{policy.summary}\nsends {result.transmission_fraction:.4f}, {result.verdict}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=100)
    parser.add_argument("--episodes", type=int, default=20_000)
    options = parser.parse_args()
    main(options.iterations, options.episodes)
