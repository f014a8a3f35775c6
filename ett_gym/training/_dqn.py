"""DQN with a loss that fits means, as the objective is about a mean."""

import torch
from stable_baselines3 import DQN
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from ett_gym.simulation import split_observation

_Q_SCALE = 0.25
"""Q per unit of reward. Stored checkpoints are on this scale."""
_TYPICAL_SQUARE = 4.0
"""Beyond this ‖(x, e)‖²/env_k, the spread of a target grows in proportion to it."""
_FAR_ERRORS = torch.logspace(0.8, 5, 64)[:, None]
"""Sizes of ‖e‖/√env_k that experience hardly ever reaches, and at which silence must not last."""


def _moved_far(observations: torch.Tensor) -> torch.Tensor:
    """The first few observations, with the same estimate x̂ and the error stretched far out."""
    far = observations[: len(_FAR_ERRORS)].clone()
    seen = split_observation(far.numpy())
    state, error = torch.from_numpy(seen.state), torch.from_numpy(seen.error)
    error_was = error.clone()
    error[:] = torch.nn.functional.normalize(error) * _FAR_ERRORS[: len(far)]
    state += error - error_was
    return far[error_was.norm(dim=1) > 0]


class MeanDQN(DQN):
    """Double DQN on a weighted squared error.

    The usual Huber loss clips large errors. Here those are the ones that count: a burst of drops,
    and the fall in price where the envelope settles. With them clipped, Q can run away. So the
    error is squared, and divided by the size that it has at such a state. That weight depends on
    nothing that follows the decision, so the fit is still to the mean.

    Such a fit says nothing about errors far larger than any in the buffer, and a network that is
    silent there never comes back from a long burst. A second term asks it to transmit there.
    """

    def _loss(self, batch: ReplayBufferSamples) -> torch.Tensor:
        with torch.no_grad():  # Episodes never terminate, so every target has a next value.
            chosen = self.q_net(batch.next_observations).argmax(1, keepdim=True)
            later = self.q_net_target(batch.next_observations).gather(1, chosen)[:, 0]
        target = _Q_SCALE * batch.rewards[:, 0] + self.gamma * later
        values = self.q_net(torch.cat([batch.observations, _moved_far(batch.observations)]))
        near, far = values[: len(target)], values[len(target) :]
        error = near.gather(1, batch.actions.long())[:, 0] - target
        seen = split_observation(batch.observations.numpy())
        size = 1 + (seen.state**2 + seen.error**2).sum(1) / _TYPICAL_SQUARE
        silence = (far[:, 0] - far[:, 1] + _Q_SCALE).relu().sum()
        return (0.5 * (error / torch.from_numpy(size)).square().sum() + silence) / len(target)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        assert self.replay_buffer is not None
        optimizer = self.policy.optimizer
        self._update_learning_rate(optimizer)
        for _ in range(gradient_steps):
            loss = self._loss(self.replay_buffer.sample(batch_size))
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm)
            optimizer.step()
            self._n_updates += 1
            self.logger.record("train/loss", loss.item())
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
