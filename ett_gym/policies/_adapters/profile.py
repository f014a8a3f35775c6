"""What kind of thing a user has given as a policy."""

import contextlib
import inspect
from typing import Any

from ett_gym._support import checks
from ett_gym.policies._adapters.foreign import HOW_TO_WRAP
from ett_gym.policies._base import OwnPolicy


def as_function(policy: Any) -> Any:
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


def is_model(policy: object) -> bool:
    """Whether it is a Stable-Baselines3 model or policy network, without importing either."""
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__)


def is_stock_model(policy: Any) -> bool:
    """Whether it is one whose ``predict`` is the library's own."""
    libraries = "stable_baselines3.", "sb3_contrib."
    return is_model(policy) and getattr(policy.predict, "__module__", "").startswith(libraries)
