"""Episodes of loops that contend: their bids, their collisions, and what they all hear."""

from typing import Any, NamedTuple

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.problem import System
from ett_gym.simulation._observation import CONTEXT_SIZE
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._shared import SharedOutcome, SharedSimulator
from ett_gym.simulation._transition import COLLIDES, RECEIVED

# Columns of an episode's common knowledge. TURN is s + 1.
HEARD, DELIVERED, QUIET, TURN, TIME, COMMON = range(6)
# Columns of an arbitration's result. SENDER is −1 unless one loop sent.
HIGHEST, BIDDERS, SENDER, RESULT = range(4)


class Arbitration(NamedTuple):
    """One step's checked bids, and what comes of them."""

    bids: np.ndarray
    sends: list[np.ndarray]
    """Each part's actions: silent, sends alone, or collides."""
    result: np.ndarray


@compiled
def _arbitrate(bids: np.ndarray, priorities: int, sends: np.ndarray, result: np.ndarray) -> int:
    """Fill ``sends`` and ``result``. Returns the first episode with a bad bid, or −1."""
    loops = bids.shape[1]
    for j in range(len(bids)):
        lowest, highest, bidders, sender = 0, 0, 0, 0
        for i in range(loops):
            lowest, highest = min(lowest, bids[j, i]), max(highest, bids[j, i])
        if lowest < 0 or highest > priorities:
            return j
        least = max(highest, 1)
        for i in range(loops):
            bidders += bids[j, i] >= least
            sender += i * (bids[j, i] >= least)
        action = 1 if bidders == 1 else COLLIDES
        for i in range(loops):
            sends[j, i] = action * (bids[j, i] >= least)
        result[j, HIGHEST], result[j, BIDDERS] = highest, bidders
        result[j, SENDER] = sender if bidders == 1 else -1
    return -1


@compiled
def _acknowledge(result: np.ndarray, received: np.ndarray, common: np.ndarray) -> None:
    loops = received.shape[1]
    for j in range(len(common)):
        sender, time = result[j, SENDER], common[j, TIME] + 1
        delivered = received[j, max(sender, 0)] & (sender >= 0)
        common[j, HEARD], common[j, DELIVERED] = result[j, HIGHEST], delivered
        common[j, QUIET] = (common[j, QUIET] + (common[j, HEARD] == 0)) * (1 - delivered)
        common[j, TURN] += (sender + 1 - common[j, TURN]) * delivered
        common[j, TIME] = time if time < loops else 0


@compiled
def _add_context(
    common: np.ndarray, places: np.ndarray, shares: np.ndarray, priorities: int, out: np.ndarray
) -> None:
    """``shares`` holds (i mod N)/N for i = 0 … 2N − 1."""
    width, loops, copies = np.uint64(out.shape[1] - CONTEXT_SIZE), len(shares) // 2, len(places)
    for j in range(len(common)):
        heard = np.float32(common[j, HEARD] / priorities)
        quiet = np.float32(1 / (1 + common[j, QUIET]))
        delivered, turn, time = np.float32(common[j, DELIVERED]), common[j, TURN], common[j, TIME]
        for copy in range(copies):
            row, i = np.uint64(j * copies + copy), places[copy]
            context = out[row, width:]
            context[0], context[1], context[2] = heard, delivered, quiet
            context[3] = shares[np.uint64(i + loops - turn)]
            context[4] = shares[np.uint64(i + loops - time)]
            context[5] = shares[np.uint64(i)]


class ContendedSimulator(SharedSimulator):
    """An episode's action is a bid from each loop."""

    def __init__(self, link: System, count: int, *weights: Any, **named_weights: Any) -> None:
        super().__init__(link, count, *weights, **named_weights, contends=True)
        self._loops, self._priorities = len(link.loops), link.decisions.choices - 1
        self._common = np.zeros((count, COMMON), np.int64)
        self._shares = np.tile(np.arange(self._loops) / self._loops, 2).astype(np.float32)
        self._indices = [np.array(places) for places in self._places]

    def observed(self, parts: list[Outcome]) -> np.ndarray:
        for part, places in zip(parts, self._indices, strict=True):
            _add_context(self._common, places, self._shares, self._priorities, part.observation)
        return super().observed(parts)

    def checked(self, actions: Any) -> Any:
        """The :class:`Arbitration` of these bids, which ``attempts`` and ``step`` take."""
        array = np.asarray(actions)
        is_formed = array.shape == self._shape and array.dtype.kind in "biu"
        if is_formed:
            array = array.astype(np.int64, order="C", copy=False)
            sends, result = np.empty_like(array), np.empty((self.count, RESULT), np.int64)
            index = _arbitrate(array, self._priorities, sends, result)
            if index < 0:
                return Arbitration(array, self._by_part(sends), result)
        got = f"{array[index]}" if is_formed else f"shape {array.shape} of {array.dtype}"
        raise ValueError(
            f"each of the {self._loops} loops must bid a whole number from 0 (stay silent) to "
            f"{self._priorities}; got {got}"
        )

    def _by_part(self, sends: np.ndarray) -> list[np.ndarray]:
        if len(self.parts) == 1:
            return [sends.reshape(-1)]
        return [sends[:, places].ravel() for places in self._places]

    def attempts(self, actions: Any) -> list[np.ndarray]:
        return [sends & 1 for sends in actions.sends]

    def step(self, rng: np.random.Generator, actions: Any, spent: Any = None) -> SharedOutcome:
        parts = [
            part.step(rng, sends) for part, sends in zip(self.parts, actions.sends, strict=True)
        ]
        received = self.joined([part.flags[RECEIVED] for part in parts])
        _acknowledge(actions.result, received, self._common)
        outcome = SharedOutcome(self, parts)
        outcome.collided = actions.result[:, BIDDERS] > 1
        return outcome

    def copy_episodes(self, parents: np.ndarray) -> None:
        super().copy_episodes(parents)
        self._common = self._common[parents]

    def _forget(self, mask: np.ndarray | slice) -> None:
        self._common[mask] = 0
        self._common[mask, TIME] = 1 % self._loops

    def reset(self, rng: np.random.Generator, starts: Array | None = None) -> SharedOutcome:
        self._forget(slice(None))
        return super().reset(rng, starts)

    def reset_some(
        self,
        rng: np.random.Generator,
        mask: np.ndarray,
        starts: Array | None,
        outcome: SharedOutcome,
    ) -> SharedOutcome:
        self._forget(mask)
        return super().reset_some(rng, mask, starts, outcome)
