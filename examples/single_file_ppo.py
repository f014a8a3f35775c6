"""PPO on the plain reward in the style of CleanRL: one file, torch, and same-step autoreset."""

import argparse

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

import ett_gym

ENVS, ROLLOUT, GAMMA, LAMBDA = 128, 100, 0.98, 0.9


def network(inputs: int, outputs: int) -> nn.Module:
    hidden = [nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()]
    return nn.Sequential(*hidden, nn.Linear(32, outputs))


def main(iterations: int) -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    mode = gym.vector.AutoresetMode.SAME_STEP
    envs = gym.make_vec("ETT/Scalar-v0", ENVS, autoreset_mode=mode)
    # Before Gymnasium 1.4, this wrapper loses the first step of every episode after the first.
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    width = envs.single_observation_space.shape[0]
    actor, critic = network(width, 2), network(width, 1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=2e-3)
    observation = torch.from_numpy(envs.reset(seed=0)[0])

    for iteration in range(iterations):
        steps = []
        with torch.no_grad():
            for _ in range(ROLLOUT):
                choice = Categorical(logits=actor(observation))
                action = choice.sample()
                following, reward, _, truncated, info = envs.step(action.numpy())
                # A time limit is not an ending, so the value goes on from the final observation.
                reached = following.copy()
                if truncated.any():
                    reached[truncated] = np.stack(info["final_obs"][truncated])
                    print(f"iteration {iteration}: return {info['episode']['r'].mean():.1f}")
                value = critic(observation)[:, 0]
                target = torch.tensor(reward).float() + GAMMA * critic(torch.tensor(reached))[:, 0]
                steps.append([observation, action, choice.log_prob(action), value, target - value])
                steps[-1].append(torch.tensor(~truncated))
                observation = torch.from_numpy(following)
            seen, actions, old_log_probs, values, advantages, going = map(
                torch.stack, zip(*steps, strict=True)
            )
            for t in reversed(range(ROLLOUT - 1)):
                advantages[t] += GAMMA * LAMBDA * going[t] * advantages[t + 1]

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

    def greedy(batch: np.ndarray) -> np.ndarray:
        return actor(torch.from_numpy(batch)).argmax(1).numpy()

    result = ett_gym.evaluate(greedy, "scalar", episodes=5000)
    sent = result.transmission_fraction
    print(f"return {result.mean_return:.1f}, sends {sent:.3f}, {result.verdict}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=60)
    main(parser.parse_args().iterations)
