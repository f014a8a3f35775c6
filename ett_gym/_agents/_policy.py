"""What counts as a policy."""

from typing import Any, Protocol, TypeGuard, runtime_checkable


@runtime_checkable
class Policy(Protocol):
    """Anything with Stable-Baselines3's ``predict``, which includes its models."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The actions for one observation or a batch, and the ``state`` for the next call."""


def is_policy(value: object) -> TypeGuard[Policy]:
    """From Python 3.12, ``isinstance`` misses a wrapper that forwards through ``__getattr__``."""
    return callable(getattr(value, "predict", None))
