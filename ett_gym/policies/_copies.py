"""The simulated loops that fill a shield's pools, and the places of the real ones among them."""

import copy
from typing import NamedTuple, Self

import numpy as np

from ett_gym.problem import Problem
from ett_gym.simulation import Outcome, Simulator


def members_of(pools: np.ndarray, loops: int) -> np.ndarray:
    """For ``loops`` loops in as many pools, those of these pools, in the layout of a batch."""
    return (np.arange(0, loops, len(pools))[:, None] + pools).ravel()


def _order(turns: np.ndarray, size: int) -> np.ndarray:
    places = (np.arange(size)[:, None] + turns) % size
    return (places * len(turns) + np.arange(len(turns))).ravel()


class Copies(NamedTuple):
    """Take the real loops and then the copies: the j-th of them is in pool j mod P.

    Each pool is then turned round by a random number of places, once in an episode. So a real loop
    is at any place with the same chance, and neither the policy nor a tie can favour it. No method
    changes the copies that it is called on, apart from drawing from their generator.
    """

    simulator: Simulator
    outcome: Outcome
    turns: np.ndarray
    order: np.ndarray
    """Which of the loops each row of the turned pools has."""
    rng: np.random.Generator

    @classmethod
    def begin(
        cls, model: Problem, real: int, pools: int, size: int, rng: np.random.Generator
    ) -> Self:
        simulator, turns = Simulator(model, pools * size - real), rng.integers(size, size=pools)
        return cls(simulator, simulator.reset(rng), turns, _order(turns, size), rng)

    @property
    def _real(self) -> int:
        return len(self.order) - self.simulator.count

    @property
    def _size(self) -> int:
        return len(self.order) // len(self.turns)

    def restarted(self, fresh: np.ndarray) -> Self:
        """With new episodes in the pools that ``fresh`` marks."""
        simulator, mask = self.simulator.twin(), np.tile(fresh, self._size)[self._real :]
        outcome = simulator.reset_some(self.rng, mask, None, self.outcome)
        turns = np.where(fresh, self.rng.integers(self._size, size=len(fresh)), self.turns)
        return type(self)(simulator, outcome, turns, _order(turns, self._size), self.rng)

    def around(self, real: np.ndarray) -> np.ndarray:
        """The observations of all the loops, given those of the real ones."""
        return np.concatenate([real, self.outcome.observation]).take(self.order, axis=0)

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row of the pools to those of the real loops and then the copies."""
        found = np.empty_like(values)
        found[self.order] = values
        return found

    def moved(self, sends: np.ndarray) -> Self:
        """One step later, given whether each copy sends."""
        simulator = self.simulator.twin()
        outcome = simulator.step(self.rng, sends.astype(np.int64))
        return self._replace(simulator=simulator, outcome=outcome)

    def of_pools(self, parents: np.ndarray) -> Self:
        """With pool j a copy of pool ``parents[j]``, where each has one real loop."""
        simulator, outcome = self.simulator.twin(), copy.copy(self.outcome)
        chosen = members_of(parents, simulator.count)
        simulator.copy_episodes(chosen)
        outcome.observation, turns = outcome.observation[chosen], self.turns[parents]
        return type(self)(simulator, outcome, turns, _order(turns, self._size), self.rng)
