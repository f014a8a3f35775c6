"""A user's controller or policy, as something that is told when an episode begins."""

import inspect
import pkgutil
import weakref
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ett_gym._agents import EvaluationMode, Policy, models
from ett_gym._support import checks

Controller = Policy | Callable[..., ArrayLike] | str

_USERS: weakref.WeakValueDictionary[int, "RunningController"] = weakref.WeakValueDictionary()
"""For each controller that has memory, by its id: who reset it last."""


def memory_of(function: object) -> Any:
    """The object whose ``reset()`` clears this function's memory, if there is one.

    That is the function itself, or the object of a bound method such as ``pid.update``.
    """
    owner = function.__self__ if inspect.ismethod(function) else function
    reset = getattr(owner, "reset", None)
    if not callable(reset) or isinstance(owner, type | gym.Env):
        return None
    try:
        inspect.signature(reset).bind()
    except TypeError:
        return None
    except ValueError:  # Compiled code may not show its parameters.
        pass
    return owner


class RunningController:
    """Keeps the ``state`` of a controller's ``predict``, and resets any other memory of it."""

    def __init__(self, controller: Controller, normalize: Any) -> None:
        found = pkgutil.resolve_name(controller) if isinstance(controller, str) else controller
        if isinstance(found, type) or not (callable(found) or hasattr(found, "predict")):
            raise ValueError(
                "controller must be a function of the observation, or an object with a predict "
                f"method; got {checks.shown(found)}"
            )
        self.given: Any = found
        self._statistics = models.observation_statistics(found, normalize)
        self._has_predict, self._memory = hasattr(found, "predict"), memory_of(found)
        self._state: Any = None
        self._is_training, self._evaluation_mode = True, EvaluationMode(found)

    def action(self, observation: Any, is_first: bool) -> Any:
        if is_first:  # Most controllers hold no network in training mode, and need not pay for one.
            self._is_training = True
        if not self._is_training:
            return self._action(observation, is_first)
        with self._evaluation_mode() as switched:
            action = self._action(observation, is_first)
        self._is_training = bool(switched)
        return action

    def _action(self, observation: Any, is_first: bool) -> Any:
        if is_first:
            self._state = None
        if self._memory is not None:
            self._claim_memory(is_first)
        if self._statistics is not None:
            observation = self._statistics.normalize_obs(observation)
        if not self._has_predict:
            return self.given(observation)
        action, self._state = self.given.predict(
            observation, state=self._state, episode_start=np.array([is_first]), deterministic=True
        )
        return action

    def _claim_memory(self, is_first: bool) -> None:
        if is_first:
            self._memory.reset()
            _USERS[id(self._memory)] = self
        elif _USERS.setdefault(id(self._memory), self) is not self:
            raise ValueError(
                "this controller has memory, and another environment has reset it in the middle "
                "of this one's episode. Give each environment a controller of its own"
            )
