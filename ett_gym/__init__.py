"""Gymnasium environments for deciding when to transmit over a lossy link.

Importing the package registers ``ETT/Scalar-v0`` and the other presets' ids.
The subpackages, and with them numba, matplotlib and torch, load on first use.
"""

import importlib as _importlib
import typing as _typing

import gymnasium as _gymnasium
import pettingzoo as _pettingzoo

from ett_gym import _support, presets
from ett_gym.channels import Bernoulli, GilbertElliott, Trace
from ett_gym.problem import ContendedLink, Problem, Sensor, SharedLink

if _typing.TYPE_CHECKING:
    from ett_gym import analysis, evaluation, policies, wrappers
    from ett_gym.evaluation import evaluate

__version__ = _support.VERSION
__all__ = [
    "Bernoulli",
    "ContendedLink",
    "GilbertElliott",
    "Problem",
    "Sensor",
    "SharedLink",
    "Trace",
    "analysis",
    "evaluate",
    "evaluation",
    "policies",
    "presets",
    "wrappers",
]

for _kind, _ids in (("Transmission", presets.ENV_IDS), ("SharedLink", presets.LINK_IDS)):
    for _name, _id in _ids.items():
        if _id not in _gymnasium.registry:
            _gymnasium.register(
                _id,
                entry_point=f"ett_gym.envs:{_kind}Env",
                vector_entry_point=f"ett_gym.envs:{_kind}VectorEnv",
                max_episode_steps=_support.STEPS,
                kwargs={"problem": _name},
            )

if presets.PENDULUM_ID not in _gymnasium.registry:
    _gymnasium.register(presets.PENDULUM_ID, "ett_gym.wrappers:pendulum", max_episode_steps=200)

if presets.CONTENTION_ID not in _pettingzoo.parallel_registry:
    for _form, _entry in (("parallel", "ContentionEnv"), ("aec", "contention_aec")):
        _pettingzoo.register(
            _form, presets.CONTENTION_ID, f"ett_gym.envs:{_entry}", max_cycles=_support.STEPS
        )


def __getattr__(name: str) -> _typing.Any:
    if name == "evaluate":
        return _importlib.import_module("ett_gym.evaluation").evaluate
    if name in ("analysis", "envs", "evaluation", "policies", "training", "wrappers"):
        return _importlib.import_module(f"ett_gym.{name}")
    raise AttributeError(f"module 'ett_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
