"""What the shield and ``SelfTuning`` have in common: each stands around one other policy."""

import copy
from typing import Any, Self

from ett_gym._agents import models
from ett_gym._support import checks
from ett_gym.policies._adapters.adapt import PolicyLike
from ett_gym.policies._base import OwnPolicy, Policy, is_built_in, rule_file
from ett_gym.policies._calibrated import storable


class AroundAPolicy(OwnPolicy):
    """It calls the policy that it was given, and is stored with it."""

    _policy: PolicyLike
    _normalize: models.Statistics
    _actor: Any
    """That policy, as one of the problem's raw observations."""

    @property
    def policy(self) -> PolicyLike:
        """The policy inside."""
        return self._policy

    @property
    def members(self) -> tuple[Policy]:
        """The policy that it calls."""
        return (self._actor,)

    def to_bytes(self) -> bytes:
        """The contents of the file that :meth:`save` writes. The policy inside must be one of ours,
        or a model that ``training.export`` takes."""
        return rule_file(self._storable())

    def _storable(self) -> Self:
        twin = copy.copy(self)
        twin._policy = twin._actor = storable(self._policy, self._normalize)
        twin._normalize = None
        return twin

    def _shown_policy(self) -> str:
        return repr(self._policy) if is_built_in(self._policy) else checks.shown(self._policy)
