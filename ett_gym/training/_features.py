"""The features extractor that the trained networks use."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from ett_gym.policies import CONTEXT, trigger_features
from ett_gym.simulation import dimension_of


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
    """

    __module__ = "ett_gym.training"  # Saved models name the class by its public path.
    scales: torch.Tensor | None
    phases: torch.Tensor | None
    gains: torch.Tensor | None

    def __init__(
        self,
        observation_space: spaces.Box,
        projections: int = 16,
        phases: int = 0,
        error_scale: float = 1.0,
    ) -> None:
        super().__init__(observation_space, projections + CONTEXT)
        self.projection = torch.nn.Parameter(
            torch.randn(projections, 2 * dimension_of(observation_space.shape[0]))
        )
        scales = torch.tensor([1.0, error_scale]).repeat_interleave(self.projection.shape[1] // 2)
        self.register_buffer("scales", None if error_scale == 1 else scales)
        self.register_buffer("phases", torch.ones(phases - 1) if phases else None)
        self.register_buffer("gains", torch.ones(phases) if phases else None)

    def arrays(self) -> dict[str, torch.Tensor]:
        """Its weights, under the names that they have in a policy file."""
        arrays: dict[str, Any] = {"projection": self.projection}
        if self.scales is not None:
            arrays["projection"] = self.projection * self.scales
        if self.gains is not None and (self.gains != 1).any():
            arrays |= {"phases": self.phases, "gains": self.gains}
        return arrays

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """The features of a batch of observations."""
        arrays = self.arrays()
        calibration = (arrays["phases"], arrays["gains"]) if "gains" in arrays else None
        return trigger_features(observations, arrays["projection"], torch, calibration)
