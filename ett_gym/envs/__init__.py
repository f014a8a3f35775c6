"""The Gymnasium environments. Make them with ``gym.make`` and ``gym.make_vec``."""

from ett_gym.envs._observation import Observation, split_observation
from ett_gym.envs._single import TransmissionEnv
from ett_gym.envs._vector import TransmissionVectorEnv

__all__ = ["Observation", "TransmissionEnv", "TransmissionVectorEnv", "split_observation"]
