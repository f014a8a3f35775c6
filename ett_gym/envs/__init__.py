"""The Gymnasium environments. Make them with ``gym.make`` and ``gym.make_vec``."""

from ett_gym.envs._members import split_info as split_info
from ett_gym.envs._settings import Settings as Settings
from ett_gym.envs._shared import SharedLinkEnv, SharedLinkVectorEnv
from ett_gym.envs._single import TransmissionEnv
from ett_gym.envs._vector import TransmissionVectorEnv
from ett_gym.simulation import Observation, split_observation

__all__ = [
    "Observation",
    "SharedLinkEnv",
    "SharedLinkVectorEnv",
    "TransmissionEnv",
    "TransmissionVectorEnv",
    "split_observation",
]
