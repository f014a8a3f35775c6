"""Reference policies. Each has Stable-Baselines3's ``predict`` and decides from observations."""

from ett_gym.policies._adapt import (
    PolicyLike as PolicyLike,
    as_policy as as_policy,
    is_uncalibrated as is_uncalibrated,
)
from ett_gym.policies._base import (
    Policy,
    proof_for as proof_for,
    reseeded as reseeded,
    schedules_of as schedules_of,
)
from ett_gym.policies._bidder import BiddingNetwork as BiddingNetwork
from ett_gym.policies._calibrated import (
    MOST_GUARD_SHARE as MOST_GUARD_SHARE,
    Calibrated,
    guard_share_of as guard_share_of,
)
from ett_gym.policies._convert import as_network as as_network, converted as converted
from ett_gym.policies._features import (
    CONTEXT as CONTEXT,
    link_feature_count as link_feature_count,
    link_features as link_features,
    trigger_features as trigger_features,
    within_reach as within_reach,
)
from ett_gym.policies._fitted import FittedThreshold
from ett_gym.policies._function import switches as switches
from ett_gym.policies._ledger import Ledger
from ett_gym.policies._lookahead import EventTriggered, ExactLookahead
from ett_gym.policies._network import Network
from ett_gym.policies._optimal import Optimal
from ett_gym.policies._protocols import Aloha, Oldest, Token
from ett_gym.policies._schedulers import Priority, RoundRobin
from ett_gym.policies._simple import AgeOfInformation, Always, Never, Periodic, Random, Threshold
from ett_gym.policies._stored import (
    ALGORITHMS as ALGORITHMS,
    from_bytes as from_bytes,
    load,
    pretrained,
)
from ett_gym.policies._team import Alone
from ett_gym.policies._value import ValueOfInformation

__all__ = [
    "AgeOfInformation",
    "Aloha",
    "Alone",
    "Always",
    "Calibrated",
    "EventTriggered",
    "ExactLookahead",
    "FittedThreshold",
    "Ledger",
    "Network",
    "Never",
    "Oldest",
    "Optimal",
    "Periodic",
    "Policy",
    "Priority",
    "Random",
    "RoundRobin",
    "Threshold",
    "Token",
    "ValueOfInformation",
    "load",
    "pretrained",
]
