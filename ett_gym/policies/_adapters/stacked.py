"""Stable-Baselines3 models that were trained behind ``VecFrameStack``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ett_gym._agents import models, training_wrappers
from ett_gym.policies._adapters.model_spaces import takes
from ett_gym.policies._base import Decision, OwnPolicy, Policy, restarts
from ett_gym.policies._new_episodes import noticed_starts, with_phase
from ett_gym.simulation import looks_raw


def frames_of(model: Any, limits: tuple[np.ndarray, np.ndarray]) -> int:
    """How many observations with these limits the model takes at once, or 0 if it takes others.

    ``VecFrameStack`` repeats each limit in its place, which no other wrapper does.
    """
    space = model.observation_space
    frames = len(getattr(space, "low", ())) // len(limits[0])
    return frames if frames and takes(model, tuple(np.repeat(limits, frames, 1))) else 0


class Stacked(OwnPolicy, built_in=True):
    """Shows a model its last observations, the oldest first, with zeros before an episode's start.

    Those travel in ``state``. A ``VecNormalize`` may have stood on either side of the stack.
    """

    def __init__(self, model: Any, frames: int, normalize: models.Statistics) -> None:
        self._model, self._frames = model, frames
        self._width = width = model.observation_space.shape[0] // frames
        wrappers = training_wrappers.wrappers_of(model)
        if sum("stacked_obs" in vars(wrapper) for wrapper in wrappers) > 1:
            raise ValueError("this model stands behind several VecFrameStacks. Use a single one")
        training_wrappers.check_actions(model, normalize)
        statistics = models.observation_statistics(
            model, normalize, lambda stacks: looks_raw(stacks[:, -width:])
        )
        self._before: Callable[[np.ndarray], Any] = np.asarray
        self._after: Callable[[np.ndarray], Any] = np.array
        if statistics is not None and len(statistics.obs_rms.mean) == width:
            self._before = statistics.normalize_obs
        elif statistics is not None:
            self._after = statistics.normalize_obs

    @property
    def members(self) -> tuple[Policy]:
        return (self._model,)

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> Decision:
        rows, width = np.reshape(observation, (-1, self._width)), self._width
        stack = np.zeros((len(rows), self._frames * width), np.float32)
        earlier, memory = state or (stack, None)
        starts = restarts(state is None or episode_start, len(rows))
        starts = starts | noticed_starts(rows, state)
        stack[:, :-width] = np.where(starts[:, None], 0, earlier[:, width:])
        stack[:, -width:] = self._before(rows)
        actions, memory = self._model.predict(self._after(stack), memory, starts, deterministic)
        new_state = with_phase((stack, memory), rows, episode_start)
        return actions if np.ndim(observation) > 1 else actions[0, ...], new_state
