"""The interface that all policies share."""

import abc
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._support import Array, Policy as Policy, compiled
from ett_gym.decisions import LinkFilter
from ett_gym.moments import Schedule
from ett_gym.problem import Problem, System
from ett_gym.simulation import Observation


def _own_words(policy: object) -> Mapping[str, object]:
    """What its own class declares. That says nothing of a policy whose methods were replaced."""
    declared = vars(type(policy))
    patched = any(callable(getattr(type(policy), n, None)) for n in getattr(policy, "__dict__", ()))
    return {} if patched else declared


def _never_collide(schedules: Any) -> bool:
    if not isinstance(schedules, list | tuple) or not all(
        isinstance(s, Schedule) for s in schedules
    ):
        return False
    sending = [schedule for schedule in schedules if schedule.send_prob]
    phases = {schedule.phase for schedule in sending}
    return len({schedule.period for schedule in sending}) <= 1 and len(phases) == len(sending)


def schedules_of(policy: Any, system: System) -> tuple[Schedule | None, ...]:
    """For each loop, the schedule that the policy keeps whatever it observes, if it says so.

    A subclass may decide otherwise than its parent, so only a class's own word counts.
    """
    own, loops = _own_words(policy), len(system.loops)
    declared = (
        policy.schedules
        if "schedules" in own
        else [policy.schedule] * loops
        if "schedule" in own
        else ()
    )
    if system.kind == "contended" and loops > 1 and not _never_collide(declared):
        return (None,) * loops
    is_sound = isinstance(declared, list | tuple) and all(
        isinstance(each, Schedule) for each in declared
    )
    return tuple(declared) if is_sound and len(declared) == loops else (None,) * loops


def proof_for(policy: Any, problem: Problem) -> str | None:
    """Why the policy meets this problem's objective for all k, if its own class has a proof."""
    return policy.proof(problem) if _own_words(policy).get("_has_proof") else None


def reseeded(policy: Any, seed: int) -> Any:
    """A copy whose coins come from this seed, or the policy itself if it throws none."""
    if isinstance(policy, list | tuple):
        return [reseeded(each, seed + place) for place, each in enumerate(policy)]
    return policy.with_seed(seed) if hasattr(type(policy), "with_seed") else policy


def as_batch(observation: ArrayLike, dimension: int | None) -> np.ndarray:
    array = np.asarray(observation)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or array.shape[-1] % 2:
        raise ValueError(
            "an observation must be 2n + 4 numbers, or a batch of them; "
            f"got shape {array.shape} of {array.dtype}"
        )
    n = array.shape[-1] // 2 - 2
    if n < 1 or dimension not in (None, n):
        needed = "at least 6" if dimension is None else f"{2 * dimension + 4} (n = {dimension})"
        raise ValueError(
            f"this policy needs observations of length {needed}; got {array.shape[-1]}. "
            "A policy runs only on problems of the dimension that it was built for."
        )
    return array.reshape(-1, array.shape[-1])


def as_actions(sends: np.ndarray, observation: ArrayLike) -> np.ndarray:
    return sends.astype(np.int64).reshape(np.shape(observation)[:-1])


def restarts(episode_start: Any, count: int) -> np.ndarray:
    """``episode_start`` as one flag for each observation."""
    flags = np.asarray(False if episode_start is None else episode_start, np.bool_).ravel()
    if len(flags) not in (1, count):
        raise ValueError(f"episode_start must hold {count} flags; got {len(flags)}")
    return flags if len(flags) == count else flags.repeat(count)


def present_belief(
    link: LinkFilter, previous: Array | None, seen: Observation, fresh: np.ndarray
) -> Array:
    """The belief about the link, from the last one and the acknowledgement that ``seen`` shows."""
    start = link.start(len(fresh))
    if len(start) == 1:
        return start
    if previous is None:
        previous, fresh = start, np.ones_like(fresh)
    elif np.shape(previous) != start.shape:
        raise ValueError(
            f"state must be that of {len(fresh)} episodes; got {np.shape(previous)[-1]}"
        )
    if fresh.any():
        previous = np.where(fresh, start, previous)
    return link.after(previous, seen.dropped > 0.5, (seen.inverse_age > 0.75) & ~fresh)


@compiled
def _unpack(batch: np.ndarray, pair: Array) -> bool:
    count, n = len(batch), batch.shape[1] // 2 - 2
    together = True
    for j in range(count):
        together &= batch[j, 2 * n + 1] == batch[0, 2 * n + 1]
        for i in range(n):
            pair[n + i, j] = batch[j, n + i]
            pair[i, j] = batch[j, i] - pair[n + i, j]
    return together


def unpacked(batch: np.ndarray) -> tuple[Array, bool]:
    """x̂/s above e/s with a column for each episode, and whether all are in the same phase."""
    batch = np.ascontiguousarray(batch, None if batch.dtype == np.float32 else np.float64)
    pair = np.empty((batch.shape[1] - 4, len(batch)))
    return pair, _unpack(batch, pair)


def advanced_clock(state: Any, episode_start: Any, count: int) -> np.ndarray:
    """This step's k for each episode, from the clock that travels in ``state``."""
    previous = np.zeros(count, np.int64) if state is None else np.asarray(state[0])
    if previous.shape != (count,):
        raise ValueError(f"state must hold {count} clocks; got shape {previous.shape}")
    return 1 + (previous if episode_start is None else np.where(episode_start, 0, previous))


def serve(scores: Array, wanted: np.ndarray, slots: int, observation: ArrayLike) -> np.ndarray:
    """The actions that give the slots to the highest scores, among the loops that want one.

    ``wanted`` must hold for a loop whenever it holds for one with a lower score.
    """
    rows, batch = np.arange(len(scores))[:, None], np.shape(observation)[:-1]
    best = (
        scores.argmax(axis=1)[:, None]
        if slots == 1
        else np.argsort(-scores, axis=1, kind="stable")[:, :slots]
    )
    actions = np.zeros((len(scores), slots), np.int64)
    actions[:, : best.shape[1]] = (best + 1) * wanted[rows, best]
    return actions.reshape(batch if slots == 1 else (*batch, slots))


class ModelBased:
    """A policy that was worked out for one problem, which therefore cannot be replaced."""

    _problem: Problem

    @property
    def problem(self) -> Problem:
        """The model that the policy believes."""
        return self._problem


class Stateless(abc.ABC):
    """A policy that needs only the present observation."""

    _dimension: int | None = None

    @abc.abstractmethod
    def _sends(self, batch: np.ndarray) -> np.ndarray: ...

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action for one observation, or the actions for a batch, and ``state`` unchanged."""
        return as_actions(self._sends(as_batch(observation, self._dimension)), observation), state
