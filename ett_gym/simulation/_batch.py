"""The questions that every kind of simulator answers, and which kind a system gets."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from ett_gym._support import Array
from ett_gym.problem import Kind, Task, TrueLoop, system_of
from ett_gym.simulation._contended import ContendedSimulator
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._set import SetSimulator
from ett_gym.simulation._shared import LOOP_SIMULATORS, SharedSimulator
from ett_gym.simulation._simulator import Simulator
from ett_gym.simulation._truth import TrueSimulator


class Step(Protocol):
    """What one transition gives, with an entry for each episode."""

    observation: np.ndarray

    @property
    def parts(self) -> Sequence[Outcome]:
        """One for each distinct loop."""

    @property
    def reward(self) -> Array: ...

    @property
    def envelope(self) -> Array: ...

    @property
    def transmitted(self) -> np.ndarray: ...

    @property
    def received(self) -> np.ndarray: ...

    @property
    def collided(self) -> np.ndarray | None:
        """Whether several loops transmitted. None where that cannot happen."""

    def info(self, present: np.ndarray) -> dict[str, Any]: ...

    def only(self) -> tuple[float, dict[str, Any]]: ...


class Batch(Protocol):
    """``count`` episodes of a system. :class:`Simulator` describes the methods.

    The form of checked actions and of a spent step is each simulator's own.
    """

    count: int

    @property
    def problem(self) -> Task: ...

    @property
    def parts(self) -> Sequence[Simulator]:
        """One for each distinct loop. Its columns run over episodes, and in each over copies."""

    def checked(self, actions: Any) -> Any: ...

    def attempts(self, actions: Any) -> Sequence[np.ndarray]:
        """For checked actions, each part's 1 where its own link decides a packet's fate."""

    def step(self, rng: np.random.Generator, actions: Any, spent: Any = None) -> Step: ...

    def current(self) -> Step: ...

    def reset(self, rng: np.random.Generator, starts: Array | None = None) -> Step: ...

    def reset_some(
        self, rng: np.random.Generator, mask: np.ndarray, starts: Array | None, outcome: Any
    ) -> Step: ...

    def copy_episodes(self, parents: np.ndarray) -> None: ...

    def shown(self, outcome: Any) -> tuple[Array, Array]: ...

    def weight(self, name: str) -> Array: ...

    def set_weight(self, name: str, values: Array) -> None: ...

    def cost(self, name: str) -> Any: ...

    def set_cost(self, name: str, value: Any) -> None: ...


_LINK_SIMULATORS: dict[Kind, Callable[..., Batch]] = {
    "shared": SharedSimulator,
    "contended": ContendedSimulator,
}


def simulator_for(task: Task | TrueLoop, count: int, *weights: Any, **named_weights: Any) -> Batch:
    build: Callable[..., Batch]
    if isinstance(task, TrueLoop):
        return TrueSimulator(task, count, *weights, **named_weights)
    if task.is_set:
        build = SetSimulator
    else:
        build = _LINK_SIMULATORS.get(system_of(task).kind, LOOP_SIMULATORS[task.objective])
    return build(task, count, *weights, **named_weights)
