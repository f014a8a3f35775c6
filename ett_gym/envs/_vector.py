"""Many environments in one compiled call."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ett_gym import _checks, presets
from ett_gym._checks import Array
from ett_gym._defaults import STEPS, TRANSMIT_COST, VIOLATION_COST
from ett_gym.envs import _rendering
from ett_gym.envs._observation import observation_space
from ett_gym.envs._setup import SimulatedEnv, build_problem
from ett_gym.envs._simulator import Outcome, Simulator, checked_actions

_NO_LIMIT = 2**62


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    names = {known.value.lower(): known.name.lower() for known in AutoresetMode}
    name = names.get(str(mode).lower(), str(mode).replace("-", "_"))
    return AutoresetMode[_checks.choice("autoreset_mode", name, names.values()).upper()]


def _info(outcome: Outcome, present: np.ndarray) -> dict[str, Any]:
    """Gymnasium's batched info, in which ``_key`` marks the environments that have ``key``."""
    _, numbers, flags = outcome
    return {
        "transmitted": flags[0],
        "received": flags[1],
        "cost": numbers[1],
        "squared_norm": numbers[2],
        "envelope": numbers[3],
        "performance": numbers[4],
        "diverged": flags[2],
        "_transmitted": present,
        "_received": present,
        "_cost": present,
        "_squared_norm": present,
        "_envelope": present,
        "_performance": present,
        "_diverged": present,
    }


class TransmissionVectorEnv(SimulatedEnv, VectorEnv):
    """``num_envs`` copies of :class:`TransmissionEnv`, which describes the task.

    All copies draw from one ``np_random``, so ``reset`` takes one seed. With ``num_envs=1`` a
    seed gives the same episodes as in the single environment. A later call never changes an
    array that an earlier one returned.

    Parameters
    ----------
    num_envs : int
    problem, transmit_cost, violation_cost, **changes
        As for the single environment.
    max_episode_steps : int or None
        ``None`` or −1 means no limit.
    autoreset_mode : AutoresetMode or {"next_step", "same_step", "disabled"}
        With ``"same_step"``, the last observation and info of an episode are in
        ``info["final_obs"]`` and ``info["final_info"]``. With ``"disabled"``, reset finished
        episodes with ``options={"reset_mask": mask}``.
    render_mode : {"rgb_array", "ansi"}, optional
        ``render`` then returns one frame for each environment.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array", "ansi"],
        "render_fps": _rendering.FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        problem: presets.ProblemLike = "scalar",
        *,
        max_episode_steps: int | None = STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        built = build_problem(problem, changes, ("num_envs", "max_episode_steps", "autoreset_mode"))
        self.num_envs = count = _checks.integer("num_envs", num_envs)
        self._simulator = Simulator(built, count, transmit_cost, violation_cost)
        self._limit = _NO_LIMIT
        if max_episode_steps not in (None, -1):
            self._limit = _checks.integer("max_episode_steps", max_episode_steps)
        self._mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self._mode}
        self.single_action_space = gym.spaces.Discrete(2)
        self.single_observation_space = observation_space(built.dimension)
        self.action_space = batch_space(self.single_action_space, count)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.render_mode = render_mode
        self._renderer = None
        if render_mode is not None:
            mode = _checks.choice("render_mode", render_mode, self.metadata["render_modes"])
            self._renderer = _rendering.Renderer(mode, count)

        self._everyone = np.ones(count, np.bool_)
        self._everyone.flags.writeable = False
        # Episodes end only by the clock, so most steps need one comparison to know that none does.
        self._clock = 0
        self._deadlines = np.zeros(count, np.int64)
        self._next_deadline = 0
        self._started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start new episodes.

        ``options`` may hold ``initial_state``, of shape (n,) or (num_envs, n), and
        ``reset_mask``, a boolean array that selects the environments to reset.
        """
        options = options or {}
        _checks.reject_unknown(options, ["initial_state", "reset_mask"], "option")
        starts = self._checked_starts(options.get("initial_state"))
        mask = np.array(options.get("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_ or not mask.any():
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, at least one of them true; "
                f"got {_checks.shown(mask.tolist())}"
            )
        if not (self._started or mask.all()):
            raise gym.error.ResetNeeded("reset every environment once before using reset_mask")
        super().reset(seed=None if seed is None else _checks.integer("seed", seed, 0))
        outcome = self._restart(mask, starts, self._simulator.current())
        self._started = True
        if self._renderer is not None:
            self._renderer.record(outcome, mask, only=mask)
        return outcome[0], _info(outcome, mask)

    def _checked_starts(self, starts: Any) -> Array | None:
        if starts is None:
            return None
        n = self.problem.dimension
        array = _checks.real_array("initial_state", starts)
        if array.shape == (self.num_envs, n):
            return np.array([_checks.vector("initial_state", row, n) for row in array])
        return _checks.vector("initial_state", array, n)

    def _restart(self, mask: np.ndarray, starts: Array | None, outcome: Outcome) -> Outcome:
        self._deadlines[mask] = self._clock + self._limit
        self._next_deadline = int(self._deadlines.min())
        return self._simulator.reset_some(self.np_random, mask, starts, outcome)

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        count = self.num_envs
        actions = checked_actions(actions, count)
        if self._clock + 1 >= self._next_deadline:
            return self._step_at_boundary(actions)
        self._clock += 1
        outcome = self._simulator.step(self.np_random, actions)
        if self._renderer is not None:
            self._renderer.record(outcome, False)
        info = _info(outcome, self._everyone)
        return outcome[0], outcome[1][0], np.zeros(count, np.bool_), np.zeros(count, np.bool_), info

    def _step_at_boundary(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """A step on which some episode ends, or ended on the step before."""
        restarted = self._deadlines <= self._clock
        if self._mode is AutoresetMode.DISABLED and restarted.any():
            raise gym.error.ResetNeeded(
                f"environment {restarted.argmax()} was truncated and autoreset is disabled; "
                "call reset(options={'reset_mask': truncated}) before step()"
            )
        self._clock += 1
        simulator = self._simulator
        outcome = (
            simulator.current() if restarted.all() else simulator.step(self.np_random, actions)
        )
        if restarted.any():
            outcome = self._restart(restarted, None, outcome)
        reward = np.where(restarted, 0.0, outcome[1][0])
        truncated = self._deadlines <= self._clock
        final = {}
        if self._mode is AutoresetMode.SAME_STEP:
            restarted = truncated.copy()
            final_obs = np.full(self.num_envs, None, dtype=object)
            for index in np.flatnonzero(restarted):
                final_obs[index] = outcome[0][index]
            final = {
                "final_obs": final_obs,
                "_final_obs": restarted,
                "final_info": _info(outcome, restarted),
                "_final_info": restarted,
            }
            outcome = self._restart(restarted, None, outcome)
        if self._renderer is not None:
            self._renderer.record(outcome, restarted)
        info = _info(outcome, self._everyone) | final
        return outcome[0], reward, np.zeros(self.num_envs, np.bool_), truncated, info

    def render(self) -> Any:
        """A tuple with one RGB array or string for each environment."""
        return _rendering.frames(self._renderer)
