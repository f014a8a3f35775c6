"""A trained network that every loop of a contended link runs for itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ett_gym._support import checks
from ett_gym.policies._base import Decision, PolicyState, as_rows
from ett_gym.policies._features import link_feature_count, link_features, within_reach
from ett_gym.policies._network import Network, affine, unpacked_file
from ett_gym.problem import System
from ett_gym.simulation import own_part, width_of

_CHUNK = 4096


class BiddingNetwork(Network, built_in=True):
    """Two networks. One ranks the places in the queue from what all loops know, and so hands out
    the priorities. The other says from a loop's own numbers whether it wants to send.

    No two loops get the same priority, so they do not collide. Each row of an observation is one
    loop's.
    """

    contends = True

    def __init__(
        self,
        dimension: int,
        activation: str,
        arrays: Mapping[str, np.ndarray],
        metadata: Mapping[str, Any] | None = None,
        *,
        loops: int,
        priorities: int,
    ) -> None:
        self._loops = checks.integer("loops", loops)
        self._priorities = checks.integer("priorities", priorities)
        super().__init__(dimension, activation, arrays, metadata)

    def _more_shapes(self) -> dict[str, tuple[int, ...]]:
        hidden = len(np.atleast_1d(self._arrays.get("turn_bias_0", ())))
        outputs, common = self._loops, link_feature_count(self._loops) - self._loops
        return {
            "turn_weight_0": (hidden, common),
            "turn_bias_0": (hidden,),
            "turn_weight_1": (outputs, hidden),
            "turn_bias_1": (outputs,),
        }

    def _bids(self, rows: np.ndarray) -> np.ndarray:
        arrays, loops = self._arrays, self._loops
        link = link_features(rows.astype(np.float32, order="F"), loops, np).T
        hidden = affine(arrays["turn_weight_0"], arrays["turn_bias_0"], link[:-loops], True)
        scores = affine(arrays["turn_weight_1"], arrays["turn_bias_1"], hidden, False)
        ahead = (scores > (scores * link[-loops:]).sum(axis=0)).sum(axis=0)
        bids = np.maximum(self._priorities - ahead, 0)
        # Only the loops that have a turn are asked whether they want it.
        asked = np.flatnonzero(bids)
        if len(asked):
            bidders = rows[asked].astype(np.float32, order="F")
            self._scale(own_part(bidders))
            bids[asked] *= self._leads(within_reach(bidders, np)) > 0
        return bids

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        width = width_of(self._dimension, contends=True)
        rows = as_rows(observation, [width], f"{width}, one contending loop's")
        bids = np.empty(len(rows), np.int64)
        for first in range(0, len(rows), _CHUNK):
            bids[first : first + _CHUNK] = self._bids(rows[first : first + _CHUNK])
        return bids, state

    def suits(self, system: System) -> bool:
        """Whether the link has the loops and the priorities that it was trained for."""
        expected = {self._dimension}, (self._priorities + 1, (self._loops,), True)
        return ({loop.dimension for loop in system.loops}, system.decisions) == expected

    def scheduling(self, slots: int | None) -> "Network":
        """Itself, if ``slots`` is None. It cannot be a scheduler."""
        if slots is not None:
            raise ValueError(
                "this network is for loops that contend, and this link has a scheduler"
            )
        return self

    def _link_fields(self) -> dict[str, int]:
        return {"loops": self._loops, "priorities": self._priorities}

    @classmethod
    def from_bytes(cls, content: bytes) -> "BiddingNetwork":
        """The inverse of :meth:`to_bytes`."""
        header, arrays = unpacked_file(content)
        checks.require_keys(header, ("loops", "priorities"), "the header")
        return cls(
            header["dimension"],
            header["activation"],
            arrays,
            header["metadata"],
            loops=header["loops"],
            priorities=header["priorities"],
        )

    def __repr__(self) -> str:
        return f"BiddingNetwork(loops={self._loops}, priorities={self._priorities})"
