"""Many environments in one compiled call."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._defaults import NO_COST, STEPS, TRANSMIT_COST, VIOLATION_COST
from ett_gym._support import Array, checks
from ett_gym.envs import _rendering
from ett_gym.envs._frame import FPS
from ett_gym.envs._members import Members
from ett_gym.envs._setup import (
    NO_LIMIT,
    RESET_OPTIONS,
    SimulatedEnv,
    checked_continuous,
    checked_limit,
    spaces_of,
)
from ett_gym.problem import Task, system_of
from ett_gym.simulation import (
    PricesLike,
    SetSimulator,
    Step,
    checked_member,
    checked_prices,
    from_box,
    require_prices_within,
    simulator_for,
)

_MOST_NUMBERS = 10**9
"""In the state of all the environments, which then takes 8 GB."""


def _most_envs(task: Task) -> int:
    return _MOST_NUMBERS // max(
        sum(25 + (10 + 3 * loop.delay) * loop.dimension for loop in system.loops)
        for system in task.systems
    )


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    names = {known.value.lower(): known.name.lower() for known in AutoresetMode}
    name = names.get(str(mode).lower(), str(mode).replace("-", "_"))
    return AutoresetMode[checks.choice("autoreset_mode", name, names.values()).upper()]


class TransmissionVectorEnv(SimulatedEnv, VectorEnv):
    """``num_envs`` copies of :class:`TransmissionEnv`, which describes the task.

    All copies draw from one ``np_random``, so ``reset`` takes one seed. With ``num_envs=1`` a
    seed gives the same episodes as in the single environment. A later call never changes an
    array that an earlier one returned.

    Parameters
    ----------
    num_envs : int
        How many environments run side by side.
    problem : problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    transmit_cost : float
        The weight of one packet in the reward, 1 by default.
    violation_cost : float
        The weight in the reward of passing the envelope, 0.25 by default and 1 with ``prices``.
    state_cost : float or array_like
        The weight Q of the state in the control cost xᵀQx + uᵀRu. A number is that multiple of I.
    input_cost : float or array_like
        The weight R of the input in that cost.
    prices : array_like, optional
        The Lagrange multipliers μ_1, μ_2, … of the priced reward. ``evaluation.objective_prices``
        gives them.
    continuous : bool
        Whether the action is a ``Box(-1, 1, (1,))``, in which a number above 0 transmits.
    **changes
        Any field of ``Problem``, or ``success_prob``, to change that problem.
    max_episode_steps : int or None
        ``None`` or −1 means no limit. In ``gym.make`` and with ``vectorization_mode="sync"``,
        ``None`` means the id's own limit. A spec keeps its own.
    autoreset_mode : AutoresetMode or {"next_step", "same_step", "disabled"}
        With ``"same_step"``, the last observation and info of an episode are in
        ``info["final_obs"]`` and ``info["final_info"]``. With ``"disabled"``, reset finished
        episodes with ``options={"reset_mask": mask}``. With ``"next_step"``, the step after an
        episode's end ignores its action and resets it, with reward 0. Pass the mode as a keyword,
        as Gymnasium refuses ``vector_kwargs`` for a native vector environment. Before Gymnasium
        1.4, ``RecordEpisodeStatistics`` drops a step of each later episode with ``"same_step"``.
    render_mode : {"rgb_array", "ansi", "rgb_array_list", "ansi_list"}, optional
        ``render`` then returns one frame, or one list of frames, for each environment.
    disable_env_checker : bool, optional
        As ``gym.make`` takes it. There is no checker here, so ``False`` is refused.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array", "ansi", "rgb_array_list", "ansi_list"],
        "render_fps": FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _is_continuous = False

    def __init__(
        self,
        num_envs: int = 1,
        problem: presets.ProblemLike = "scalar",
        *,
        max_episode_steps: int | None = STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
        state_cost: ArrayLike = NO_COST,
        input_cost: ArrayLike = NO_COST,
        prices: PricesLike = None,
        render_mode: str | None = None,
        disable_env_checker: bool | None = None,
        continuous: bool = False,
        **changes: object,
    ) -> None:
        costs = {"state_cost": state_cost, "input_cost": input_cost}
        own_keywords = "num_envs", "max_episode_steps", "autoreset_mode"
        built = self._build(problem, changes, own_keywords, costs)
        if disable_env_checker is False:
            raise ValueError("Gymnasium's checker needs vectorization_mode='sync' or 'async'")
        self._is_continuous = checked_continuous(continuous, built)
        prices = checked_prices(prices, built, problem)
        weights = transmit_cost, violation_cost, state_cost, input_cost, prices
        self._make(built, checks.integer("num_envs", num_envs, 1, _most_envs(built)), weights)
        self._count = count = self._simulator.count
        self._set_limit(checked_limit(max_episode_steps))
        self._mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self._mode}
        self.action_space = batch_space(self.single_action_space, count)
        self.observation_space = batch_space(self.single_observation_space, count)
        self._fix(num_envs=count, render_mode=render_mode, autoreset_mode=self._mode)
        self._fix(continuous=self._is_continuous)
        self.members = Members(self)
        self._renderer = None
        if render_mode is not None:
            mode = checks.choice("render_mode", render_mode, self.metadata["render_modes"])
            self._renderer = _rendering.Renderer(mode, count)

        self._everyone, self._nobody = np.ones(count, np.bool_), np.zeros(count, np.bool_)
        self._everyone.flags.writeable = False
        # Episodes end only by the clock, so most steps need one comparison to know that none does.
        self._clock = 0
        self._deadlines = np.zeros(count, np.int64)
        self._next_deadline = 0
        self._started = False

    def _make(self, task: Task, count: int, weights: tuple[Any, ...]) -> None:
        self._simulator = simulator_for(task, count, *weights)
        self.single_observation_space, self.single_action_space = spaces_of(
            task, self._is_continuous
        )
        self.default_starts = np.tile(system_of(task).initial_state, (count, 1))

    def _set_limit(self, limit: int) -> None:
        require_prices_within(self._simulator.parts[0].prices, self.problem, limit)
        self._limit = limit
        self._fix(max_episode_steps=None if limit == NO_LIMIT else limit)

    def _adopt(self, spec: EnvSpec) -> EnvSpec:
        """Keep the time limit in the spec's own field, where every kind of ``make`` reads it.

        ``make_vec`` passes a spec's limit as a keyword, but passes nothing if it has none.
        """
        if "vectorization_mode" not in spec.kwargs:  # Not from make_vec.
            return spec
        kwargs = dict(spec.kwargs)
        self._set_limit(checked_limit(kwargs.pop("max_episode_steps", spec.max_episode_steps)))
        limit = None if self._limit == NO_LIMIT else self._limit
        return dataclasses.replace(spec, max_episode_steps=limit, kwargs=kwargs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start new episodes.

        ``options`` may hold ``initial_state``, of shape (n,) or (num_envs, n), and
        ``reset_mask``, a boolean array that selects the environments to reset. With a set of
        problems, ``member`` is one member's number for all, or a list with one or None for each.
        """
        options = options or {}
        checks.reject_unknown(options, [*RESET_OPTIONS, "reset_mask"], "option")
        members = self._checked_members(options.get("member"))
        starts = self._checked_starts(options.get("initial_state"))
        mask = np.array(options.get("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_ or not mask.any():
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, at least one of them true; "
                f"got {checks.shown(mask.tolist())}"
            )
        if not (self._started or mask.all()):
            raise gym.error.ResetNeeded("reset every environment once before using reset_mask")
        if isinstance(seed, list | tuple):
            raise ValueError(
                "seed must be one number, as the environments share a generator. For a seed "
                "each, use vectorization_mode='sync'."
            )
        super().reset(seed=None if seed is None else checks.integer("seed", seed, 0))
        if isinstance(self._simulator, SetSimulator):
            self._simulator.requested[mask] = members[mask]
        outcome = self._restart(mask, starts, self._simulator.current())
        self._started = True
        if self._renderer is not None:
            self._renderer.record(self._simulator, outcome, mask, only=mask)
        return outcome.observation, outcome.info(mask)

    def _checked_members(self, members: Any) -> np.ndarray:
        if not isinstance(members, list | tuple | np.ndarray) or not np.iterable(members):
            return np.full(self.num_envs, checked_member(members, self.problem))
        if len(members) != self.num_envs:
            raise ValueError(f"member needs one number or {self.num_envs}; got {len(members)}")
        return np.array([checked_member(member, self.problem) for member in members])

    def _checked_starts(self, starts: Any) -> Array | None:
        if starts is None:
            return None
        n = self.default_starts.shape[1]
        array = checks.real_array("initial_state", starts)
        if array.shape == (self.num_envs, n):
            return np.array([checks.vector("initial_state", row, n) for row in array])
        return np.tile(checks.vector("initial_state", array, n), (self.num_envs, 1))

    def _restart(self, mask: np.ndarray, starts: Array | None, outcome: Step) -> Step:
        self._deadlines[mask] = self._clock + self._limit
        self._next_deadline = int(self._deadlines.min())
        return self._simulator.reset_some(self.np_random, mask, starts, outcome)

    def step(
        self, actions: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Take each environment's decision. Returns Gymnasium's five results, as batches."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        simulator = self._simulator
        actions = (
            from_box(actions, self._count) if self._is_continuous else simulator.checked(actions)
        )
        if self._clock + 1 >= self._next_deadline:
            return self._step_at_boundary(actions)
        self._clock += 1
        outcome = simulator.step(self._np_random or self.np_random, actions)
        if self._renderer is not None:
            self._renderer.record(simulator, outcome, False)
        no = self._nobody
        return (
            outcome.observation,
            outcome.reward,
            no.copy(),
            no.copy(),
            outcome.info(self._everyone),
        )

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
        reward = np.where(restarted, 0.0, outcome.reward)
        truncated = self._deadlines <= self._clock
        final = {}
        if self._mode is AutoresetMode.SAME_STEP:
            restarted = truncated.copy()
            final_obs = np.full(self.num_envs, None, dtype=object)
            for index in np.flatnonzero(restarted):
                final_obs[index] = outcome.observation[index]
            final = {
                "final_obs": final_obs,
                "_final_obs": restarted,
                "final_info": outcome.info(restarted),
                "_final_info": restarted,
            }
            outcome = self._restart(restarted, None, outcome)
        if self._renderer is not None:
            self._renderer.record(self._simulator, outcome, restarted)
        info = outcome.info(self._everyone) | final
        return outcome.observation, reward, np.zeros(self.num_envs, np.bool_), truncated, info

    def render(self) -> tuple[np.ndarray | str | list[np.ndarray | str], ...] | None:  # type: ignore[override]
        """A tuple with one RGB array, string or list of those for each environment."""
        return self._frames(range(self._count))

    def _frames(self, indices: Sequence[int]) -> tuple[Any, ...] | None:
        return _rendering.frames(self._renderer, indices)

    def get_attr(self, name: str) -> tuple[object, ...]:
        """Each environment's value of an attribute, as in ``SyncVectorEnv``."""
        return self.call(name)

    def set_attr(self, name: str, values: object) -> None:
        """Set an attribute to one value, or to a list with one for each environment."""
        if not isinstance(values, list | tuple):
            values = [values] * self._count
        if len(values) != self._count:
            raise ValueError(f"{name} needs one value or {self._count}; got {len(values)}")
        self.members.set(name, values, range(self._count))

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[object, ...]:
        """Each environment's answer to a method, or its value of an attribute."""
        everyone = range(self._count)
        if name.endswith("_wrapper_attr") or callable(getattr(self, name, None)):
            return tuple(self.members.call(name, everyone, *args, **kwargs))
        return tuple(self.members.get(name, everyone))
