"""Where episodes begin, for policies whose proof covers whole episodes.

A caller may keep the policy's state into the next episode and say nothing. Under Gymnasium's
default autoreset it says so one call early, with the old episode's last observation.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np

from ett_gym.problem import Problem, first_steps
from ett_gym.simulation import Observation, split_observation

_ROUNDING = 1e-5
"""Of an observation, with room for the few products that are compared with it."""
_LEAST_GAIN = 2e-4
"""A part of x_0 that reaches the first observation more faintly than this is lost in rounding."""

_MID_EPISODE = (
    "the {0} did not see this episode begin from its own x_0, so it transmits at every step. Pass "
    "on the state that predict returns. {1}"
)
_ANOTHER_START = (
    "this episode does not begin as the {0}'s problem does, so the {0} has no proof for it. {1} "
    "For another model, build another {0}."
)
_UNCONFIRMED = (
    "under this controller the first observation does not show x_0, so the {0} cannot confirm the "
    "start, and its proof holds only from the problem's own. {1}"
)
_CONTRADICTED = (
    "this observation does not follow from the {0}'s last one and its action, so it has no proof "
    "for this episode. Call predict once at each step, take its action as it is, and set "
    "episode_start where an episode begins."
)


class NoProofWarning(UserWarning):
    """A shield or a ledger runs where its proof does not hold."""


class LastStep(NamedTuple):
    """What is kept of each episode's previous call."""

    observation: np.ndarray
    sent: np.ndarray
    was_the_last: np.ndarray
    """Whether that call announced a new episode, but still showed the old one."""


class Starts(NamedTuple):
    fresh: np.ndarray
    """Where the books start afresh."""
    blind: np.ndarray
    """Where they do so in the middle of an episode."""
    is_the_last: np.ndarray


def follows_a_reception(seen: Observation) -> np.ndarray:
    """True at k = 1, and also one step after any packet has arrived."""
    return (seen.inverse_age > 0.75) & (seen.dropped < 0.5)


def _has_estimate(seen: Observation, estimate: np.ndarray) -> np.ndarray:
    sizes = np.abs(seen.state) + np.abs(seen.error)
    tolerance = _ROUNDING * (sizes + np.linalg.norm(estimate, axis=-1, keepdims=True))
    return (np.abs(seen.state - seen.error - estimate) <= tolerance).all(axis=1)


def is_first(problem: Problem, seen: Observation) -> np.ndarray:
    """Whether x̂, z and the phase are those of k = 1, in an episode from the problem's own x_0."""
    basic, scale = problem.basic, np.sqrt(problem.envelope(1))
    root_z = problem.rate * np.linalg.norm(basic.initial_state) / scale
    is_on_time = np.isclose(seen.root_bound, np.sqrt(problem.bound) / scale, _ROUNDING)
    is_on_time &= np.isclose(seen.root_z, root_z, _ROUNDING)
    return is_on_time & _has_estimate(seen, basic.estimate_map @ basic.initial_state / scale)


@functools.lru_cache(maxsize=64)
def shows_its_start(problem: Problem) -> bool:
    """Whether no other x_0 gives the first x̂ and z, other than −x_0, whose proof is the same."""
    basic = problem.basic
    predictions = first_steps(basic.silent_map, np.eye(problem.dimension), problem.delay)[0][-1]
    if problem.dimension == 1 or not problem.initial_state.any():
        shown = predictions  # Its length, which z has, tells the start.
    else:
        shown = basic.estimate_map @ predictions
    return bool(np.linalg.svd(shown, compute_uv=False)[-1] >= _LEAST_GAIN)


def _goes_on(problem: Problem, k: np.ndarray, last: LastStep, seen: Observation) -> np.ndarray:
    """Whether the observation is one that could follow the last, which was that of step k."""
    before = split_observation(last.observation)
    phase = np.sqrt(problem.bound / problem.envelope(k + 1))
    is_on_time = np.isclose(seen.root_bound, phase, 1e-6, 0)
    ages = [1 / np.maximum(each.inverse_age, 1e-30) for each in (before, seen)]
    is_older = np.isclose(ages[0] + 1, ages[1], 1e-6, 0.1)
    rescaled = seen.root_bound / np.maximum(before.root_bound, 1e-30)
    if_received = before.state @ problem.basic.estimate_map.T * rescaled[:, None]
    # The estimate is a sum of terms that may cancel, and each of those was rounded.
    terms = np.abs(before.state) @ np.abs(problem.basic.estimate_map.T) * rescaled[:, None]
    gap = np.abs(seen.state - seen.error - if_received)
    fits = (gap <= _ROUNDING * (terms + np.abs(seen.state) + np.abs(seen.error))).all(axis=1)
    return is_on_time & np.where(follows_a_reception(seen), last.sent & fits, is_older)


class StartWatch(NamedTuple):
    """Tells where episodes begin, and warns where that leaves no proof."""

    problem: Problem
    name: str
    cure: str
    """What to do for an episode from another x_0."""
    start_is_given: bool = False
    """Whether the caller has named x_0, so that an observation need not confirm it."""

    def _warn(self, message: str) -> None:
        warnings.warn(message.format(self.name, self.cure), NoProofWarning, stacklevel=5)

    def _judged(self, seen: Observation, fresh: np.ndarray, is_told: np.ndarray) -> np.ndarray:
        """Where a fresh episode is blind."""
        is_ours = is_first(self.problem, seen)
        blind = fresh & ~(follows_a_reception(seen) & (is_told | is_ours))
        if blind.any():
            self._warn(_MID_EPISODE)
        elif (fresh & ~is_ours).any():
            self._warn(_ANOTHER_START)
        elif not (self.start_is_given or shows_its_start(self.problem)):
            self._warn(_UNCONFIRMED)
        return blind

    def at_first(self, seen: Observation, is_told: np.ndarray) -> Starts:
        """For a call with no state."""
        fresh = np.ones_like(is_told)
        return Starts(fresh, self._judged(seen, fresh, is_told), ~fresh)

    def later(
        self,
        seen: Observation,
        is_told: np.ndarray,
        k: np.ndarray,
        last: LastStep,
        blind: np.ndarray,
    ) -> Starts:
        """``blind`` marks the episodes whose steps were not counted from their start."""
        goes_on = _goes_on(self.problem, k, last, seen)
        nowhere = np.zeros_like(is_told)
        if (goes_on & ~is_told & ~last.was_the_last).all():
            return Starts(nowhere, nowhere, nowhere)
        is_ours = is_first(self.problem, seen) & follows_a_reception(seen)
        is_the_last = is_told & goes_on & ~is_ours & ~last.was_the_last
        has_reopened = seen.root_bound < split_observation(last.observation).root_bound
        is_noticed = ~goes_on & (is_ours | (has_reopened & follows_a_reception(seen)))
        fresh = (is_told & ~is_the_last) | last.was_the_last | is_noticed
        if (~goes_on & ~fresh & ~blind).any():
            self._warn(_CONTRADICTED)
        return Starts(
            fresh, self._judged(seen, fresh, fresh) if fresh.any() else nowhere, is_the_last
        )


def as_told(seen: Observation, fresh: np.ndarray) -> Starts:
    """For a caller that is trusted to say where episodes begin."""
    return Starts(fresh, fresh & ~follows_a_reception(seen), np.zeros_like(fresh))
