"""Episodes of a shared link: one simulator for each distinct loop, and the scheduler's actions.

A simulator's columns run over the episodes, and within an episode over the copies of its loop.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ett_gym._objectives import COST, ENVELOPE, Objective
from ett_gym._support import Array, compiled
from ett_gym.problem import System
from ett_gym.simulation._cost import CostSimulator
from ett_gym.simulation._observation import columns_by_loop
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._quadratic import QuadraticCost
from ett_gym.simulation._simulator import Simulator

LOOP_SIMULATORS: dict[Objective, type[Simulator]] = {ENVELOPE: Simulator, COST: CostSimulator}


@compiled
def _serve(choices: np.ndarray, sends: np.ndarray) -> int:
    """Mark the loops that are named. Returns the first episode with a bad choice, or −1."""
    for j in range(len(choices)):
        for choice in choices[j]:
            if not 0 <= choice <= sends.shape[1]:
                return j
            if choice:
                sends[j, choice - 1] = 1
    return -1


@compiled
def _add_rows(values: Array, totals: Array) -> None:
    for j in range(len(totals)):
        for i in range(values.shape[1]):
            totals[j] += values[j, i]


class SharedOutcome:
    """As :class:`Outcome`, with the reward summed, and other fields by episode and loop."""

    def __init__(self, simulator: "SharedSimulator", parts: list[Outcome]) -> None:
        self._simulator, self.parts = simulator, parts
        self.observation = simulator.observed(parts)
        self.collided: np.ndarray | None = None

    @property
    def reward(self) -> Array:
        total = np.zeros(self._simulator.count)
        for part in self.parts:
            _add_rows(part.reward.reshape(len(total), -1), total)
        return total

    def field(self, name: str) -> np.ndarray:
        return self._simulator.joined([getattr(part, name) for part in self.parts])

    envelope = property(lambda self: self.field("envelope"))
    transmitted = property(lambda self: self.field("transmitted"))
    received = property(lambda self: self.field("received"))

    def info(self, present: np.ndarray) -> dict[str, Any]:
        keys = self.parts[0].info(present)
        return {key: present if key[0] == "_" else self.field(key) for key in keys}

    def only(self) -> tuple[float, dict[str, Any]]:
        info = self.info(np.ones(1, np.bool_))
        return self.reward.item(), {key: info[key][0] for key in info if key[0] != "_"}


class SharedSimulator:
    """``count`` episodes of a shared link, with the methods of :class:`Simulator`."""

    def __init__(self, link: System, count: int, *weights: Any, **named_weights: Any) -> None:
        self.problem, self.count = link, count
        self.parts = [
            LOOP_SIMULATORS[loop.objective](loop, count * len(places), *weights, **named_weights)
            for loop, places in link.distinct_loops.items()
        ]
        self._places, self.columns = list(link.distinct_loops.values()), columns_by_loop(link)
        self._ends = np.cumsum([0] + [loop.dimension for loop in link.loops])
        self._shape = (count, *link.decisions.shape)

    def joined(self, values: list[np.ndarray], columns: Any = None) -> np.ndarray:
        """The parts' arrays as one with a row for each episode, and the loops in their order."""
        rows = [part.reshape(self.count, -1) for part in values]
        if len(rows) == 1:
            return rows[0]
        whole = np.empty((self.count, sum(part.shape[1] for part in rows)), rows[0].dtype)
        for part, places in zip(rows, columns or self._places, strict=True):
            whole[:, places] = part
        return whole

    def observed(self, parts: list[Outcome]) -> np.ndarray:
        return self.joined([part.observation for part in parts], self.columns)

    def _each(self) -> Iterator[tuple[Simulator, list[int]]]:
        return zip(self.parts, self._places, strict=True)

    def weight(self, name: str) -> Array:
        return self.parts[0].weight(name)[:: len(self._places[0])]

    def set_weight(self, name: str, values: Array) -> None:
        for part, places in self._each():
            part.set_weight(name, np.repeat(values, len(places)))

    def cost(self, name: str) -> Any:
        return self.parts[0].cost(name)

    def set_cost(self, name: str, value: Any) -> None:
        for part in self.parts:  # Nothing changes unless the value suits every loop.
            QuadraticCost(part.problem, **{"state_cost": 0, "input_cost": 0, name: value})
        for part in self.parts:
            part.set_cost(name, value)

    def checked(self, actions: Any) -> list[np.ndarray]:
        """The scheduler's actions, as each part's batch of 0 and 1."""
        array, loops = np.asarray(actions), len(self.problem.loops)
        rule = f"an action must be 0 (stay silent) or a loop's number, 1 to {loops}"
        if array.shape != self._shape or array.dtype.kind not in "biu":
            raise ValueError(
                f"{rule}, as an integer for each of the {self.problem.slots} slots; got shape "
                f"{array.shape} of {array.dtype} where {self._shape} is needed"
            )
        if array.dtype.kind == "b" and self.problem.slots == loops > 1:
            raise ValueError(
                f"{rule}; got booleans, which look like a flag for each loop. To turn flags into "
                f"numbers, write flags * np.arange(1, {loops + 1})"
            )
        sends = np.zeros((self.count, loops), np.int64)
        index = _serve(array.astype(np.int64, order="C").reshape(self.count, -1), sends)
        if index >= 0:
            raise ValueError(f"{rule}; got {array[index]} at index {index}")
        if len(self.parts) == 1:
            return [sends.ravel()]
        return [sends[:, places].ravel() for places in self._places]

    def step(
        self, rng: np.random.Generator, actions: list[np.ndarray], spent: Any = None
    ) -> SharedOutcome:
        """One compiled call for each distinct loop. Every array of the outcome is new."""
        return SharedOutcome(
            self,
            [
                part.step(rng, part_actions)
                for part, part_actions in zip(self.parts, actions, strict=True)
            ],
        )

    def attempts(self, actions: list[np.ndarray]) -> list[np.ndarray]:
        return actions

    def copy_episodes(self, parents: np.ndarray) -> None:
        for part, places in self._each():
            part.copy_episodes((parents[:, None] * len(places) + np.arange(len(places))).ravel())

    def current(self) -> SharedOutcome:
        return SharedOutcome(self, [part.current() for part in self.parts])

    def _starts(self, starts: Array | None, places: list[int]) -> Array | None:
        if starts is None:
            return None
        each = np.broadcast_to(starts, (self.count, self._ends[-1]))
        columns = np.stack([each[:, self._ends[i] : self._ends[i + 1]] for i in places], axis=1)
        return columns.reshape(-1, columns.shape[-1])

    def reset(self, rng: np.random.Generator, starts: Array | None = None) -> SharedOutcome:
        """``starts`` has the loops' initial states end to end, once or for each episode."""
        return SharedOutcome(
            self, [part.reset(rng, self._starts(starts, places)) for part, places in self._each()]
        )

    def reset_some(
        self,
        rng: np.random.Generator,
        mask: np.ndarray,
        starts: Array | None,
        outcome: SharedOutcome,
    ) -> SharedOutcome:
        parts = [
            part.reset_some(rng, mask.repeat(len(places)), self._starts(starts, places), old)
            for (part, places), old in zip(self._each(), outcome.parts, strict=True)
        ]
        return SharedOutcome(self, parts)

    def shown(self, outcome: SharedOutcome) -> tuple[Array, Array]:
        """For a frame: the norm of each loop's x and of its estimate, in units of √env."""
        pairs = [
            part.shown(part_outcome)
            for part, part_outcome in zip(self.parts, outcome.parts, strict=True)
        ]
        state, estimate = (
            self.joined([np.linalg.norm(pair[i], axis=1) for pair in pairs]) for i in (0, 1)
        )
        return state, estimate
