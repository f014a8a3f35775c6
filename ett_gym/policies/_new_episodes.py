"""How a policy with memory and no model notices a new episode that nobody has announced.

Within an episode the envelope never rises, so √B/s never falls. Where it falls, and the observation
could be an episode's first, a new one has begun. An envelope that is flat from the start gives no
such sign.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ett_gym.simulation import dimension_of, split_observation


class Phased:
    """Mixed into the class of a policy's state, so that it also has each episode's last √B/s."""

    plain_class: type[tuple] = tuple
    phases: np.ndarray | None = None
    """0 for an episode in which no new start is looked for."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _phased, (_plain(self), self.phases)


@functools.cache
def _phased_class(kind: type[tuple]) -> type:
    return type(kind.__name__, (Phased, kind), {"plain_class": kind})


def _plain(state: Any) -> Any:
    return tuple.__new__(getattr(state, "plain_class", type(state)), state)


def _phased(state: tuple, phases: np.ndarray | None) -> tuple:
    found: Any = tuple.__new__(_phased_class(type(state)), state)
    found.phases = phases
    return found


def noticed_starts(rows: np.ndarray, state: object) -> np.ndarray:
    phases = state.phases if isinstance(state, Phased) else None
    if phases is None or len(phases) != len(rows) or dimension_of(rows.shape[-1]) < 1:
        return np.zeros(len(rows), np.bool_)
    seen = split_observation(rows)
    return (seen.root_bound < phases) & (seen.inverse_age == 1) & (seen.dropped == 0)


def with_phase(state: Any, rows: np.ndarray, episode_start: ArrayLike | None) -> Any:
    """A caller who announces episodes is believed, except that Gymnasium's default autoreset
    announces each one a call early."""
    if not isinstance(state, tuple):
        return state
    is_watched = np.asarray(True if episode_start is None else episode_start, np.bool_).ravel()
    if not is_watched.any():
        return _plain(state) if isinstance(state, Phased) else state
    return _phased(_plain(state), split_observation(rows).root_bound * is_watched)
