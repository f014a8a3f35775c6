"""A batch of episodes around the compiled transition: its memory and its random draws."""

from typing import Any

import numpy as np

from ett_gym._support import TRANSMIT_COST, VIOLATION_COST, Array, checks
from ett_gym.problem import LAWS, Problem, mixing_matrix
from ett_gym.simulation import _transition
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._transition import ESTIMATE, FLAGS, NUMBERS, advance, first_invalid

WEIGHTS = {
    "transmit_cost": _transition.TRANSMIT_WEIGHT,
    "violation_cost": _transition.VIOLATION_WEIGHT,
}
"""The reward's weights that each episode has for itself, and their rows."""

_INT64 = np.dtype(np.int64)
ACTION_RULE = "an action must be 0 (stay silent) or 1 (transmit)"


def checked_actions(actions: Any, count: int) -> np.ndarray:
    """A batch of actions as the contiguous int64 array that the transition takes."""
    array = np.asarray(actions)
    if array.shape != (count,):
        raise ValueError(
            f"actions must have shape ({count},), one per environment; got shape {array.shape}"
        )
    if array.dtype is not _INT64:
        if array.dtype.kind not in "biu":
            raise ValueError(f"{ACTION_RULE}, as an integer or a boolean; got dtype {array.dtype}")
        array = array.astype(_INT64)
    elif not array.flags.carray:
        array = array.copy()
    if (index := first_invalid(array)) >= 0:
        raise ValueError(f"{ACTION_RULE}; got {array[index]} at index {index}")
    return array


class Simulator:
    """``count`` episodes of one problem, which draw from the generator that each call is given."""

    def __init__(
        self,
        problem: Problem,
        count: int,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
    ) -> None:
        n = problem.dimension
        transition, success, stationary = problem.channel.chain()
        self.problem = problem
        self.count = count
        link = (transition[0, 0], transition[-1, 0], success[0], success[-1])
        self._constants = np.array([problem.rate**2, problem.bound, *link])
        self._first_good_chance = stationary[0]
        self._closed_loop = problem.closed_loop
        self._error_map = np.hstack([problem.state_matrix, mixing_matrix(problem.noise_cov)])
        self._fill_noise = LAWS[problem.noise].fill
        self._state = np.zeros((ESTIMATE + 2 * n, count))
        self._work = np.zeros((3 * n + 1, count))
        self._noise, self._luck = self._work[2 * n : 3 * n], self._work[3 * n]
        self._shapes = (count, 2 * n + 4), (NUMBERS, count), (FLAGS, count)
        self.weight("transmit_cost")[:] = checks.non_negative("transmit_cost", transmit_cost)
        self.weight("violation_cost")[:] = checks.non_negative("violation_cost", violation_cost)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, because a copied view no longer shares its base's memory.
        return Simulator, (self.problem, self.count), {"_state": self._state}

    def weight(self, name: str) -> Array:
        """Each episode's value of one of ``WEIGHTS``. Writing to it changes the next reward."""
        return self._state[WEIGHTS[name]]

    @property
    def pair(self) -> Array:
        """The present x̂ above e, of shape (2n, count). The next step overwrites it."""
        return self._state[ESTIMATE:]

    def step(
        self, rng: np.random.Generator, actions: np.ndarray, spent: Outcome | None = None
    ) -> Outcome:
        """One transition. ``actions`` must be as ``checked_actions`` returns them.

        A caller that has done with an earlier outcome may pass it as ``spent``, to be filled
        again. The observation is a new array even then.
        """
        self._fill_noise(rng, self._noise)
        rng.random(out=self._luck)
        observations, numbers, flags = self._shapes
        observation = np.empty(observations, np.float32)
        if spent is None:
            spent = Outcome(observation, np.empty(numbers), np.empty(flags, np.bool_))
        else:
            spent.observation = observation
        advance(
            self._closed_loop,
            self._error_map,
            self._constants,
            self._state,
            self._work,
            actions,
            observation,
            spent.numbers,
            spent.flags,
        )
        return spent

    def current(self) -> Outcome:
        """The present observations, without a transition. The other fields are zero."""
        observations, numbers, flags = self._shapes
        observation = np.empty(observations, np.float32)
        _transition.observe(self.problem.bound, self._state, self._work, observation)
        return Outcome(observation, np.zeros(numbers), np.zeros(flags, np.bool_))

    def reset(self, rng: np.random.Generator, starts: Array | None = None) -> Outcome:
        """Receive x_0 at k = 0 and move to k = 1. ``starts`` has shape (n,) or (count, n)."""
        x = np.atleast_2d(self.problem.initial_state if starts is None else starts).T
        state = self._state
        state[len(WEIGHTS) :] = 0.0
        state[ESTIMATE : ESTIMATE + len(x)] = x
        state[_transition.DECAY] = state[_transition.Z] = (x * x).sum(axis=0)
        state[_transition.GOOD_CHANCE] = self._first_good_chance
        # With x̂ = x_0 already, a silent step is the step that follows a reception.
        return self.step(rng, np.zeros(self.count, _INT64))

    def reset_some(
        self, rng: np.random.Generator, mask: np.ndarray, starts: Array | None, outcome: Outcome
    ) -> Outcome:
        """Reset the masked episodes, and return a copy of ``outcome`` with theirs replaced."""
        if mask.all():
            return self.reset(rng, starts)
        part = Simulator(self.problem, int(mask.sum()))
        part._state[:] = self._state[:, mask]
        fresh = part.reset(rng, starts[mask] if starts is not None and starts.ndim == 2 else starts)
        self._state[:, mask] = part._state
        return outcome.replaced(mask, fresh)
