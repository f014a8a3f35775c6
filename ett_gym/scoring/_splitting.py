"""A stress test for failures that are reached by degrees.

After each step the episodes with the largest errors are copied and others are dropped, so that
every decade of chance keeps about as many. Weights keep all sums unbiased.
"""

import numbers
from typing import Any

import numpy as np

from ett_gym._support import Array
from ett_gym.policies import Function, Policy, Pools, foreign_parts, is_built_in, shields_in
from ett_gym.problem import System
from ett_gym.scoring._forced_run import ForcedRun

_EPISODES, _EPISODES_WITH_COPIES = 251, 67
"""Primes, so that the axis of a policy's state that runs over the episodes can be told by them.
Behind a shield, each episode takes as long as hundreds."""
_RAREST = 1e-16


class CannotCopyError(Exception):
    """The policy's memory cannot be copied from one episode to another."""


def copied_state(state: Any, parents: np.ndarray, copies: set[int]) -> Any:
    """``copies`` are the numbers of rows that an episode may have, one after another."""
    if state is None or isinstance(state, numbers.Number | str | np.random.Generator | np.generic):
        return state  # The same for all episodes.
    if isinstance(state, Pools):
        return state.of_episodes(parents, lambda inner, rows: copied_state(inner, rows, {1}))
    if isinstance(state, np.ndarray) and state.dtype != object:
        fits = [
            (axis, size // len(parents))
            for axis, size in enumerate(state.shape)
            if size % len(parents) == 0 and size // len(parents) in copies
        ]
        if not state.ndim:
            return state
        if len(fits) == 1:
            axis, rows = fits[0]
            chosen = parents if rows == 1 else (parents[:, None] * rows + np.arange(rows)).ravel()
            return state.take(chosen, axis)
    elif type(state) is dict and len(state) != len(parents):
        return {key: copied_state(part, parents, copies) for key, part in state.items()}
    elif isinstance(state, tuple | list) and len(state) < len(parents):
        parts = [copied_state(part, parents, copies) for part in state]
        return state._make(parts) if hasattr(state, "_make") else type(state)(parts)
    raise CannotCopyError


def remembers(holder: object, episodes: int, depth: int = 3) -> bool:
    """Whether it keeps something for each episode in its own attributes, outside ``state``.

    The number of episodes is an unusual prime, so another length is seldom a multiple of it.
    """
    shape = getattr(holder, "shape", None)
    if shape is not None and isinstance(shape, tuple):
        return any(length > 0 and length % episodes == 0 for length in shape)
    if isinstance(holder, dict | list | tuple):
        if holder and len(holder) % episodes == 0:
            return True
        inner = list(holder.values() if isinstance(holder, dict) else holder)[:64]
    elif is_built_in(holder) or isinstance(holder, Function):  # A function may keep no memory.
        parts = (part for part in foreign_parts(holder) if part is not holder)
        return any(remembers(part, episodes, depth) for part in parts)
    else:
        inner = list(getattr(holder, "__dict__", {}).values())
    return depth > 0 and any(remembers(each, episodes, depth - 1) for each in inner)


def _resample(
    order: np.ndarray, weights: Array, offset: float, rare: float
) -> tuple[np.ndarray, Array, Array]:
    """Each child's parent and weight, and the weight of each parent that is rarer than ``rare``.

    ``order`` ranks the episodes, the largest error first. The children are spaced evenly in the
    logarithm of the chance of so large an error, from the random ``offset``.
    """
    ranked = weights[order]
    cumulative = ranked.cumsum()
    reach = (ranked / (cumulative + _RAREST)).cumsum()
    spacing = reach[-1] / len(order)
    ranks = reach[:-1].searchsorted((np.arange(len(order)) + offset) * spacing, "right")
    counted = np.empty(len(order))
    counted[order] = ranked * (cumulative < rare)
    return order[ranks], (cumulative[ranks] + _RAREST) * spacing, counted


def splitting_shares(
    actor: Policy, system: System, steps: int, rare: float, rng: np.random.Generator
) -> Array:
    """How much the rarest episodes add to E‖x‖²/env, with a column for each loop.

    Row i is for the time i + 2. An episode counts if errors as large as its own have a chance under
    ``rare``, and the policy has left that loop without a packet at a large error.
    """
    count = _EPISODES_WITH_COPIES if shields_in(actor) else _EPISODES
    run = ForcedRun(actor, system, count, rng)
    weights = np.full(count, 1 / count)
    copies = {1, *map(len, run.places)}
    shares = np.zeros((steps, len(system.loops)))
    for k, offset in enumerate(rng.random(steps)):
        run.decide()
        if k in (0, 8) and remembers(actor, count):
            raise CannotCopyError
        run.move()
        order = np.argsort(-run.sizes.max(axis=1))
        parents, weights, counted = _resample(order, weights, offset, rare)
        shares[k] = counted @ (run.ratios * run.neglected)
        run.state = copied_state(run.state, parents, copies)
        run.copy_episodes(parents)
    return shares
