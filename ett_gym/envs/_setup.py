"""What the single and the vector environment share at their door."""

import dataclasses
import enum
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from ett_gym import presets
from ett_gym._defaults import STEPS, Default
from ett_gym._files import files
from ett_gym._support import checks
from ett_gym.envs._settings import Settings
from ett_gym.problem import (
    CHANGEABLE,
    PLANT_KEYS,
    REQUIRED,
    ContendedLink,
    Kind,
    Problem,
    SharedLink,
    System,
    Task,
    any_loops_in,
    burst_growth,
    is_a_file,
    loop_or_set,
    system_of,
    with_its_plant_changed,
)
from ett_gym.simulation import COSTS, WEIGHTS, observation_limits, observation_unit

NO_LIMIT = 2**62
RESET_OPTIONS = ("initial_state", "member")

_KEYWORDS = ("problem", *WEIGHTS, *COSTS, "prices", "render_mode", "continuous")
_LINK_KEYWORDS = {"loop": (), "shared": ("loops", "slots"), "contended": ("loops", "priorities")}
_F = TypeVar("_F", bound=Callable[..., None])


def spaces_of(task: Task, continuous: bool = False) -> tuple[spaces.Box, spaces.Space]:
    """The observation space and the action space of one environment."""
    system = system_of(task)
    limits = observation_limits(
        *(loop.dimension for loop in system.loops),
        contends=system.decisions.contends,
        unit=max(map(observation_unit, system.distinct_loops)),
    )
    if continuous:
        return spaces.Box(*limits, dtype=np.float32), spaces.Box(-1, 1, (1,), np.float32)
    choices, shape, _ = system.decisions
    actions = spaces.MultiDiscrete(np.full(shape, choices)) if shape else spaces.Discrete(choices)
    return spaces.Box(*limits, dtype=np.float32), actions


def checked_continuous(continuous: object, task: Task) -> bool:
    if checks.flag("continuous", continuous) and system_of(task).is_link:
        raise ValueError(
            "continuous=True is for single loops and sets. On a shared link an action names a loop "
            "or a priority, which one number does not stand for"
        )
    return bool(continuous)


def bidder_spaces(link: System, loop: Problem) -> tuple[spaces.Box, spaces.Discrete]:
    """Those of one of the loops that contend."""
    limits = observation_limits(loop.dimension, contends=link.decisions.contends)
    return spaces.Box(*limits, dtype=np.float32), spaces.Discrete(link.decisions.choices)


def checked_limit(max_episode_steps: Any, name: str = "max_episode_steps") -> int:
    if max_episode_steps in (None, -1):
        return NO_LIMIT
    return checks.integer(name, max_episode_steps)


def limit_of_make(env_id: str) -> int | None:
    """The time limit of the ``gym.make`` call that is under way, or None if there is no such call.

    ``gym.make`` puts the limit in a wrapper and tells the environment nothing of it, yet
    ``cost_limit`` depends on it. So it is read from that call's own arguments. This stays because
    released programs get that ``cost_limit`` without telling the environment their time limit.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not gym.envs.registration.make.__code__:
        frame = frame.f_back
    if frame is None:
        return None
    limit, source = frame.f_locals["max_episode_steps"], frame.f_locals["id"]
    if limit is None:
        limit = (source if isinstance(source, EnvSpec) else gym.spec(env_id)).max_episode_steps
    return checked_limit(limit)


def takes_config(constructor: _F) -> _F:
    """Let a constructor take its keywords in one dict, which is how RLlib calls it.

    No ``gym.make`` is there to add a time limit, so such an environment keeps its own.
    """

    @functools.wraps(constructor)
    def construct(env: Any, *args: Any, **kwargs: Any) -> None:
        config = args[0] if len(args) == 1 else None
        if not isinstance(config, Mapping) or _is_problem(config):
            return constructor(env, *args, **kwargs)
        keywords = {**config, **kwargs}
        limit = checked_limit(keywords.pop("max_episode_steps", STEPS))
        constructor(env, **keywords)
        env._limit = limit
        env._ends_after(limit)

    return cast(_F, construct)


def _is_problem(table: Mapping[str, Any]) -> bool:
    if table.keys() & {"members", "objective"}:
        return True
    return set(REQUIRED) <= table.keys() <= set(CHANGEABLE) - {"measurement_noise"}


def _warn_if_too_lossy(problem: Problem) -> None:
    if problem.channel.is_exact and (growth := burst_growth(problem, 2)) >= 1:
        warnings.warn(
            f"the channel is too lossy for this plant: ρ(A)² × loss rate = {growth:.4g} ≥ 1, so "
            "the second moment grows without limit even if every step transmits. "
            "ett_gym.analysis.check says what would mend it.",
            stacklevel=5,
        )


class BuiltEnv(Settings):
    """How every environment finds its problem."""

    _kind: Kind = "loop"

    def _build(
        self,
        problem: presets.ProblemLike,
        changes: Mapping[str, Any],
        other_keywords: tuple[str, ...] = (),
        costs: Mapping[str, Any] | None = None,
    ) -> Task:
        """``costs`` are the weights of the control cost, which are fields of a cost problem."""
        changes = dict(changes)
        task = self._of_own_kind(presets.resolve(problem))
        for name, value in (costs or {}).items():
            if name in task.changeable and not isinstance(value, Default):
                changes[name] = value
        for name in changes.keys() & set(CHANGEABLE).difference(task.changeable):
            any_loops_in(task)[0].replace(**{name: changes[name]})  # Says why it has no such field.
        known = *task.changeable, *_KEYWORDS, *_LINK_KEYWORDS[self._kind], *other_keywords
        checks.reject_unknown(changes, dict.fromkeys(known))
        if is_a_file(problem) and changes.keys() & PLANT_KEYS:
            given, changes = with_its_plant_changed(problem, changes)
            task = self._of_own_kind(given)
        task = task.replace(**changes)
        for loop in dict.fromkeys(any_loops_in(task)):
            _warn_if_too_lossy(loop.simulated)
        return task

    def _of_own_kind(self, task: Task) -> Task:
        """A link's environment takes a single loop as a link of one."""
        if self._kind == "loop":
            return loop_or_set(task)
        system = presets.resolve_system(task)
        if not system.is_link:
            return (SharedLink if self._kind == "shared" else ContendedLink)(system.loops)
        if system.kind != self._kind:
            raise ValueError(
                "a SharedLink has a scheduler and runs in ETT/Fleet-v0. A ContendedLink has none, "
                "and runs in PettingZoo's ETT/Contention-v0. This one is for the other"
            )
        return system


class SimulatedEnv(BuiltEnv):
    """A Gymnasium environment's ``spec`` attribute."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the environment was made, in types that JSON can hold."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            kwargs = {
                key: value.value if isinstance(value, enum.Enum) else files.plain(value)
                for key, value in spec.kwargs.items()
            }
            spec = self._adopt(dataclasses.replace(spec, kwargs=kwargs))
        self._spec = spec

    def _adopt(self, spec: EnvSpec) -> EnvSpec:
        return spec
