"""What one transition gives for a batch of episodes."""

from typing import Any

import numpy as np

from ett_gym.simulation._transition import (
    COST,
    DIVERGED,
    ENVELOPE,
    NORM,
    PERFORMANCE,
    RECEIVED,
    REWARD,
    TRANSMITTED,
)


class Outcome:
    """Named views of the three arrays that the transition fills, with an entry for each episode.

    ``transmitted`` and ``received`` describe step k, and the other fields time k + 1.
    """

    __slots__ = ("control_cost", "flags", "member", "numbers", "observation")

    def __init__(self, observation: np.ndarray, numbers: np.ndarray, flags: np.ndarray) -> None:
        self.observation, self.numbers, self.flags = observation, numbers, flags
        self.control_cost: np.ndarray | None = None
        """None unless the reward has a quadratic cost."""
        self.member: np.ndarray | None = None
        """None unless the episodes are those of a set's members."""

    reward = property(lambda self: self.numbers[REWARD])
    cost = property(lambda self: self.numbers[COST])
    squared_norm = property(lambda self: self.numbers[NORM])
    envelope = property(lambda self: self.numbers[ENVELOPE])
    performance = property(lambda self: self.numbers[PERFORMANCE])
    transmitted = property(lambda self: self.flags[TRANSMITTED])
    received = property(lambda self: self.flags[RECEIVED])
    diverged = property(lambda self: self.flags[DIVERGED])
    collided = None
    parts = property(lambda self: (self,))

    def info(self, present: np.ndarray) -> dict[str, Any]:
        """Gymnasium's batched info, in which ``_key`` marks the environments that have ``key``."""
        numbers, flags = self.numbers, self.flags
        info = {
            "transmitted": flags[TRANSMITTED],
            "received": flags[RECEIVED],
            "cost": numbers[COST],
            "squared_norm": numbers[NORM],
            "envelope": numbers[ENVELOPE],
            "performance": numbers[PERFORMANCE],
            "diverged": flags[DIVERGED],
            "_transmitted": present,
            "_received": present,
            "_cost": present,
            "_squared_norm": present,
            "_envelope": present,
            "_performance": present,
            "_diverged": present,
        }
        if self.control_cost is not None:
            info["control_cost"], info["_control_cost"] = self.control_cost, present
        if self.member is not None:
            info["member"], info["_member"] = self.member, present
        return info

    def only(self) -> tuple[float, dict[str, Any]]:
        """The reward and the info of a batch of one, as Python's own numbers."""
        reward, cost, squared_norm, envelope, performance = self.numbers.ravel().tolist()
        transmitted, received, diverged = self.flags.ravel().tolist()
        info = {
            "transmitted": transmitted,
            "received": received,
            "cost": cost,
            "squared_norm": squared_norm,
            "envelope": envelope,
            "performance": performance,
            "diverged": diverged,
        }
        if self.control_cost is not None:
            info["control_cost"] = self.control_cost.item()
        if self.member is not None:
            info["member"] = self.member.item()
        return reward, info

    def each(self) -> list[tuple[float, dict[str, float]]]:
        """Each episode's reward and info, all as floats."""
        rows = zip(*self.numbers.tolist(), *self.flags.tolist(), strict=True)
        found = [
            (
                reward,
                {
                    "transmitted": sent + 0.0,
                    "received": received + 0.0,
                    "cost": cost,
                    "squared_norm": squared_norm,
                    "envelope": envelope,
                    "performance": performance,
                    "diverged": diverged + 0.0,
                },
            )
            for reward, cost, squared_norm, envelope, performance, sent, received, diverged in rows
        ]
        if self.control_cost is not None:
            for (_, info), cost in zip(found, self.control_cost.tolist(), strict=True):
                info["control_cost"] = cost
        return found

    def replaced(self, mask: np.ndarray, part: "Outcome") -> "Outcome":
        """A copy in which the masked episodes have the entries of ``part``."""
        merged = type(self)(self.observation.copy(), self.numbers.copy(), self.flags.copy())
        merged.observation[mask] = part.observation
        merged.numbers[:, mask], merged.flags[:, mask] = part.numbers, part.flags
        if part.control_cost is not None:
            merged.control_cost = (
                np.zeros(len(mask)) if self.control_cost is None else self.control_cost.copy()
            )
            merged.control_cost[mask] = part.control_cost
        if self.member is not None:
            merged.member = self.member.copy()
            merged.member[mask] = part.member
        return merged
