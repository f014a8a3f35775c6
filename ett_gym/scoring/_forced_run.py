"""A forced run: a policy under a stress test, and the harm that each loop comes to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.policies import Policy
from ett_gym.problem import System
from ett_gym.simulation import Step, simulator_for

LARGE = 25.0
"""A stress test counts only ratios ‖x‖²/env above this, and silences at errors as large."""


@compiled
def _measure(
    pair: Array,
    whole: bool,
    norms: Array,
    envelope: Array,
    shrunk: Array,
    saturation: float,
    places: np.ndarray,
    unshrunk_sizes: Array,
    sizes: Array,
    ratios: Array,
) -> None:
    copies = len(places)
    n = len(pair) // 2
    for episode in range(len(sizes)):
        for copy in range(copies):
            j = episode * copies + copy
            size = 0.0
            for a in range(0 if whole else n, 2 * n):
                size += pair[a, j] * pair[a, j]
            size = size / envelope[j]
            ratio = norms[j] / envelope[j]
            # A state that stays saturated stands for one that has gone on growing.
            factor = max(shrunk[j], 1.0) if max(size, ratio) > saturation / 10 else 1.0
            unshrunk_sizes[episode, places[copy]] = size
            sizes[episode, places[copy]] = size * factor
            ratios[episode, places[copy]] = ratio * factor if ratio > LARGE else 0.0


class ForcedRun:
    """Its arrays have a row for each episode and a column for each loop."""

    def __init__(self, actor: Policy, system: System, count: int, rng: np.random.Generator) -> None:
        self._actor, self._rng, self.count = actor, rng, count
        self.simulator = simulator_for(system, count)
        self.places = [np.array(places) for places in system.distinct_loops.values()]
        self._whole = [not loop.predicts for loop in system.distinct_loops]
        self._outcome = self.simulator.reset(rng)
        self._starting = np.ones(count, np.bool_)
        self.observation = self._outcome.observation
        self.state: Any = None
        self.sizes = np.zeros((count, len(system.loops)))
        """‖e‖²/env, or without a predictor ‖y‖²/env."""
        self.unshrunk_sizes = np.zeros_like(self.sizes)
        """The same as they are in the simulator, which scales a saturated state back."""
        self.ratios = np.zeros_like(self.sizes)
        """‖x‖²/env where that is large, and otherwise 0."""
        self.neglected = np.zeros(self.sizes.shape, np.bool_)
        """Whether the loop has gone without its link at a large size. Until then it has done as
        always transmitting would, whose rare episodes the conditional estimate has in full."""

    def decide(self) -> Sequence[np.ndarray]:
        """Ask the policy. Returns, for each distinct loop, where it puts a packet on its link."""
        actions, self.state = self._actor.predict(
            self.observation, state=self.state, episode_start=self._starting, deterministic=True
        )
        self._actions = self.simulator.checked(actions)
        self._starting = np.zeros(self.count, np.bool_)
        attempts = self.simulator.attempts(self._actions)
        large = self.sizes > LARGE
        for places, attempted in zip(self.places, attempts, strict=True):
            columns = places if len(self.places) > 1 else slice(None)
            self.neglected[:, columns] |= large[:, columns] & (
                attempted.reshape(self.count, -1) == 0
            )
        return attempts

    def move(self) -> None:
        self._outcome = outcome = self.simulator.step(self._rng, self._actions, self._outcome)
        self._take(outcome)

    def displace(self, struck: np.ndarray, sizes: Array) -> None:
        """Lengthen the errors of the ``struck`` loops until they have these sizes."""
        for part, outcome, places in zip(
            self.simulator.parts, self._outcome.parts, self.places, strict=True
        ):
            columns = np.flatnonzero(struck[:, places])
            errors = part.pair[part.problem.dimension :, columns]
            lengths = np.linalg.norm(errors, axis=0) + 1e-300
            wanted = np.sqrt(sizes[places[0]] * outcome.envelope[columns])
            part.displace(columns, errors * (wanted / lengths))
        self._outcome = self.simulator.current()
        self._take(self._outcome)

    def _take(self, outcome: Step) -> None:
        self.observation = outcome.observation
        each = zip(self.simulator.parts, outcome.parts, self._whole, self.places, strict=True)
        for part, part_outcome, whole, places in each:
            _measure(
                part.pair,
                whole,
                part_outcome.squared_norm,
                part_outcome.envelope,
                part.shrunk,
                part.saturation,
                places,
                self.unshrunk_sizes,
                self.sizes,
                self.ratios,
            )

    def copy_episodes(self, parents: np.ndarray) -> None:
        """All but the policy's state."""
        self.simulator.copy_episodes(parents)
        self.observation = self.observation.take(parents, axis=0)
        self.sizes[:], self.neglected[:] = self.sizes[parents], self.neglected[parents]
