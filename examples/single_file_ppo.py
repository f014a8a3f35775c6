"""Constrained PPO in the style of CleanRL: one file, torch, and same-step autoreset.

It minimises the packets sent, subject to a mean summed info["cost"] within cost_limit. A Lagrange
multiplier weighs the cost, and follows the episodes' excess. Calibration then meets the objective.
`learn` and `learn_frozen` are learners for `ett-gym compare` (docs/constrained.md).
"""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

import ett_gym
from ett_gym.evaluation import priced_env

ENVS, GAMMA, LAMBDA = 32, 0.97, 0.8
Checkpoints = Iterator[tuple[int, Callable[[np.ndarray], np.ndarray]]]


def network(inputs: int, outputs: int) -> nn.Module:
    hidden = [nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()]
    return nn.Sequential(*hidden, nn.Linear(32, outputs))


def learn(
    problem: ett_gym.Problem, steps: int, seed: int, multiplier: float = 0.3, dual_rate: float = 0.5
) -> Checkpoints:
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    # With violation_cost=0 the reward counts only the packets, and the cost is ours to weigh.
    envs = priced_env(problem, ENVS, autoreset_mode="same_step", violation_cost=0)
    # The environments run in step, so a rollout is one episode of each.
    limit, length = envs.unwrapped.cost_limit, envs.unwrapped.max_episode_steps
    iterations = max(steps // (ENVS * length), 1)
    width = envs.single_observation_space.shape[0]
    actor, critic = network(width, 2), network(width, 1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])
    observation = torch.from_numpy(envs.reset(seed=seed)[0])

    @torch.no_grad()
    def greedy(batch: np.ndarray) -> np.ndarray:
        return actor(torch.from_numpy(batch)).argmax(-1).numpy()

    for iteration in range(iterations):
        optimizer.param_groups[0]["lr"] = 3e-3 * (1 - iteration / iterations)
        rollout, spent = [], 0.0
        with torch.no_grad():
            for _ in range(length):
                choice = Categorical(logits=actor(observation))
                action = choice.sample()
                following, reward, _, truncated, info = envs.step(action.numpy())
                # A time limit is not an ending, so the value goes on from the final observation.
                reached = np.stack(info["final_obs"]) if truncated.all() else following
                cost = info.get("final_info", info)["cost"]
                spent += cost.mean()
                weighed = torch.tensor(reward - multiplier * (cost - limit / length)).float()
                value = critic(observation)[:, 0]
                target = weighed + GAMMA * critic(torch.from_numpy(reached))[:, 0]
                rollout.append(
                    [observation, action, choice.log_prob(action), value, target - value]
                )
                observation = torch.from_numpy(following)
            seen, actions, old_log_probs, values, advantages = map(
                torch.stack, zip(*rollout, strict=True)
            )
            for t in reversed(range(length - 1)):
                advantages[t] += GAMMA * LAMBDA * advantages[t + 1]

        # Dual ascent. A new policy sends so much that its slack says little, so the step is capped.
        multiplier *= np.exp(np.clip(dual_rate * (spent / limit - 1), -0.01, 0.1))

        data = [x.flatten(0, 1) for x in (seen, actions, old_log_probs, values, advantages)]
        for _ in range(4):
            for rows in torch.randperm(ENVS * length).split(1600):
                batch, action, old_log_prob, value, advantage = (x[rows] for x in data)
                choice = Categorical(logits=actor(batch))
                ratio = (choice.log_prob(action) - old_log_prob).exp()
                scaled = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
                gain = torch.minimum(ratio * scaled, ratio.clamp(0.8, 1.2) * scaled)
                error = (critic(batch)[:, 0] - value - advantage) ** 2
                optimizer.zero_grad()
                (0.5 * error - gain - 0.01 * choice.entropy()).mean().backward()
                optimizer.step()
        if (iterations - 1 - iteration) % 8 == 0:
            yield (iteration + 1) * ENVS * length, greedy


def learn_frozen(problem: ett_gym.Problem, steps: int, seed: int) -> Checkpoints:
    """The same without dual ascent, so the multiplier stays where it began."""
    return learn(problem, steps, seed, dual_rate=0.0)


def main(iterations: int, episodes: int) -> None:
    *_, (_, greedy) = learn(ett_gym.presets.scalar(), iterations * ENVS * 400, seed=0)
    policy = ett_gym.calibrate(greedy, "scalar", episodes)
    result = ett_gym.evaluate(policy, "scalar", episodes)
    print(f"{policy.summary}\nsends {result.transmission_fraction:.4f}, {result.verdict}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=100)
    parser.add_argument("--episodes", type=int, default=20_000)
    options = parser.parse_args()
    main(options.iterations, options.episodes)
