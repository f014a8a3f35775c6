"""Other libraries' models: the wrappers that they were trained behind."""

import gc
import io
import warnings
from collections.abc import Callable
from typing import Any, Literal, Protocol, TypeAlias

import cloudpickle
import numpy as np

from ett_gym._agents.training_wrappers import HOW_TO_VOUCH, is_vouched_for, wrappers_of
from ett_gym._support import checks

_PASS_STATISTICS = (
    'Pass the statistics that it was trained with, as in normalize=VecNormalize.load("stats.pkl", '
    "env), or load the model with that wrapper as its env. If its observations were raw, pass "
    "normalize=False."
)
_BARE_POLICY = (
    "this is a model's policy alone, so nothing tells whether it was trained behind VecNormalize."
)


class Normaliser(Protocol):
    """Stable-Baselines3's ``VecNormalize``."""

    def normalize_obs(self, obs: np.ndarray) -> np.ndarray | dict[str, np.ndarray]: ...


Statistics: TypeAlias = Normaliser | Literal[False] | None
"""Those of a model's observations. False says that they were raw, and None to find out."""


class Normalised:
    """A model behind the frozen statistics of a ``VecNormalize``."""

    def __init__(self, model: Any, wrapper: Any) -> None:
        self._model, self._wrapper = model, wrapper

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        seen = self._wrapper.normalize_obs(observation)
        return self._model.predict(seen, state, episode_start, deterministic)


def _owner(network: Any) -> Any:
    """The model whose ``policy`` this is, if it still exists. A policy keeps no link to it."""
    for holder in gc.get_referrers(network):
        for owner in gc.get_referrers(holder) if isinstance(holder, dict) else [holder]:
            is_model = hasattr(type(owner), "get_vec_normalize_env")
            if is_model and getattr(owner, "policy", None) is network:
                return owner
    return None


def _is_bare_policy(model: Any) -> bool:
    """Whether it is a model's ``policy``, which does not know what it was trained behind."""
    return hasattr(type(model), "obs_to_tensor") and not hasattr(model, "get_vec_normalize_env")


def _has_observation_wrapper(env: Any) -> bool:
    while env is not env.unwrapped and not hasattr(type(env), "observation"):
        env = env.env
    return env is not env.unwrapped


def _inputs_are_changed(model: Any, looks_raw: Callable[[np.ndarray], bool]) -> bool:
    """Whether some wrapper other than ``VecNormalize`` can be seen to change its observations."""
    for env in wrappers_of(model):
        unnormalised = vars(env).get("old_obs")  # A VecNormalize's last input.
        if isinstance(unnormalised, np.ndarray) and not looks_raw(unnormalised):
            return True
        # A DummyVecEnv keeps each environment's last observation, as it came out of its wrappers.
        seen = [*vars(env).get("buf_obs", {}).values()]
        if seen:
            raw = getattr(env.envs[0].unwrapped, "last_observation", None)
            if raw is None or not seen[0].any() or np.array_equal(raw, seen[0][0]):
                return False
            # The two also differ if the user has since stepped that environment by hand.
            return _has_observation_wrapper(env.envs[0]) or not looks_raw(seen[0])
    return False


def _was_normalised(model: Any, looks_raw: Callable[[np.ndarray], bool] | None) -> bool:
    """A saved model keeps the last input that it saw, unless it is loaded with an ``env``.

    It also keeps that input's raw form: always if it has a replay buffer, and otherwise only if
    it stood behind a ``VecNormalize``.
    """
    last, raw = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    if last is not None and looks_raw is not None:
        return not looks_raw(np.asarray(last))
    if raw is None:
        return False
    if not hasattr(model, "replay_buffer"):
        return True
    if isinstance(last, dict):
        return not all(np.array_equal(last[key], raw[key]) for key in last)
    return last is not None and not np.array_equal(last, raw)


def observation_statistics(
    model: Any, normalize: Any = None, looks_raw: Callable[[np.ndarray], bool] | None = None
) -> Any:
    """The ``VecNormalize`` that scales the model's inputs, or None if it takes them raw.

    ``looks_raw`` tells a batch of raw observations from a rescaled one, where that can be told.
    """
    if normalize is False:
        return None
    if normalize is None and _is_bare_policy(model):
        owner = _owner(model)
        if owner is None:
            warnings.warn(f"{_BARE_POLICY} {_PASS_STATISTICS}", stacklevel=2)
        elif observation_statistics(owner, None, looks_raw) is not None:
            raise ValueError(
                "this is the policy of a model that was trained behind VecNormalize, and it lacks "
                f"those statistics. Give the model itself. Or: {_PASS_STATISTICS}"
            )
        return None
    if looks_raw and not is_vouched_for(model) and _inputs_are_changed(model, looks_raw):
        raise ValueError(
            "a wrapper changes the observations that this model sees. Give a policy that changes "
            "them likewise before it calls the model. "
            f"If the wrapper changes nothing, {HOW_TO_VOUCH}."
        )
    if normalize is None and hasattr(model, "get_vec_normalize_env"):
        normalize = model.get_vec_normalize_env()
    if normalize is None:
        if _was_normalised(model, looks_raw):
            raise ValueError(
                "this model was trained behind VecNormalize, whose statistics a saved model does "
                f"not hold. {_PASS_STATISTICS}"
            )
        return None
    if not hasattr(normalize, "normalize_obs"):
        raise ValueError(
            f"normalize must be a VecNormalize or False; got {checks.shown(normalize)}"
        )
    if not normalize.norm_obs:
        return None
    each = (
        normalize.obs_rms.values() if isinstance(normalize.obs_rms, dict) else [normalize.obs_rms]
    )
    steps, seen = getattr(model, "num_timesteps", 0), min(moments.count for moments in each)
    if steps and seen < 1:
        raise ValueError(f"this model's VecNormalize has seen no observation. {_PASS_STATISTICS}")
    if seen < steps / 2:
        warnings.warn(
            f"this model was trained for {steps:,} steps, but its VecNormalize has seen only "
            f"{seen:,.0f} observations, so these may not be its statistics. {_PASS_STATISTICS}",
            stacklevel=2,
        )
    return normalize


class _WithoutEnvironments(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_environment = hasattr(type(value), "step_wait")
        if is_environment and not hasattr(type(value), "normalize_obs"):
            return type(None), ()
        return super().reducer_override(value)


def pickled_without_environments(value: object) -> bytes:
    """A model needs none to decide, and Stable-Baselines3's wrappers cannot be unpickled.

    A ``VecNormalize`` keeps its statistics. A policy may be a lambda.
    """
    file = io.BytesIO()
    _WithoutEnvironments(file).dump(value)
    return file.getvalue()
