"""The compiled transition, the batch simulator and the observation's layout.

This package is for ett-gym's own use, and its names may change in any release.
"""

from ett_gym.simulation._observation import (
    Observation,
    PhaseClock,
    columns_by_kind,
    looks_raw,
    observation_limits,
    split_observation,
)
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._quadratic import COSTS
from ett_gym.simulation._shared import parts_of, simulator_for
from ett_gym.simulation._simulator import ACTION_RULE, WEIGHTS, Simulator, checked_actions
from ett_gym.simulation._transition import BLAS_FROM, multiply

__all__ = [
    "ACTION_RULE",
    "BLAS_FROM",
    "COSTS",
    "WEIGHTS",
    "Observation",
    "Outcome",
    "PhaseClock",
    "Simulator",
    "checked_actions",
    "columns_by_kind",
    "looks_raw",
    "multiply",
    "observation_limits",
    "parts_of",
    "simulator_for",
    "split_observation",
]
