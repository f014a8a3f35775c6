"""The wrappers that a model is attached to, and whether they may change what its actions do.

A model is scored without them. That is right only if they pass each action on as it is.
"""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

HOW_TO_VOUCH = "set model.harmless_wrappers = True"
_LIBRARIES = "gymnasium.", "stable_baselines3.", "ett_gym."
_HARMLESS = {
    *("Wrapper", "ObservationWrapper", "RewardWrapper", "Autoreset", "OrderEnforcing"),
    *("PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics", "RecordVideo", "HumanRendering"),
    *("RenderCollection", "NormalizeReward", "TransformReward", "ClipReward", "Monitor"),
    *("FrameStackObservation", "FlattenObservation", "DtypeObservation"),
    *("VecEnv", "VecEnvWrapper", "VecMonitor", "VecNormalize", "VecFrameStack", "VecCheckNan"),
    "VecVideoRecorder",
}
_KEEP_THE_SIGN = {"RescaleAction", "ClipAction"}
"""A continuous model is scored only if its box is [−1, 1], and these then change no decision."""
_STEPPING = "step", "step_async", "step_wait"


class Unknown(NamedTuple):
    """The names of the wrappers that are not known to be harmless."""

    of_actions: list[str]
    """Those that say themselves that they change actions."""
    others: list[str]


def wrappers_of(model: Any) -> Iterator[Any]:
    """The vector environment that a model is attached to and those within it, outermost first."""
    env = getattr(model, "env", None)
    while env is not None:
        yield env
        env = vars(env).get("venv")


def is_vouched_for(model: object) -> bool:
    return getattr(model, "harmless_wrappers", False) is True


def has_action_wrapper(model: Any) -> bool:
    """Whether it is attached to an environment that changes each action before it takes effect."""
    gym, env = sys.modules.get("gymnasium"), getattr(model, "env", None)
    if gym is None or not hasattr(type(env), "env_is_wrapped"):
        return False
    with contextlib.suppress(OSError, EOFError):  # Its processes may have been closed.
        return any(model.env.env_is_wrapped(gym.ActionWrapper))
    return False


def _is_one_of(kind: type, names: set[str]) -> bool:
    return kind.__module__.startswith(_LIBRARIES) and kind.__name__ in names


def _steps_harmlessly(kind: type) -> bool:
    """Whether each class that has written one of its stepping methods is known."""
    writers = [base for base in kind.__mro__ if vars(base).keys() & _STEPPING]
    return all(_is_one_of(base, _HARMLESS | {"Env"}) for base in writers)


def _in_this_process(envs: list[Any], found: Unknown) -> None:
    action_wrapper = sys.modules["gymnasium"].ActionWrapper
    for env in envs:
        while env is not env.unwrapped:
            kind, env = type(env), env.env
            if not issubclass(kind, action_wrapper):
                if not _steps_harmlessly(kind):
                    found.others.append(kind.__name__)
            elif not _is_one_of(kind, _KEEP_THE_SIGN):
                found.of_actions.append(kind.__name__)


def _in_other_processes(model: Any, vector: Any, found: Unknown) -> None:
    """Only the names can be had, from each environment's text."""
    with contextlib.suppress(OSError, EOFError):
        texts = [] if vector.closed or vector.waiting else vector.env_method("__str__")
        names = [name for text in texts for name in re.findall(r"<(\w+)", text)]
        # The text ends with the environment itself, and perhaps its id.
        ours = ("TransmissionEnv", "SharedLinkEnv", "ETT")
        unknown = [name for name in names if name not in {*_HARMLESS, *_KEEP_THE_SIGN, *ours}]
        changes_actions = _KEEP_THE_SIGN.isdisjoint(names) and has_action_wrapper(model)
        (found.of_actions if changes_actions else found.others).extend(unknown)


def _unknown_wrappers(model: Any) -> Unknown:
    found = Unknown([], [])
    for vector in wrappers_of(model):
        if not hasattr(type(vector), "step_wait"):
            break
        if "venv" in vars(vector):
            if not _steps_harmlessly(type(vector)):
                found.others.append(type(vector).__name__)
        elif "buf_obs" in vars(vector):
            _in_this_process(vector.envs, found)
        elif "remotes" in vars(vector):
            _in_other_processes(model, vector, found)
    return Unknown(*(list(dict.fromkeys(names)) for names in found))


def _has_statistics(model: Any) -> bool:
    return any(vars(vector).get("norm_obs") for vector in wrappers_of(model))


def check_actions(model: Any, normalize: object) -> None:
    """Refuse a wrapper that changes actions, and warn of one that may."""
    if is_vouched_for(model):
        return
    of_actions, others = _unknown_wrappers(model)
    # In 0.6.0, normalize=False vouched for the wrappers. It still does where it drops nothing.
    if of_actions and (normalize is not False or _has_statistics(model)):
        raise ValueError(
            f"this model is attached to an ActionWrapper ({', '.join(of_actions)}), so its actions "
            "may not mean what they would here. Give a policy that calls the model and changes its "
            f"actions likewise. If the wrapper changes nothing, {HOW_TO_VOUCH}."
        )
    if others:
        warnings.warn(
            f"this model was trained behind {', '.join(others)}, and is scored without it. If that "
            "changes, delays or repeats actions, the score is another policy's: give one that does "
            f"the same. If it does not, {HOW_TO_VOUCH}.",
            stacklevel=2,
        )
