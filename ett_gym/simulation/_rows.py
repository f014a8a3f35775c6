"""Contended links seen as a batch with a row for each loop, as single-agent trainers need."""

from typing import Any

import numpy as np

from ett_gym._support import Array, checks
from ett_gym.problem import System
from ett_gym.simulation._contended import Arbitration, ContendedSimulator
from ett_gym.simulation._shared import SharedOutcome


def mixed_rewards(rewards: Array, local_ratio: float) -> Array:
    """With a row for each link: that share of a loop's own reward, and the rest of the mean."""
    shares = np.full((rewards.shape[1],) * 2, (1 - local_ratio) / rewards.shape[1])
    return rewards @ (shares + local_ratio * np.eye(rewards.shape[1]))


class RowOutcome:
    def __init__(self, whole: SharedOutcome, count: int, local_ratio: float) -> None:
        self.whole, self._local_ratio = whole, local_ratio
        self.observation = whole.observation.reshape(count, -1)

    parts = property(lambda self: self.whole.parts)
    collided = property(lambda self: self.whole.collided)
    envelope = property(lambda self: self.whole.envelope.ravel())
    transmitted = property(lambda self: self.whole.transmitted.ravel())
    received = property(lambda self: self.whole.received.ravel())

    @property
    def reward(self) -> Array:
        return mixed_rewards(self.whole.field("reward"), self._local_ratio).ravel()

    def info(self, present: np.ndarray) -> dict[str, Any]:
        if len(self.parts) == 1:
            return self.parts[0].info(present)
        return {key: values.ravel() for key, values in self.whole.info(present).items()}

    def only(self) -> tuple[float, dict[str, Any]]:
        return self.whole.only()


class RowSimulator:
    """Row j is loop j mod N of link j // N. A link's loops are reset together."""

    def __init__(self, link: System, links: int, local_ratio: float, *weights: Any) -> None:
        if len({loop.dimension for loop in link.loops}) > 1:
            raise ValueError(
                "a row for each loop needs loops of one dimension. For others, use the PettingZoo "
                "environment"
            )
        self._whole, self._loops = ContendedSimulator(link, links, *weights), len(link.loops)
        self.problem, self.parts, self.count = link, self._whole.parts, links * self._loops
        self.local_ratio = checks.probability("local_ratio", local_ratio)

    def _rows(self, outcome: SharedOutcome) -> RowOutcome:
        return RowOutcome(outcome, self.count, self.local_ratio)

    def checked(self, actions: Any) -> Arbitration:
        array = np.asarray(actions)
        if array.shape != (self.count,):
            raise ValueError(
                f"actions must have shape ({self.count},), a bid for each loop; got {array.shape}"
            )
        return self._whole.checked(array.reshape(-1, self._loops))

    def attempts(self, actions: Arbitration) -> list[np.ndarray]:
        return self._whole.attempts(actions)

    def step(self, rng: np.random.Generator, actions: Arbitration, spent: Any = None) -> RowOutcome:
        return self._rows(self._whole.step(rng, actions))

    def current(self) -> RowOutcome:
        return self._rows(self._whole.current())

    def _by_link(self, starts: Array | None) -> Array | None:
        if starts is None or starts.ndim == 1:
            return starts
        return starts.reshape(self._whole.count, -1)

    def reset(self, rng: np.random.Generator, starts: Array | None = None) -> RowOutcome:
        return self._rows(self._whole.reset(rng, self._by_link(starts)))

    def reset_some(
        self, rng: np.random.Generator, mask: np.ndarray, starts: Array | None, outcome: RowOutcome
    ) -> RowOutcome:
        links = mask.reshape(-1, self._loops)
        if (links != links[:, :1]).any():
            raise ValueError(f"the {self._loops} loops of a link can only be reset together")
        return self._rows(
            self._whole.reset_some(rng, links[:, 0], self._by_link(starts), outcome.whole)
        )

    def copy_episodes(self, parents: np.ndarray) -> None:
        self._whole.copy_episodes(parents[:: self._loops] // self._loops)

    def shown(self, outcome: RowOutcome) -> tuple[Array, Array]:
        state, estimate = self._whole.shown(outcome.whole)
        return state.reshape(-1, 1), estimate.reshape(-1, 1)

    def weight(self, name: str) -> Array:
        return self._whole.joined([part.weight(name) for part in self.parts]).ravel()

    def set_weight(self, name: str, values: Array) -> None:
        for part, places in zip(self.parts, self.problem.distinct_loops.values(), strict=True):
            part.set_weight(name, np.reshape(values, (-1, self._loops))[:, places].ravel())

    def cost(self, name: str) -> Any:
        return self._whole.cost(name)

    def set_cost(self, name: str, value: Any) -> None:
        self._whole.set_cost(name, value)
