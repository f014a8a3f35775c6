"""The plain baselines of a learned trigger behind a :class:`LossyLink`."""

from __future__ import annotations

import abc
from typing import TypeVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ett_gym._support import checks
from ett_gym.wrappers._link import Parts, link_of

_S = TypeVar("_S")


class Change(abc.ABC):
    """Sends once something has moved by ``level``, in the Euclidean norm of its flat form.

    It also sends where that is not a number, as a failed sensor must not silence the loop.
    """

    def __init__(self, env: gym.Env, level: float) -> None:
        link, self.level = link_of(env), checks.non_negative("level", level)
        if not link.has_controller:
            raise ValueError(
                f"{type(self).__name__} decides only when to send, so the link needs a controller"
            )
        if (env.observation_space, env.action_space) != (link.observation_space, link.action_space):
            raise ValueError(
                "a trigger needs LossyLink's own spaces, and a wrapper has changed them"
            )
        self._width = gym.spaces.flatdim(link.observation_space)
        new, old = self._compared(link.split_observation(np.arange(self._width)))
        self._new, self._old = slice(new[0], new[-1] + 1), slice(old[0], old[-1] + 1)

    @abc.abstractmethod
    def _compared(self, parts: Parts) -> tuple[np.ndarray, np.ndarray]: ...

    def distance(self, observation: np.ndarray) -> float:
        """The distance that is compared with ``level``, for one observation."""
        gap = observation[self._new] - observation[self._old]
        return float(gap @ gap) ** 0.5

    def predict(
        self,
        observation: ArrayLike,
        state: _S | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, _S | None]:
        """The action for one observation, or the actions for a batch, and ``state`` unchanged."""
        array = np.asarray(observation)
        if array.shape[-1:] != (self._width,):
            raise ValueError(f"an observation must have {self._width} numbers; got {array.shape}")
        distances = np.linalg.norm(array[..., self._new] - array[..., self._old], axis=-1)
        return np.asarray(~(distances < self.level)).astype(np.int64), state

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.level:g})"


class ObservationChange(Change):
    """Transmit when the observation is ``level`` or more from its value at the last delivery.

    Parameters
    ----------
    env : gymnasium.Env
        An environment behind a :class:`LossyLink` that has a controller.
    level : float
        The distance between the two observations from which it transmits.
    """

    def _compared(self, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
        return parts.observation, parts.delivered


class ActionChange(Change):
    """Transmit when the controller's action is ``level`` or more from the held one.

    Two different ``Discrete`` actions are √2 apart.

    Parameters
    ----------
    env : gymnasium.Env
        An environment behind a :class:`LossyLink` that has a controller.
    level : float
        The distance between the two actions from which it transmits.
    """

    def _compared(self, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
        return parts.proposed, parts.held
