"""PPO for loops that contend: one actor that all of them share, and a critic that sees them all."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ett_gym._defaults import VIOLATION_COST
from ett_gym.policies import BiddingNetwork, link_feature_count, link_features, within_reach
from ett_gym.problem import System
from ett_gym.simulation import Prices, own_part, split_contention
from ett_gym.training._experience import TrainingEnv
from ett_gym.training._features import TriggerFeatures

_TOLD = 3
"""The numbers about each other loop that the critic gets."""
_TURN_UPDATES = 8
_WAITING_WEIGHT = 7.0
"""The ``violation_cost`` of the priced reward. A loop must wait for its turn, so it has to want to
send sooner than it would alone."""
_LOST = 1e4
"""An episode in which some ‖x‖²/env has passed this has no more to teach, and starts again."""


class BidderFeatures(TriggerFeatures):
    """A loop's own features and the link's, and last what only the critic may see."""

    def __init__(self, observation_space: spaces.Box, loops: int, **options: Any) -> None:
        self._loops, self.central = loops, _TOLD * loops
        width = len(own_part(observation_space.low[: -self.central]))
        super().__init__(spaces.Box(-1, 1, (width,)), **options)
        self._features_dim += link_feature_count(loops) + self.central

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        local, central = observations[:, : -self.central], observations[:, -self.central :]
        trigger = super().forward(within_reach(local, torch))
        return torch.cat([trigger, link_features(local, self._loops, torch), central], 1)


class Layers(torch.nn.Module):
    """The two networks of ``BiddingNetwork``, and a critic. Only that gets the last features."""

    def __init__(self, features: int, loops: int, priorities: int) -> None:
        super().__init__()
        end = features - _TOLD * loops
        self._own, self._priorities = end - link_feature_count(loops), priorities
        self._common, self._place = slice(self._own, end - loops), slice(end - loops, end)
        self.latent_dim_pi, self.latent_dim_vf = priorities + 1, 48
        self.wish = torch.nn.Sequential(*create_mlp(self._own, 2, [32, 32]))
        self.turn = torch.nn.Sequential(*create_mlp(end - loops - self._own, loops, [8 * loops]))
        self.critic = torch.nn.Sequential(*create_mlp(features, -1, [64, self.latent_dim_vf]))

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        """The logits of the bids, of which a loop has at most one besides silence."""
        with torch.no_grad():
            scores = self.turn(features[:, self._common])
            ahead = (scores > (scores * features[:, self._place]).sum(1, keepdim=True)).sum(1)
            allowed = (self._priorities - ahead)[:, None] == torch.arange(1, self._priorities + 1)
        silent, sending = self.wish(features[:, : self._own]).split(1, dim=1)
        return torch.cat([silent, torch.where(allowed, sending, silent.detach() - 50)], 1)

    def turn_loss(self, features: torch.Tensor) -> torch.Tensor:
        """Least where the scores rank the places by how likely their loops are to want to send."""
        with torch.no_grad():
            wishes = self.wish(features[:, : self._own]).softmax(1)[:, 1]
            # The critic's second feature is asinh of the loop's own ‖e‖²/env.
            squared_error = features[:, self._place.stop + 1].sinh().clamp(max=10)
            # A wish counts by ‖e‖⁴, so that no loop is left waiting while its error grows.
            weights = wishes * squared_error**2
        chances = self.turn(features[:, self._common]).log_softmax(1)
        own_place = features[:, self._place]  # A flag for each place, of which one is set.
        log_chance_to_be_first = (chances * own_place).sum(1)
        return -(weights * log_chance_to_be_first).sum() / (weights.sum() + 1e-9)

    def forward_critic(self, features: torch.Tensor) -> torch.Tensor:
        return self.critic(features)

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.critic(features)

    def arrays(self) -> dict[str, torch.Tensor]:
        """Its weights, under the names that they have in a policy file."""
        return {
            f"{prefix}{kind}_{int(name.split('.')[0]) // 2}": tensor
            for prefix, network in (("", self.wish), ("turn_", self.turn))
            for name, tensor in network.named_parameters()
            for kind in name.split(".")[1:]
        }


class CentralCriticPolicy(ActorCriticPolicy):
    """An actor-critic policy around :class:`Layers`."""

    mlp_extractor: Any

    def _build_mlp_extractor(self) -> None:
        extractor: Any = self.features_extractor
        priorities = spaces.flatdim(self.action_space) - 1
        self.mlp_extractor = Layers(self.features_dim, extractor.central // _TOLD, priorities)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = torch.nn.Identity()
        self.mlp_extractor.wish[-1].weight.detach().mul_(0.01)  # Even odds at first.

    def arrays(self) -> dict[str, np.ndarray]:
        """The weights that choose the bid, named as in the policy file."""
        extractor: Any = self.features_extractor
        tensors = extractor.arrays() | self.mlp_extractor.arrays()
        return {name: tensor.detach().numpy() for name, tensor in tensors.items()}


class TurnTakingPPO(PPO):
    """PPO learns when a loop wants to send. After each update, the order of turns is fitted to who
    wanted to. By the reward alone the order settles on the first that works."""

    def train(self) -> None:
        super().train()
        policy: Any = self.policy
        with torch.no_grad():
            seen = torch.from_numpy(self.rollout_buffer.observations)
            features = policy.extract_features(seen.flatten(0, -2))
        for part in features[torch.randperm(len(features))].chunk(_TURN_UPDATES):
            policy.optimizer.zero_grad()
            policy.mlp_extractor.turn_loss(part).backward()
            policy.optimizer.step()


class ContendingEnv(TrainingEnv):
    """A row for each loop, followed by a summary of every loop, from that loop on."""

    def __init__(self, link: System, rows: int, steps: int, prices: Prices | None) -> None:
        self.link_size = self.link_slots = loops = len(link.loops)
        super().__init__(
            link,
            16 * -(-rows // (16 * loops)),
            max_episode_steps=steps,
            local_ratio=0.0,
            violation_cost=VIOLATION_COST if prices is None else _WAITING_WEIGHT,
            prices=prices,
        )
        space: Any = self.observation_space
        self.observation_space = spaces.Box(-np.inf, np.inf, (space.shape[0] + _TOLD * loops,))
        self._others = (np.arange(loops)[:, None] + np.arange(loops)) % loops

    def _told(self, rows: np.ndarray) -> np.ndarray:
        state, error, *_ = split_contention(rows)[0]
        products = np.stack(
            [(a * b).sum(1) for a, b in ((state, state), (error, error), (state, error))], 1
        )
        summary = np.arcsinh(products).reshape(-1, self.link_size, _TOLD)
        return np.hstack([rows, summary[:, self._others].reshape(len(rows), -1)])

    def _first_bids(self) -> np.ndarray:
        """Until training starts, a random loop of each link sends at each step."""
        chosen = self._envs.np_random.integers(
            self.link_size, size=(self.num_envs // self.link_size, 1)
        )
        return (chosen == np.arange(self.link_size)).ravel()

    def reset(self) -> np.ndarray:
        return self._told(super().reset())

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, _, done, info = self._envs.step(self._actions)
        reached = observation.copy()
        for index in np.flatnonzero(done):
            reached[index] = info["final_obs"][index]
        is_lost = (split_contention(observation)[0].state ** 2).sum(1) > _LOST
        if is_lost.any():
            is_lost = is_lost.reshape(-1, self.link_size).any(axis=1).repeat(self.link_size)
            observation, _ = self._envs.reset(options={"reset_mask": is_lost})
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        done = done | is_lost
        if done.any():
            last = self._told(reached)
            for index in np.flatnonzero(done):
                infos[index] = {"terminal_observation": last[index], "TimeLimit.truncated": True}
        return self._told(observation), reward.astype(np.float32), done, infos


def build_bidders(env: ContendingEnv, policy_kwargs: dict[str, Any], **settings: Any) -> PPO:
    policy_kwargs["features_extractor_class"] = BidderFeatures
    policy_kwargs["features_extractor_kwargs"]["loops"] = env.link_size
    settings["batch_size"] = settings["n_steps"] * env.num_envs // 16
    return TurnTakingPPO(CentralCriticPolicy, env, policy_kwargs=policy_kwargs, **settings)


def export_bidders(model: Any, metadata: dict[str, Any] | None) -> BiddingNetwork:
    link = model.get_env().problem
    sizes = {"loops": len(link.loops), "priorities": link.priorities}
    return BiddingNetwork(link.loops[0].dimension, "relu", model.policy.arrays(), metadata, **sizes)
