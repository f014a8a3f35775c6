"""The end of the link that measures, and decides when to send."""

from __future__ import annotations

import os
import pickle
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._agents import models
from ett_gym._support import SATURATION, Array, checks
from ett_gym.loop._packet import OrderError, Packet, checked_vector
from ett_gym.loop._plant import predicted
from ett_gym.loop._sensor import filtered
from ett_gym.policies import PolicyLike, Shielded, aimed_for, as_policy
from ett_gym.problem import Problem
from ett_gym.simulation import Observation, checked_actions


def named_policy(policy: PolicyLike | str | os.PathLike[str], problem: Problem) -> PolicyLike:
    if not isinstance(policy, str | os.PathLike):
        return policy
    from ett_gym.evaluation import make_policy  # Only now, as a rig need not load all of that.

    return make_policy(os.fspath(policy), problem)


class Transmitter:
    """Turns raw measurements into the policy's observation, and its decisions into packets.

    It follows the controller's estimate from the acknowledgements alone. A lost acknowledgement
    therefore counts as a lost packet, which no verdict covers. After each ``step``, call
    ``acknowledge``. A call that raises leaves everything as it was.

    Parameters
    ----------
    problem : Problem, preset name or path
    policy : object with ``predict``, function, or name
        Anything that ``evaluate`` takes. Its memory is kept here.
    normalize : VecNormalize or False, optional
        As for ``evaluate``.

    Attributes
    ----------
    k : int or None
        The last step. None before ``reset``.
    observation : ndarray or None
        What the policy was last shown. It is the environment's observation.
    estimate : ndarray
        After ``acknowledge``, what it takes the controller's x̂⁺ to be at k + ``delay``.
    """

    estimate: Array
    _z: float

    def __init__(
        self,
        problem: presets.ProblemLike,
        policy: PolicyLike | str | os.PathLike[str],
        *,
        normalize: models.Statistics = None,
    ) -> None:
        self.problem: Problem = presets.resolve_loop(problem)
        self._policy = as_policy(named_policy(policy, self.problem), self.problem, normalize)
        self._own_model, self._root = self.problem.estimate_map, self.problem.reduction.root
        self.k: int | None = None
        self.observation: np.ndarray | None = None

    def reset(self, initial_state: ArrayLike | None = None) -> None:
        """Begin at k = 0, whose packet always arrives. The envelope starts from this x_0."""
        problem = self.problem
        given = problem.initial_state if initial_state is None else initial_state
        estimate = checked_vector("initial_state", given, problem.dimension)
        if isinstance(self._policy, Shielded):
            self._policy = aimed_for(self._policy, problem.replace(initial_state=estimate))
        self._s = estimate
        self._decay = problem.overshoot * self._squared_norm(self._s)  # γ c^{2k} ‖x_0‖²
        # Until the first packet is due, the controller runs its own model from x_0.
        self._inputs: list[Array] = []
        for _ in range(problem.delay):
            self._inputs.append(problem.gain @ estimate)
            estimate = self._own_model @ estimate
        self._x = predicted(problem, self._s, self._inputs)
        self.k, self.observation, self._memory = 0, None, None
        self._has_sent: bool | None = True
        self.acknowledge(True)

    def step(self, measurement: ArrayLike) -> Packet | None:
        """Go on to the next k with y_k, or with x_k if there is no sensor. None means silence."""
        problem = self.problem
        if self.k is None:
            raise OrderError("call reset() before the first step")
        if self._has_sent is not None:
            raise OrderError("call acknowledge() after each step, with False if nothing was sent")
        size = len(problem.sensor.output_matrix) if problem.sensor else problem.dimension
        y = checked_vector("the measurement", measurement, size)

        last_input, *coming_inputs = self._inputs  # u_{k−1}, and u_k … u_{k+d−1}
        s = filtered(problem, self._s, last_input, y)
        # A packet sent now is used at k + d, so x and x̂ here are those of that time.
        x = predicted(problem, s, coming_inputs)
        estimate = self._own_model @ self.estimate
        decay, z = problem.rate**2 * self._decay, problem.rate**2 * self._z
        observation = self._observed(x, x - estimate, z, envelope=max(decay, problem.bound))
        actions, memory = self._policy.predict(
            observation[None].copy(),
            state=self._memory,
            episode_start=np.array([self.k == 0]),
            deterministic=True,
        )
        self._has_sent = bool(checked_actions(actions, 1)[0])

        self.k, self.observation, self._memory = self.k + 1, observation, memory
        self._s, self._x, self.estimate, self._inputs = s, x, estimate, coming_inputs
        self._decay, self._z = decay, z
        return Packet(self.k, s.copy()) if self._has_sent else None

    def acknowledge(self, arrived: bool) -> None:
        """Say whether this step's packet is known to have got through."""
        if self.k is None or self._has_sent is None:
            raise OrderError("call acknowledge() once after each step(), and not before")
        if not isinstance(arrived, int | np.bool_ | np.integer) or arrived not in (0, 1):
            raise ValueError(f"arrived must be True or False; got {checks.shown(arrived)}")
        if arrived and not self._has_sent:
            raise ValueError("no packet was sent at this step, so none can have arrived")
        if arrived:
            self.estimate, self._last_reception = self._x, self.k
            self._z = self._squared_norm(self._x)
        self._inputs.append(self.problem.gain @ self.estimate)
        self._dropped, self._has_sent = self._has_sent and not arrived, None

    def _squared_norm(self, x: Array) -> float:
        """‖x‖² = xᵀWx."""
        return float(np.square(self._root @ x).sum())

    def _observed(self, x: Array, e: Array, z: float, envelope: float) -> np.ndarray:
        """For the step after ``k``."""
        scale = envelope**0.5
        parts = Observation(
            state=self._root @ x / scale,
            error=self._root @ e / scale,
            root_z=np.array([z**0.5 / scale]),
            root_bound=np.array([self.problem.bound**0.5 / scale]),
            inverse_age=np.array([1 / ((self.k or 0) + 1 - self._last_reception)]),
            dropped=np.array([self._dropped]),
        )
        return np.concatenate(parts).clip(-SATURATION, SATURATION).astype(np.float32)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # A policy may be a lambda.

    def __setstate__(self, state: Any) -> None:
        vars(self).update(pickle.loads(state))
