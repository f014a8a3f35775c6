"""Calibrating a checkpoint and choosing the one to keep, on episodes that nothing else uses."""

import dataclasses

import numpy as np
import torch
from stable_baselines3 import DQN, PPO

from ett_gym._support import Array
from ett_gym.policies import BiddingNetwork, Network
from ett_gym.problem import System
from ett_gym.scoring import SELECTING, Effort, Evaluation, simulate
from ett_gym.simulation import PhaseClock
from ett_gym.training._contention import CentralCriticPolicy
from ett_gym.training._export import export
from ett_gym.training._models import extractors
from ett_gym.tuning import calibration_gains, fit_prices, meets_with_headroom, padded_ratios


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
    """Weights from 0.1.0 have no scales or calibration, and get those that change nothing."""
    own = model.policy.state_dict()
    neutral = {
        name: torch.ones_like(own[name])
        for name in own
        if name.endswith(("scales", "phases", "gains"))
    }
    model.policy.load_state_dict(neutral | {name: torch.tensor(a) for name, a in weights.items()})


def exported(model: PPO | DQN, system: System, metadata: dict | None = None) -> Network:
    if isinstance(model.policy, CentralCriticPolicy):
        link = {"loops": len(system.loops), "priorities": system.decisions.choices - 1}
        dimension = system.loops[0].dimension
        return BiddingNetwork(dimension, "relu", model.policy.arrays(), metadata, **link)
    return export(model, metadata=metadata).scheduling(
        system.slots if system.kind == "shared" else None
    )


def validate(model: PPO | DQN, system: System, effort: Effort) -> Candidate:
    return _candidate(model, simulate(exported(model, system), system, effort, SELECTING))


def _candidate(model: PPO | DQN, result: Evaluation) -> Candidate:
    return Candidate(
        model.num_timesteps,
        bool(meets_with_headroom(result)),
        float(result.transmission_fraction),
        float(result.mean_return),
        float(padded_ratios(result)[1:].max()),
        weights_of(model),
    )


def calibrated(model: PPO | DQN, system: System, effort: Effort) -> Candidate:
    """A copy whose eagerness to send is shifted, step by step, to ride just under the envelope.

    Learning leaves a policy a few percent to either side of the constraint. A factor on the (x, e)
    that the network sees takes that up: its square acts as a factor on the prices of the steps
    that follow, and is fitted as prices are. The model is left as it was.
    """
    loop, learned = system.loops[0], weights_of(model)
    clock = PhaseClock(loop, effort.length(system) + 1)

    def build(prices: list[Array]) -> Network:
        gains = calibration_gains(loop, prices[0], clock.last)
        for extractor in extractors(model):
            extractor.phases[:] = torch.from_numpy(clock.boundaries)
            extractor.gains[:] = torch.from_numpy(gains)
        return exported(model, system)

    candidate = _candidate(model, fit_prices(system, effort, build, shaped=False)[1])
    set_weights(model, learned)
    return candidate
