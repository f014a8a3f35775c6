"""Policies that need no model of the plant."""

from __future__ import annotations

import numpy as np

from ett_gym._support import checks
from ett_gym.moments import ALWAYS, NEVER, Schedule
from ett_gym.policies._base import (
    Decision,
    PolicyState,
    Rule,
    Seeded,
    Stateless,
    advanced_clock,
    as_batch,
    squared_norms,
)
from ett_gym.problem import System
from ett_gym.simulation import split_observation


class Always(Stateless, built_in=True):
    """Transmit at every step."""

    @property
    def schedule(self) -> Schedule:
        """Its fixed schedule, from which ``evaluate`` computes the second moments exactly."""
        return ALWAYS

    def sends(self, batch: np.ndarray) -> np.ndarray:
        return np.ones(len(batch), np.bool_)

    def __repr__(self) -> str:
        return "Always()"


class Never(Stateless, built_in=True):
    """Stay silent at every step."""

    @property
    def schedule(self) -> Schedule:
        """Its fixed schedule, from which ``evaluate`` computes the second moments exactly."""
        return NEVER

    def suits(self, system: System) -> bool:
        """True, as staying silent is possible on every system."""
        return True

    def sends(self, batch: np.ndarray) -> np.ndarray:
        return np.zeros(len(batch), np.bool_)

    def __repr__(self) -> str:
        return "Never()"


class Random(Seeded, Stateless, built_in=True):
    """Transmit with a fixed probability, whatever ``deterministic`` says.

    It has its own random generator. ``evaluate`` scores a copy, which it seeds from its own seed.

    Parameters
    ----------
    probability : float
        The probability of a transmission at each step, 0.5 by default.
    seed : int, optional
        The seed of its random generator. By default that is seeded by the system.
    """

    def __init__(self, probability: float = 0.5, seed: int | None = None) -> None:
        self.probability = checks.probability("probability", probability)
        self._seed_with(seed)

    @property
    def schedule(self) -> Schedule:
        """Its fixed schedule, from which ``evaluate`` computes the second moments exactly."""
        return Schedule(send_prob=self.probability)

    def sends(self, batch: np.ndarray) -> np.ndarray:
        return self._rng.random(len(batch)) < self.probability

    def __repr__(self) -> str:
        return f"Random({self.probability:g})"


class Threshold(Stateless, built_in=True):
    """Transmit when ‖e_k‖ ≥ ``level``·√env_k. On a cost problem that is ‖e_k‖ ≥ ``level``.

    Parameters
    ----------
    level : float
        The threshold on the error, in units of √env.
    """

    _reads = ()

    def __init__(self, level: float) -> None:
        self.level = checks.non_negative("level", level)

    def sends(self, batch: np.ndarray) -> np.ndarray:
        error = split_observation(batch).error
        return squared_norms(error) >= np.float64(self.level**2)

    def __repr__(self) -> str:
        return f"Threshold({self.level:g})"


class AgeOfInformation(Stateless, built_in=True):
    """Transmit once the last reception is ``age`` steps old, and so retry until one arrives.

    Parameters
    ----------
    age : int
        The steps since the last reception from which it transmits.
    """

    _reads = ("age",)

    def __init__(self, age: int) -> None:
        self.age = checks.integer("age", age)

    def sends(self, batch: np.ndarray) -> np.ndarray:
        return split_observation(batch).inverse_age < 1 / (self.age - 0.5)

    def __repr__(self) -> str:
        return f"AgeOfInformation({self.age})"


class Periodic(Rule, built_in=True):
    """Transmit at k = T, 2T, …, whether or not the packets arrive.

    The clock travels in ``state``, so pass on the ``state`` that each ``predict`` returns.

    Parameters
    ----------
    period : int
        The number of steps T from one transmission to the next.
    """

    def __init__(self, period: int) -> None:
        self.period = checks.integer("period", period)

    @property
    def schedule(self) -> Schedule:
        """Its fixed schedule, from which ``evaluate`` computes the second moments exactly."""
        return Schedule(period=self.period)

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        k = advanced_clock(state, episode_start, len(as_batch(observation, None)))
        return k % self.period == 0, (k,)

    def __repr__(self) -> str:
        return f"Periodic({self.period})"
