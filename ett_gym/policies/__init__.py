"""Reference policies. Each has Stable-Baselines3's ``predict`` and decides from observations."""

from ett_gym.policies._base import Policy
from ett_gym.policies._lookahead import EventTriggered, ExactLookahead
from ett_gym.policies._network import Network, load, pretrained
from ett_gym.policies._optimal import Optimal
from ett_gym.policies._simple import AgeOfInformation, Always, Never, Periodic, Random, Threshold

__all__ = [
    "AgeOfInformation",
    "Always",
    "EventTriggered",
    "ExactLookahead",
    "Network",
    "Never",
    "Optimal",
    "Periodic",
    "Policy",
    "Random",
    "Threshold",
    "load",
    "pretrained",
]
