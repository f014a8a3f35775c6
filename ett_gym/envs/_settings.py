"""An environment's settings as attributes. Setting one takes effect or is refused."""

import inspect
import warnings
from typing import Any

import numpy as np

from ett_gym._support import checks
from ett_gym.problem import CHANGEABLE, Loop, any_loops_in
from ett_gym.simulation import COSTS, WEIGHTS, Batch, Prices, cost_limit

_OF_A_COST = "price", "error_cost"


class _Weight:
    """A weight of the reward: one number, or on a vector environment one for each member."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: "Settings | None", owner: type) -> Any:
        if env is None:
            return self
        values = env._simulator.weight(self._name)
        return float(values[0]) if (values == values[0]).all() else tuple(values.tolist())

    def __set__(self, env: "Settings", value: Any) -> None:
        count, given = env._simulator.count, checks.real_array(self._name, value)
        if given.shape not in ((), (count,)):
            raise ValueError(
                f"{self._name} must be one number, or one for each of the {count} environments; "
                f"got shape {given.shape}"
            )
        values = [checks.non_negative(self._name, each) for each in np.ravel(given)]
        env._simulator.set_weight(self._name, np.broadcast_to(values, count))


class _Cost(_Weight):
    """A weight of the quadratic cost, which the members of a vector environment share."""

    def __get__(self, env: "Settings | None", owner: type) -> Any:
        return self if env is None else env._simulator.cost(self._name)

    def __set__(self, env: "Settings", value: Any) -> None:
        env._simulator.set_cost(self._name, value)


class _Fixed:
    """A setting that the constructor stores, or that belongs to the problem."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: "Settings | None", owner: type) -> Any:
        if env is None:
            return None
        if self._name in vars(env):
            return vars(env)[self._name]
        return _setting(env, self._name)

    def __set__(self, env: "Settings", value: Any) -> None:
        # A user's subclass may have an attribute of its own under one of these names.
        # So may any environment with an envelope, under the name of a cost problem's field.
        is_ours = type(env).__module__.startswith("ett_gym.")
        if not is_ours or (self._name in _OF_A_COST and self._name not in env.problem.changeable):
            env._object_if_ignored(self._name, value)
            vars(env)[self._name] = value
        elif self._name not in vars(env) or not np.array_equal(vars(env)[self._name], value):
            raise _refusal(self._name)


def _setting(env: "Settings", name: str) -> Any:
    if name in ("prices", "cost_limit"):
        prices = env._simulator.parts[0].prices
        if prices is None or name == "prices":
            return prices
        return cost_limit(prices, env._episode_steps())
    task = env.problem
    is_one_loop = isinstance(task, Loop)
    if name in (*CHANGEABLE, *_OF_A_COST):
        values = tuple(_field(loop, name) for loop in any_loops_in(task))
        return values[0] if is_one_loop else values
    if name in ("loops", "slots", "priorities") and not is_one_loop:
        return getattr(task, name)
    raise AttributeError(f"{type(env).__name__!r} object has no attribute {name!r}")


def _is_same(given: Any, actual: Any) -> bool:
    """One number equals a 1 × 1 matrix of it, or that number for every loop."""
    try:
        return bool(np.all(np.asarray(given) == np.asarray(actual)))
    except ValueError:
        return False


def _field(problem: Loop, name: str) -> Any:
    if name == "success_prob":
        return problem.channel.mean_success
    if name == "measurement_noise":
        return problem.sensor and problem.sensor.noise_cov
    return getattr(problem, name)


def _refusal(name: str) -> Exception:
    if name == "cost_limit":
        return checks.FixedSettingError("cost_limit follows from the prices, and cannot be set")
    if name == "member":
        return checks.FixedSettingError(
            "each episode draws its member of a set. To choose one, reset with "
            "options={'member': ...}, or in Stable-Baselines3 call set_options first"
        )
    return checks.FixedSettingError(
        f"{name} is fixed when the environment is made, so make another with {name}=... "
        f"Only {', '.join([*WEIGHTS, *COSTS])} can be set on a running one."
    )


class Settings:
    """The attributes that every environment has."""

    _simulator: Batch
    max_episode_steps: Any
    prices: Prices | None
    """μ_1, μ_2, …, of which the last holds from then on, or those of each member of a set. None
    under the default reward."""
    cost_limit: float | None
    """The sum of an episode's prices. A policy that meets the objective keeps the mean sum of
    ``info["cost"]`` within it, for each loop. For a set it is the mean over the members. None under
    the default reward."""

    transmit_cost = _Weight()
    violation_cost = _Weight()
    state_cost = _Cost()
    input_cost = _Cost()

    @property
    def problem(self) -> Any:
        """The problem, link or set that the environment runs."""
        return self._simulator.problem

    @problem.setter
    def problem(self, value: Any) -> None:
        raise _refusal("problem")

    def _episode_steps(self) -> int | None:
        """None if an episode has no end."""
        return self.max_episode_steps

    def _fix(self, **settings: Any) -> None:
        vars(self).update(settings)
        vars(self).setdefault("_fixed", {}).update(settings.get("_fixed", settings))
        if "render_mode" in settings:  # Each constructor fixes that once it has its simulator.
            for name in FIXED:
                given = vars(self).get(name, inspect.getattr_static(type(self), name))
                self._object_if_ignored(name, given)

    def _object_if_ignored(self, name: str, given: Any) -> None:
        """What a subclass keeps under a setting's name changes nothing. That is refused, or only
        warned of if the name is a word that may have another meaning there."""
        if "_simulator" not in vars(self) or hasattr(given, "__get__"):
            return
        try:
            fixed = vars(self).get("_fixed", {})
            actual = fixed[name] if name in fixed else _setting(self, name)
        except AttributeError:  # It is no setting of this kind of environment.
            return
        if _is_same(given, actual):
            return
        message = (
            f"{type(self).__name__} sets {name} = {checks.shown(given)}, which has no effect: the "
            f"environment's is {checks.shown(actual)}. Give {name}=... to the constructor. To vary "
            "it between episodes, give a ProblemSet as the problem."
        )
        if name in CHANGEABLE and "_" in name:
            raise checks.FixedSettingError(message)
        warnings.warn(message, stacklevel=3)


FIXED = (
    *CHANGEABLE,
    *_OF_A_COST,
    "loops",
    "slots",
    "priorities",
    "local_ratio",
    "render_mode",
    "num_envs",
    "max_episode_steps",
    "autoreset_mode",
    "prices",
    "cost_limit",
    "member",
    "continuous",
)
for _name in FIXED:
    setattr(Settings, _name, _Fixed(_name))
