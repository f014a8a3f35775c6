"""Gymnasium environments for event-triggered control: when to transmit over a lossy link.

A sensor watches a linear system, the *plant*, and decides at each step whether to send its state to
the controller. A policy that makes this decision is a *trigger*. The *objective* is that the mean
of ‖x‖² over many episodes, its *second moment*, stays under a decaying limit, the *envelope*. The
trigger that meets the objective with the fewest packets is best. On a ``CostProblem`` there is no
envelope, and the best trigger has the least quadratic cost plus a price for each packet.

Train on ``gym.make("ETT/ScalarPriced-v0")``. Then ``evaluate`` scores a policy, ``calibrate`` moves
it to just under the envelope, and ``shield`` gives it a proof. ``Problem`` describes your own
plant.

The help of every name uses these symbols:

======  ==========================================================================
k       the step. The packet of k = 0 always arrives, and decisions begin at k = 1
x, x̂    the plant's state, and the controller's estimate of it
e       the error x − x̂
env     the envelope, which decays by the factor c² at each step until it reaches B
B       the *bound*. The envelope has *settled* once it has reached this constant
s       √env. An observation has x and e divided by s
p       the probability that a packet arrives
======  ==========================================================================

Importing the package registers ``ETT/Scalar-v0`` and the other presets' ids.
The subpackages, and with them numba, matplotlib and torch, load on first use.
"""

import importlib as _importlib
import typing as _typing

import gymnasium as _gymnasium
import pettingzoo as _pettingzoo

from ett_gym import _defaults, _support, presets
from ett_gym.channels import Bernoulli, GilbertElliott, MarkovChannel, Trace
from ett_gym.problem import ContendedLink, CostProblem, Problem, ProblemSet, Sensor, SharedLink

if _typing.TYPE_CHECKING:
    from ett_gym import analysis, evaluation, loop, policies, wrappers
    from ett_gym.evaluation import calibrate, evaluate, shield

__version__ = _support.VERSION
__all__ = [
    "Bernoulli",
    "ContendedLink",
    "CostProblem",
    "GilbertElliott",
    "MarkovChannel",
    "Problem",
    "ProblemSet",
    "Sensor",
    "SharedLink",
    "Trace",
    "analysis",
    "calibrate",
    "evaluate",
    "evaluation",
    "loop",
    "policies",
    "presets",
    "shield",
    "wrappers",
]


def _register(env_id: str, kind: str, **keywords: str) -> None:
    if env_id not in _gymnasium.registry:
        _gymnasium.register(
            env_id,
            entry_point=f"ett_gym.envs:{kind}Env",
            vector_entry_point=f"ett_gym.envs:{kind}VectorEnv",
            max_episode_steps=_defaults.STEPS,
            kwargs=keywords,
        )


for _name, _id in (presets.ENV_IDS | presets.SET_IDS).items():
    _register(_id, "Transmission", problem=_name)
    _register(presets.ALL_PRICED_IDS[_name], "Transmission", problem=_name, prices=_name)

for _name, _id in presets.COST_IDS.items():
    _register(_id, "Transmission", problem=_name)

for _name, _id in (presets.LINK_IDS | presets.COST_LINK_IDS).items():
    _register(_id, "SharedLink", problem=_name)

if presets.PENDULUM_ID not in _gymnasium.registry:
    _gymnasium.register(presets.PENDULUM_ID, "ett_gym.wrappers:pendulum", max_episode_steps=200)

if presets.CONTENTION_ID not in _pettingzoo.parallel_registry:
    for _form, _entry in (("parallel", "ContentionEnv"), ("aec", "contention_aec")):
        _pettingzoo.register(
            _form, presets.CONTENTION_ID, f"ett_gym.envs:{_entry}", max_cycles=_defaults.STEPS
        )


def __getattr__(name: str) -> _typing.Any:
    if name in ("calibrate", "evaluate", "shield"):
        return getattr(_importlib.import_module("ett_gym.evaluation"), name)
    if name in ("analysis", "envs", "evaluation", "loop", "policies", "training", "wrappers"):
        return _importlib.import_module(f"ett_gym.{name}")
    raise AttributeError(f"module 'ett_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
