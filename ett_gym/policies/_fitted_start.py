"""The starts that a policy was tuned or trained for, and the warning where it runs from another."""

import contextlib
import warnings
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from ett_gym._support import Array
from ett_gym.policies._adapters.profile import is_stock_model
from ett_gym.policies._base import OwnPolicy, is_built_in
from ett_gym.problem import Loop, Problem

_P = TypeVar("_P")
_NEAR = 0.05
"""Of a start's norm. A measured start is never exactly the problem's."""


def marked_as_fitted(policy: _P, problems: Iterable[Loop]) -> _P:
    """For a rule that has been tuned, and whose arguments do not say for what."""
    if isinstance(policy, OwnPolicy):
        starts = {problem.initial_state.tobytes(): problem.initial_state for problem in problems}
        with contextlib.suppress(AttributeError):  # A user's subclass may be frozen.
            policy._tuned_for = list(starts.values())
    return policy


def _fitted_starts(policy: object, problem: Problem) -> list[Array] | None:
    """None if it was fitted to nothing. A model that does not tell is taken to be the problem's."""
    if isinstance(policy, OwnPolicy) and (starts := policy._fitted_starts()) is not None:
        return [start for start in starts if len(start) == problem.dimension] or [
            problem.initial_state
        ]
    if is_built_in(policy):
        return next(
            filter(None, (_fitted_starts(member, problem) for member in policy.members)), None
        )
    return [problem.initial_state] if is_stock_model(policy) else None


def _is_among(start: Array, fitted: Array) -> bool:
    """Near one of them, or in the direction of one and within the range of their sizes."""
    sizes, size = np.linalg.norm(fitted, axis=1), np.linalg.norm(start)
    rescaled = fitted * (size.clip(sizes.min(), sizes.max()) / np.maximum(sizes, 1e-300))[:, None]
    return bool((np.linalg.norm(rescaled - start, axis=1) <= _NEAR * size).any())


def warn_of_another_start(policy: object, problem: Problem, start: Array) -> None:
    root, fitted = problem.reduction.root, _fitted_starts(policy, problem)
    if fitted is not None and not _is_among(root @ start, np.array(fitted) @ root):
        warnings.warn(
            "this policy was tuned or trained for another initial state, and its verdict says "
            "nothing about this one: from another start it can peak far above the envelope. Put it "
            "behind ett_gym.shield(policy, problem), which is aimed at each start.",
            stacklevel=3,
        )
