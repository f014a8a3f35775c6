"""The built-in policies: analytic triggers, schedulers for shared links, and trained networks.

Each has Stable-Baselines3's ``predict``, and decides from the observation alone. Here x is the
state, e the error of the controller's estimate, env the envelope and B its final value.
``help(ett_gym)`` explains those terms. For a trigger of your own, derive from :class:`Stateless` or
:class:`Rule`."""

from ett_gym.policies._adapters.adapt import PolicyLike, as_policy, check_rows, lacks_calibration
from ett_gym.policies._adapters.convert import as_network, converted
from ett_gym.policies._adapters.function import Function, switches, takes_one_row, users_code
from ett_gym.policies._adapters.samples import sample_steps
from ett_gym.policies._adaptive import Adaptive
from ett_gym.policies._base import (
    OwnPolicy,
    Policy,
    PolicyState,
    Rule,
    Stateless,
    all_parts,
    foreign_parts,
    is_built_in,
    proof_for,
    reads,
    reseeded,
    schedules_of,
    why_misnamed,
)
from ett_gym.policies._bidder import BiddingNetwork
from ett_gym.policies._calibrated import (
    IGNORES_GAINS,
    MOST_GUARD_SHARE,
    Calibrated,
    guard_share_of,
    quickest,
    without_guard,
)
from ett_gym.policies._draft import Draft, draft_of
from ett_gym.policies._episode_start import NoProofWarning
from ett_gym.policies._features import (
    CONTEXT,
    link_feature_count,
    link_features,
    trigger_features,
    within_reach,
)
from ett_gym.policies._fitted import FittedThreshold
from ett_gym.policies._fitted_start import marked_as_fitted, warn_of_another_start
from ett_gym.policies._gains import usual_error
from ett_gym.policies._hypotheses import hypotheses_of, settled, settled_price
from ett_gym.policies._index import WhittleIndex
from ett_gym.policies._ledger import Ledger
from ett_gym.policies._lookahead import EventTriggered, ExactLookahead
from ett_gym.policies._network import Network
from ett_gym.policies._optimal import Optimal
from ett_gym.policies._protocols import Aloha, Oldest, Token
from ett_gym.policies._schedulers import Priority, RoundRobin
from ett_gym.policies._self_tuning import DebtWarning, SelfTuning
from ett_gym.policies._shield import (
    COPIES,
    Pools,
    Shielded,
    aimed,
    aimed_for,
    for_a_rig,
    for_scoring,
    require_one_loop,
    shields_in,
    warn_without_proof,
    why_no_proof_on,
)
from ett_gym.policies._simple import AgeOfInformation, Always, Never, Periodic, Random, Threshold
from ett_gym.policies._stored import ALGORITHMS, file_of, from_bytes, load, pretrained
from ett_gym.policies._team import Alone
from ett_gym.policies._textbook import Dynamic, Relative, Stochastic
from ett_gym.policies._value import ValueOfInformation, least_send_prob, send_prob_choices
from ett_gym.policies._value_threshold import ValueThreshold

__all__ = [
    "Adaptive",
    "AgeOfInformation",
    "Aloha",
    "Alone",
    "Always",
    "Calibrated",
    "DebtWarning",
    "Dynamic",
    "EventTriggered",
    "ExactLookahead",
    "FittedThreshold",
    "Ledger",
    "Network",
    "Never",
    "NoProofWarning",
    "Oldest",
    "Optimal",
    "Periodic",
    "Policy",
    "Priority",
    "Random",
    "Relative",
    "RoundRobin",
    "Rule",
    "SelfTuning",
    "Shielded",
    "Stateless",
    "Stochastic",
    "Threshold",
    "Token",
    "ValueOfInformation",
    "ValueThreshold",
    "WhittleIndex",
    "load",
    "pretrained",
]
