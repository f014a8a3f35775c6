"""What kind of thing a user has given as a policy."""

import contextlib
import inspect
import os
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._support import checks
from ett_gym.policies._adapters.foreign import HOW_TO_WRAP
from ett_gym.policies._base import OwnPolicy

_NEEDS_MASKS = (
    "this model takes action masks, and without those of its training it would act as another "
    "policy. Score a function that supplies them, as in: lambda seen: model.predict(seen, "
    "action_masks=masks_of(seen), deterministic=True)[0]"
)


class Profile(NamedTuple):
    """All that is asked of an object before it is adapted to a system."""

    given: Any
    function: Callable[[np.ndarray], ArrayLike] | None
    """What to call with observations alone, or None if it has Stable-Baselines3's ``predict``."""
    is_model: bool
    """Whether it is a model or a policy network of Stable-Baselines3, with that ``predict``."""
    has_a_box_action: bool

    @classmethod
    def of(cls, policy: Any) -> Self:
        """Refuses what cannot be scored on any system."""
        if isinstance(policy, str | os.PathLike):
            raise ValueError(
                f"this needs the policy itself; got the name {os.fspath(policy)!r}. "
                "evaluation.make_policy(name, problem) gives the policy that a name stands for"
            )
        if isinstance(policy, type):
            raise ValueError(
                f"policy must be an instance, such as {policy.__name__}(); got the class"
            )
        function = _as_function(policy)
        is_model = function is None and _is_model(policy)
        if is_model and "action_masks" in inspect.signature(policy.predict).parameters:
            raise ValueError(_NEEDS_MASKS)
        if is_model and hasattr(policy.action_space, "low") and not has_a_box_action(policy):
            raise ValueError(
                f"this model's actions are in {policy.action_space}, and a continuous action must "
                "be in Box(-1, 1, (1,)), where it sends above 0. Give a function that calls the "
                "model and returns 1 to send"
            )
        return cls(policy, function, is_model, has_a_box_action(policy))


def has_a_box_action(model: object) -> bool:
    """Whether it says that its action is that of an environment with ``continuous=True``."""
    space = getattr(model, "action_space", None)
    limits = getattr(space, "low", ()), getattr(space, "high", ())
    return np.array_equal(limits, [[-1], [1]]) and np.dtype(space.dtype).kind == "f"  # type: ignore[union-attr]


def _as_function(policy: Any) -> Any:
    """The function to call, or None if it has Stable-Baselines3's ``predict``.

    A ``predict`` of observations alone, as in d3rlpy and scikit-learn, counts as a function.
    """
    if not hasattr(policy, "predict"):
        if not callable(policy):
            raise ValueError(
                "policy must have a predict method or be a function of observations; "
                f"got {checks.shown(policy)}. {HOW_TO_WRAP}"
            )
        return policy
    if isinstance(policy, OwnPolicy):
        return None
    try:
        signature = inspect.signature(policy.predict)
    except (TypeError, ValueError):  # Compiled code may not show its parameters.
        return None
    with contextlib.suppress(TypeError):
        signature.bind("observation", state=None, episode_start=None, deterministic=True)
        return None
    if signature.parameters.keys() & {"state", "episode_start", "deterministic"}:
        raise ValueError(
            "predict must take (observation, state=None, episode_start=None, deterministic=True), "
            f"or the observation alone; got predict{signature}. {HOW_TO_WRAP}"
        )
    return policy.predict


def _is_model(policy: object) -> bool:
    """Whether it is a Stable-Baselines3 model or policy network, without importing either."""
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__)


def is_stock_model(policy: Any) -> bool:
    """Whether it is one whose ``predict`` is the library's own."""
    libraries = "stable_baselines3.", "sb3_contrib."
    return _is_model(policy) and getattr(policy.predict, "__module__", "").startswith(libraries)
