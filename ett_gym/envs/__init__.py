"""The Gymnasium environments. Make them with ``gym.make`` and ``gym.make_vec``."""

from ett_gym._support import FixedSettingError
from ett_gym.envs._contention import ContentionEnv, ContentionRows, contention_aec
from ett_gym.envs._members import split_info
from ett_gym.envs._settings import Settings
from ett_gym.envs._setup import RESET_OPTIONS
from ett_gym.envs._shared import SharedLinkEnv, SharedLinkVectorEnv
from ett_gym.envs._single import TransmissionEnv
from ett_gym.envs._vector import TransmissionVectorEnv
from ett_gym.simulation import Context, Observation, split_contention, split_observation

__all__ = [
    "ContentionEnv",
    "Context",
    "FixedSettingError",
    "Observation",
    "SharedLinkEnv",
    "SharedLinkVectorEnv",
    "TransmissionEnv",
    "TransmissionVectorEnv",
    "split_contention",
    "split_observation",
]
