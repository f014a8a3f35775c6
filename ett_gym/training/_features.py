"""The features extractor that the trained networks use."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from ett_gym._support import checks
from ett_gym.policies import CONTEXT, trigger_features
from ett_gym.simulation import dimension_of, split_observation


class TriggerFeatures(BaseFeaturesExtractor):
    """A features extractor that gives squares of learned projections of (x, e), and the envelope's
    level.

    Pass it as ``policy_kwargs={"features_extractor_class": TriggerFeatures}``.

    Parameters
    ----------
    observation_space : gymnasium.spaces.Box
        The observation space of an ett-gym environment.
    projections : int
        How many projections of (x, e) are learned.
    phases : int
        How many observation scales it holds, for the calibration with which ``train`` ends.
    error_scale : float
        Magnifies e, for a plant whose errors matter while they are small.
    units : pair of float, optional
        What x and e are divided by first. A cost problem's observation is not scaled, so give
        ``(problem.typical.state, problem.typical.error)`` there.
    """

    __module__ = "ett_gym.training"  # Saved models name the class by its public path.
    scales: torch.Tensor | None
    phases: torch.Tensor | None
    gains: torch.Tensor | None
    units: torch.Tensor | None

    def __init__(
        self,
        observation_space: spaces.Box,
        projections: int = 16,
        phases: int = 0,
        error_scale: float = 1.0,
        units: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(observation_space, projections + CONTEXT)
        self.projection = torch.nn.Parameter(
            torch.randn(projections, 2 * dimension_of(observation_space.shape[0]))
        )
        scales = torch.tensor([1.0, error_scale]).repeat_interleave(self.projection.shape[1] // 2)
        self.register_buffer("scales", None if error_scale == 1 else scales)
        self.register_buffer("phases", torch.ones(phases - 1) if phases else None)
        self.register_buffer("gains", torch.ones(phases) if phases else None)
        divisors = None
        if units is not None:
            divisors = np.ones(observation_space.shape, np.float32)
            seen = split_observation(divisors)
            seen.state[:], seen.error[:] = (checks.positive("units", unit) for unit in units)
        self.register_buffer("units", None if divisors is None else torch.from_numpy(divisors))

    def arrays(self) -> dict[str, torch.Tensor]:
        """Its weights, under the names that they have in a policy file."""
        arrays: dict[str, Any] = {"projection": self.projection}
        if self.scales is not None:
            arrays["projection"] = self.projection * self.scales
        if self.gains is not None and (self.gains != 1).any():
            arrays |= {"phases": self.phases, "gains": self.gains}
        units = self._buffers.get("units")
        if units is not None:  # A model from 0.6.0 has none.
            arrays |= {"mean": 0 * units, "scale": units, "clip": torch.tensor(1e30)}
        return arrays

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """The features of a batch of observations."""
        arrays = self.arrays()
        if "scale" in arrays:
            observations = observations / arrays["scale"]
        calibration = (arrays["phases"], arrays["gains"]) if "gains" in arrays else None
        return trigger_features(observations, arrays["projection"], torch, calibration)
