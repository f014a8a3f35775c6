"""Stable-Baselines3's vector interface over the native vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from ett_gym import _checks, presets
from ett_gym.envs import TransmissionVectorEnv
from ett_gym.envs._transition import FLAGS, NUMBERS

_KEYS = (*FLAGS, *NUMBERS[1:])


def _split(info: dict[str, Any], **extra: Any) -> list[dict[str, Any]]:
    keys = (*_KEYS, *extra)
    rows = zip(*(info[key].tolist() for key in _KEYS), *extra.values(), strict=True)
    return [dict(zip(keys, row, strict=False)) for row in rows]


class TransmissionVecEnv(VecEnv):
    """A ``VecEnv`` that steps all its environments in one compiled call.

    The environments share one generator and one set of attributes, so ``set_attr`` and
    ``env_method`` act on all of them at once.

    Parameters
    ----------
    problem : Problem, preset name, environment id or path
    num_envs : int
    seed : int, optional
        Seeds the first ``reset``. A model's own ``seed`` replaces it.
    **kwargs
        As for ``gym.make_vec``: ``max_episode_steps``, reward weights, fields of the problem.
    """

    def __init__(
        self,
        problem: presets.ProblemLike = "scalar",
        num_envs: int = 64,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        self._envs = envs = TransmissionVectorEnv(
            num_envs, problem, autoreset_mode="same_step", **kwargs
        )
        self.problem = envs.problem
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata["render_fps"] = envs.metadata["render_fps"]
        if seed is not None:
            self.seed(seed)

    def reset(self) -> np.ndarray:
        for options in self._options:
            _checks.reject_unknown(options, ["initial_state"], "option")
        default = self.problem.initial_state
        starts = [
            _checks.vector("initial_state", options.get("initial_state", default), len(default))
            for options in self._options
        ]
        observation, info = self._envs.reset(seed=self._seeds[0], options={"initial_state": starts})
        self.reset_infos = _split(info)
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, reward, _, truncated, info = self._envs.step(self._actions)
        infos = _split(info.get("final_info", info), **{"TimeLimit.truncated": truncated.tolist()})
        if "final_obs" in info:
            fresh = _split(info)
            for index in np.flatnonzero(truncated):
                infos[index]["terminal_observation"] = info["final_obs"][index]
                self.reset_infos[index] = fresh[index]
        return observation, reward.astype(np.float32), truncated, infos

    def close(self) -> None:
        self._envs.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self._envs.render() if self.render_mode == "rgb_array" else [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owner = self._envs
        value = getattr(owner, f"single_{attr_name}", None) or getattr(owner, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self._envs, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        self._require_all(indices)
        return [getattr(self._envs, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError(
                f"indices must cover all the environments, which are one object; got {indices}"
            )
