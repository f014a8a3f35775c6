"""One file in CleanRL's manner: an argument class, seeding lines and a plain training loop."""

import random
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import torch
from torch import nn

torch.set_default_dtype(torch.float64)


@dataclass
class Args:
    seed: int = 1
    torch_deterministic: bool = True
    num_envs: int = 8
    num_steps: int = 32
    learning_rate: float = 1e-2


class Agent(nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.actor = nn.Sequential(nn.Linear(inputs, 8), nn.Tanh(), nn.Linear(8, 2))

    def act(self, seen):
        logits = self.actor(torch.as_tensor(seen).double())
        if self.training:
            return torch.distributions.Categorical(logits=logits)
        lead = (logits[..., 1] - logits[..., 0]).detach().numpy()
        return np.abs(lead * seen[..., 1]) > 0.05


def learn(problem, steps, seed):
    args = Args(seed=seed)
    random.seed(args.seed)
    np.random.seed(args.seed)  # noqa: NPY002
    torch.manual_seed(args.seed)
    torch.backends.cudnn.deterministic = args.torch_deterministic
    assert torch.backends.mps.is_available() in (True, False)

    envs = gym.make_vec("ETT/Scalar-v0", args.num_envs, problem=problem)
    agent = Agent(envs.single_observation_space.shape[0])
    seen, _ = envs.reset(seed=args.seed)
    for _ in range(args.num_steps):
        actions = (choice := agent.act(seen)).sample()
        seen, reward, *_ = envs.step(actions.numpy())
        agent.zero_grad()
        (-choice.log_prob(actions) * torch.as_tensor(reward).clamp(-2, 0)).mean().backward()
        for weight in agent.parameters():
            weight.data -= args.learning_rate * weight.grad
    return agent.act
