"""The members of a vector environment, one by one, as a list of environments would have them."""

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ett_gym._support import checks
from ett_gym.envs._settings import FIXED
from ett_gym.envs._setup import RESET_OPTIONS
from ett_gym.simulation import COSTS, WEIGHTS


def split_info(info: dict[str, Any], **extra: Any) -> list[dict[str, Any]]:
    """One dict for each member, from a batched info and further lists of values."""
    names = [key for key in info if not key.startswith(("_", "final_"))]
    keys = (*names, *extra)
    rows = zip(
        *(info[key].tolist() if info[key].ndim == 1 else info[key] for key in names),
        *extra.values(),
        strict=True,
    )
    return [dict(zip(keys, row, strict=False)) for row in rows]


class Members:
    """Attributes and methods by index, for the vector interfaces of Gymnasium and SB3."""

    def __init__(self, envs: Any) -> None:
        self._envs = envs
        self._notes: dict[str, dict[int, Any]] = {}

    def _checked(self, indices: Sequence[int]) -> list[int]:
        everyone = range(self._envs.num_envs)
        return [everyone[index] for index in indices]

    def get(self, name: str, indices: Sequence[int]) -> list[Any]:
        envs, indices = self._envs, self._checked(indices)
        if name in WEIGHTS:
            return np.broadcast_to(getattr(envs, name), envs.num_envs)[indices].tolist()
        notes = self._notes.get(name, {})
        source = f"single_{name}" if name.endswith("_space") else name
        return [notes[index] if index in notes else getattr(envs, source) for index in indices]

    def set(self, name: str, values: Sequence[Any], indices: Sequence[int]) -> None:
        envs, indices = self._envs, self._checked(indices)
        if name in WEIGHTS:
            weights = self.get(name, range(envs.num_envs))
            for index, value in zip(indices, values, strict=True):
                weights[index] = checks.number(name, value)
            setattr(envs, name, weights)
        elif name in FIXED or hasattr(envs, name):
            self._require_all(f"setting {name}", indices)
            if name.endswith("_space") or not all(
                np.array_equal(value, values[0]) for value in values
            ):
                raise checks.FixedSettingError(
                    f"{name} cannot be set for each environment by itself"
                )
            setattr(envs, name, values[0])
        elif close := difflib.get_close_matches(name, [*WEIGHTS, *COSTS, *FIXED], n=1, cutoff=0.85):
            raise checks.FixedSettingError(f"{name!r} is no setting. Did you mean {close[0]!r}?")
        else:
            self._notes.setdefault(name, {}).update(zip(indices, values, strict=True))

    def call(self, name: str, indices: Sequence[int], *args: Any, **kwargs: Any) -> list[Any]:
        indices = self._checked(indices)
        special = getattr(self, f"_call_{name}", None)
        if special:
            return special(indices, *args, **kwargs) if indices else []
        method = getattr(self._envs, name)
        self._require_all(name, indices)
        return [method(*args, **kwargs)] * len(indices)

    def _require_all(self, what: str, indices: list[int]) -> None:
        if len({*indices}) < self._envs.num_envs:
            raise ValueError(
                f"{what} needs indices that cover all the environments, which are one object; "
                f"got {checks.shown(indices)}"
            )

    def _call_render(self, indices: list[int]) -> list[Any]:
        return list(self._envs._frames(indices) or [None] * len(indices))

    def _call_reset(
        self, indices: list[int], *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> list[Any]:
        if seed is not None:
            self._require_all("a seed", indices)
        checks.reject_unknown(options or {}, RESET_OPTIONS, "option")
        mask = np.isin(np.arange(self._envs.num_envs), indices)
        observation, info = self._envs.reset(
            seed=seed, options={**(options or {}), "reset_mask": mask}
        )
        infos = split_info(info)
        return [(observation[index], infos[index]) for index in indices]

    def _call_step(self, indices: list[int], action: Any) -> list[Any]:
        self._require_all("step", indices)
        actions = np.broadcast_to(action, self._envs.action_space.shape)
        observation, reward, _, truncated, info = self._envs.step(actions)
        last, infos = info.get("final_obs", observation), split_info(info.get("final_info", info))
        return [
            (
                (last if truncated[j] else observation)[j],
                float(reward[j]),
                False,
                bool(truncated[j]),
                infos[j],
            )
            for j in indices
        ]

    def _call_get_wrapper_attr(self, indices: list[int], name: str) -> list[Any]:
        return self.get(name, indices)

    def _call_has_wrapper_attr(self, indices: list[int], name: str) -> list[bool]:
        return [hasattr(self._envs, name) or j in self._notes.get(name, {}) for j in indices]

    def _call_set_wrapper_attr(
        self, indices: list[int], name: str, value: Any, *, force: bool = True
    ) -> list[bool]:
        done = [force or has for has in self._call_has_wrapper_attr(indices, name)]
        chosen = [index for index, wanted in zip(indices, done, strict=True) if wanted]
        if chosen:
            self.set(name, [value] * len(chosen), chosen)
        return done
