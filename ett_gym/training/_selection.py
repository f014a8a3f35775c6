"""Choosing the checkpoint to keep, on validation episodes that nothing else uses."""

import dataclasses
import math

import numpy as np
import torch
from stable_baselines3 import DQN, PPO

from ett_gym.problem import Problem
from ett_gym.scoring import SELECTING, Effort, meets_with_headroom, padded_ratios, simulate
from ett_gym.training._export import export
from ett_gym.training._models import send_bias

_AIM, _CLOSE_ENOUGH, _TRIES = 0.995, 0.006, 4
_FIRST_SLOPE = {PPO: -0.05, DQN: -5.0}
"""Roughly how the log of the peak ratio changes with the bias for transmitting."""


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A validated checkpoint."""

    step: int
    met: bool
    transmission_fraction: float
    mean_return: float
    padded_peak: float
    weights: dict[str, np.ndarray] = dataclasses.field(repr=False)

    def rank(self, plain_reward: bool) -> tuple[bool, float]:
        """Lower is better. If nothing meets the objective, the nearest miss ranks first."""
        if plain_reward:
            return False, -self.mean_return
        return not self.met, self.transmission_fraction if self.met else self.padded_peak


def weights_of(model: PPO | DQN) -> dict[str, np.ndarray]:
    return {name: tensor.numpy().copy() for name, tensor in model.policy.state_dict().items()}


def set_weights(model: PPO | DQN, weights: dict[str, np.ndarray]) -> None:
    model.policy.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})


def validate(model: PPO | DQN, problem: Problem, effort: Effort) -> Candidate:
    result = simulate(export(model), problem, effort, SELECTING)
    return Candidate(
        model.num_timesteps,
        bool(meets_with_headroom(result)),
        float(result.transmission_fraction),
        float(result.mean_return),
        float(padded_ratios(result)[1:].max()),
        weights_of(model),
    )


def trimmed(model: PPO | DQN, problem: Problem, effort: Effort) -> list[Candidate]:
    """The model, and copies whose eagerness to send is shifted to put the peak at the envelope.

    Learning leaves a policy a few percent to either side of the constraint. One number, the
    output bias for transmitting, takes that up. The model is left as it was.
    """
    bias = send_bias(model)
    learned, slope = bias.item(), _FIRST_SLOPE[type(model)]
    candidates: list[Candidate] = []
    shift = move = previous = 0.0
    for _ in range(_TRIES):
        bias.fill_(learned + shift)
        candidates.append(latest := validate(model, problem, effort))
        miss = math.log(max(latest.padded_peak, 1e-3) / _AIM)
        if latest.met and miss > -_CLOSE_ENOUGH:
            break
        if move and (measured := (miss - previous) / move) < 0:
            slope = min(measured, slope / 4)
        move, previous = -min(max(miss, -0.5), 0.5) / slope, miss
        shift += move
    bias.fill_(learned)
    return candidates
