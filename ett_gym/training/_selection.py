"""The weights that a run keeps, and the policy that it makes of them."""

import dataclasses
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from ett_gym.policies import Calibrated, Network
from ett_gym.problem import Task, system_of
from ett_gym.scoring import SELECTING, Effort, simulate
from ett_gym.simulation import PhaseClock
from ett_gym.training._algorithms import algorithm_for
from ett_gym.training._models import extractors
from ett_gym.tuning import meets_with_headroom, padded_ratios


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A validated checkpoint."""

    step: int
    met: bool
    transmission_fraction: float
    mean_return: float
    padded_peak: float
    weights: dict[str, np.ndarray] = dataclasses.field(repr=False)


def weights_of(model: BaseAlgorithm) -> dict[str, np.ndarray]:
    return {name: tensor.numpy().copy() for name, tensor in model.policy.state_dict().items()}


def set_weights(model: BaseAlgorithm, weights: dict[str, np.ndarray]) -> None:
    """Weights from 0.1.0 have no scales or calibration, and get those that change nothing."""
    weights_now = model.policy.state_dict()
    neutral = {
        name: torch.ones_like(weights_now[name])
        for name in weights_now
        if name.endswith(("scales", "phases", "gains"))
    }
    model.policy.load_state_dict(neutral | {name: torch.tensor(a) for name, a in weights.items()})


def exported(
    model: BaseAlgorithm, algo: str, task: Task, metadata: dict[str, Any] | None = None
) -> Network:
    system = system_of(task)
    network = algorithm_for(algo, system).export(model, metadata=metadata)
    return network.scheduling(system.scheduled_slots)


def validate(model: BaseAlgorithm, algo: str, system: Task, effort: Effort) -> Candidate:
    result = simulate(exported(model, algo, system), system, effort, SELECTING)
    return Candidate(
        model.num_timesteps,
        bool(meets_with_headroom(result)),
        float(result.transmission_fraction),
        float(result.mean_return),
        float(padded_ratios(result)[1:].max()),
        weights_of(model),
    )


def adopt_gains(model: BaseAlgorithm, calibrated: Calibrated) -> None:
    """Put the gains in the model's features, so that it acts as the policy but for the guard."""
    for extractor in extractors(model):
        count = len(extractor.gains)
        gains = np.pad(calibrated.gains, (0, count), "edge")[:count]
        clock = PhaseClock(system_of(calibrated.problem).loops[0], count)
        extractor.phases[:] = torch.from_numpy(clock.boundaries)
        extractor.gains[:] = torch.from_numpy(gains)
