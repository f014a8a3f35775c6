"""Stable-Baselines3's vector interface over the native vector environment."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from ett_gym import presets
from ett_gym._support import checks
from ett_gym.envs import (
    RESET_OPTIONS,
    ContentionRows,
    Settings,
    SharedLinkVectorEnv,
    TransmissionVectorEnv,
    split_info,
)
from ett_gym.problem import ProblemSet, system_of, with_its_plant_changed

_VECTOR_ENVS: dict[str, type[TransmissionVectorEnv]] = {
    "loop": TransmissionVectorEnv,
    "shared": SharedLinkVectorEnv,
    "contended": ContentionRows,
}


class TransmissionVecEnv(Settings, VecEnv):
    """A ``VecEnv`` that steps all its environments in one compiled call.

    It answers as a ``DummyVecEnv`` of single environments would, except that the environments
    share one generator and cannot step apart from each other.

    Parameters
    ----------
    problem : problem, link, set, preset name, environment id or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    num_envs : int
        How many environments run side by side, 64 by default. For a contended link it makes this
        many copies, each with a row for every loop, so that one shared policy plays them all. It
        then takes ``local_ratio`` too.
    seed : int, optional
        Seeds the first ``reset``. A model's own ``seed`` replaces it.
    **kwargs
        As for ``gym.make_vec``: ``max_episode_steps``, ``prices``, ``continuous``, reward weights,
        fields of the problem.
    """

    def __init__(
        self,
        problem: presets.ProblemLike = "scalar",
        num_envs: int = 64,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        kwargs.setdefault("prices", presets.priced_preset(problem))
        problem, kwargs = with_its_plant_changed(problem, kwargs)
        kind = _VECTOR_ENVS[system_of(problem).kind]
        self._envs = envs = kind(num_envs, problem, autoreset_mode="same_step", **kwargs)
        self._simulator = envs._simulator
        fixed = ("num_envs", "render_mode", "max_episode_steps", "continuous")
        self._fix(**{name: getattr(envs, name) for name in fixed})
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = {key: envs.metadata[key] for key in ("render_modes", "render_fps")}
        if seed is not None:
            self.seed(seed)

    def reset(self) -> np.ndarray:
        wanted = [options or {} for options in self._options]
        if len(wanted) != self.num_envs:
            raise ValueError(f"set_options needs one dict or {self.num_envs}; got {len(wanted)}")
        for options in wanted:
            checks.reject_unknown(options, RESET_OPTIONS, "option")
        given = [options.get("initial_state") for options in wanted]
        starts = [
            default if start is None else checks.vector("initial_state", start, len(default))
            for default, start in zip(self._envs.default_starts, given, strict=True)
        ]
        chosen = {"member": [options.get("member") for options in wanted]}
        if isinstance(self.problem, ProblemSet):
            # A default start is the member's own, so a first reset tells which members are drawn.
            before = self._envs.np_random.bit_generator.state
            observation, info = self._envs.reset(seed=self._seeds[0], options=chosen)
            if any(start is not None for start in given):
                defaults = [self.problem.members[member].initial_state for member in info["member"]]
                starts = [
                    o if g is None else s for o, g, s in zip(defaults, given, starts, strict=True)
                ]
                again = {"initial_state": starts, **chosen}
                self._envs.np_random.bit_generator.state = before
                observation, info = self._envs.reset(seed=self._seeds[0], options=again)
        else:
            observation, info = self._envs.reset(
                seed=self._seeds[0], options={"initial_state": starts, **chosen}
            )
        self.reset_infos = split_info(info)
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, _, truncated, info = self._envs.step(self._actions)
        infos = split_info(
            info.get("final_info", info), **{"TimeLimit.truncated": truncated.tolist()}
        )
        if "final_obs" in info:
            fresh = split_info(info)
            for index in np.flatnonzero(truncated):
                infos[index]["terminal_observation"] = info["final_obs"][index]
                self.reset_infos[index] = fresh[index]
        return observation, reward.astype(np.float32), truncated, infos

    def close(self) -> None:
        self._envs.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        if self.render_mode == "rgb_array":
            return self.env_method("render")
        warnings.warn(f"images need render_mode='rgb_array'; got {self.render_mode}", stacklevel=2)
        return [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self._envs.members.get(attr_name, list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        chosen = list(self._get_indices(indices))
        self._envs.members.set(attr_name, [value] * len(chosen), chosen)

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        chosen = list(self._get_indices(indices))
        return self._envs.members.call(method_name, chosen, *args, **kwargs)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
