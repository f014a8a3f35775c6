"""Other people's policies: plain functions, and models that may expect other inputs than ours."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ett_gym._support import checks, models
from ett_gym.policies._base import Policy
from ett_gym.policies._function import Function
from ett_gym.policies._isolation import require_isolation
from ett_gym.policies._network import Network
from ett_gym.policies._simple import Never
from ett_gym.policies._team import Alone, Seat, Team
from ett_gym.problem import Problem, System
from ett_gym.simulation import CONTEXT_SIZE, looks_raw, loop_columns, observation_limits

PolicyLike: TypeAlias = Policy | Callable[[np.ndarray], Any] | Alone | Sequence[Any]

_NEEDS_MASKS = (
    "this model takes action masks, and without those of its training it would act as another "
    "policy. Score a function that supplies them, as in: lambda seen: model.predict(seen, "
    "action_masks=masks_of(seen), deterministic=True)[0]"
)


def _takes(model: Any, limits: tuple[np.ndarray, np.ndarray]) -> bool:
    space = model.observation_space
    return hasattr(space, "low") and np.array_equal((space.low, space.high), limits)


def _suits(policy: Any, system: System) -> bool:
    """One of our triggers would take a link's observation for that of one large plant."""
    if hasattr(policy, "suits"):
        return policy.suits(system)
    is_alone = len(system.loops) == system.slots == 1
    return is_alone or isinstance(policy, Never)


def _model_loops(model: Any) -> list[int]:
    """The number of states of each loop whose observations a Stable-Baselines3 model takes.

    The length alone does not tell: two stacked frames of one state are as long as one of four.
    """
    space = model.observation_space
    low = space.low if hasattr(space, "low") and space.low.ndim == 1 else []
    dimensions = [len(list(run)) // 2 for free, run in itertools.groupby(low, bool) if free]
    choices = np.max(getattr(model.action_space, "nvec", getattr(model.action_space, "n", 0)))
    is_ours = dimensions and _takes(model, observation_limits(*dimensions))
    if not is_ours or (len(dimensions) > 1 and choices != len(dimensions) + 1):
        raise ValueError(
            "the model must take the observations of an ett-gym environment as they are; got the "
            f"space {space}. If a wrapper stacked, rescaled or changed them, give evaluate a "
            "policy that does the same before it calls the model."
        )
    return dimensions


def _described(dimensions: list[int], slots: int) -> str:
    if len(dimensions) == slots == 1:
        return f"dimension {dimensions[0]}"
    sizes = ", ".join(map(str, dimensions[:1] if len(set(dimensions)) == 1 else dimensions))
    return f"a link of {len(dimensions)} loop(s) of dimension {sizes} on {slots} slot(s)"


def _model_slots(model: Any) -> int:
    return int(np.prod(model.action_space.shape or 1))


def model_dimension(model: Any) -> int:
    """The n of a Stable-Baselines3 model for one loop."""
    dimensions, slots = _model_loops(model), _model_slots(model)
    if len(dimensions) > 1 or slots > 1:
        raise ValueError(
            f"this model schedules {_described(dimensions, slots)}, and a policy file holds one "
            "loop's network. Give the model to evaluate as it is, or train a scheduler that can "
            "be saved with `ett-gym train`."
        )
    return dimensions[0]


def observation_statistics(model: Any, normalize: Any = None) -> Any:
    """The ``VecNormalize`` that scales the model's inputs, or None if it takes them raw."""
    # A contending loop's observation ends in ten numbers that are never negative, not four.
    low = getattr(getattr(model, "observation_space", None), "low", ())
    own = slice(-CONTEXT_SIZE if len(low) >= 12 and not np.any(low[-10:]) else None)
    return models.observation_statistics(model, normalize, lambda seen: looks_raw(seen[..., own]))


def as_policy(policy: Any, system: System, normalize: Any = None) -> Policy:
    """Anything that ``evaluate`` takes, as a policy of this system's raw observations."""
    if isinstance(policy, type):
        raise ValueError(f"policy must be an instance, such as {policy.__name__}(); got the class")
    if isinstance(policy, Function | Team | models.Normalised) and normalize is None:
        return policy  # It has been through here before.
    if system.kind == "contended":
        return _team(policy, system, normalize)
    dimensions, slots = [loop.dimension for loop in system.loops], system.slots
    limits = observation_limits(*dimensions)
    if not hasattr(policy, "predict"):
        if not callable(policy):
            raise ValueError(
                "policy must have a predict method or be a function of observations; "
                f"got {checks.shown(policy)}"
            )
        policy = Function(policy, system)
    elif is_model(policy):
        _refuse_masks(policy)
        if not _takes(policy, limits) or _model_slots(policy) != slots:
            raise ValueError(
                f"the model was built for {_described(_model_loops(policy), _model_slots(policy))}"
                f"; the problem has {_described(dimensions, slots).removeprefix('dimension ')}"
            )
    elif type(policy) is Never and slots > 1:
        policy = Function(lambda seen: np.zeros((*seen.shape[:-1], slots), np.int64), system)
    elif type(policy).__module__.startswith("ett_gym.") and not _suits(policy, system):
        raise ValueError(
            f"{policy!r} was not built for {len(dimensions)} loop(s) of these dimensions on "
            f"{slots} "
            "slot(s). A shared link needs a scheduler that was built for it, such as Priority."
        )
    wrapper = observation_statistics(policy, normalize)
    return policy if wrapper is None else models.Normalised(policy, wrapper)


def _bidder(policy: Any, link: System, loop: Problem, normalize: Any) -> tuple[Policy, bool]:
    """A policy of one loop's rows, and whether it sees their last six numbers."""
    limits = observation_limits(loop.dimension, context=link.decisions.context)
    if isinstance(policy, Alone):
        return as_policy(policy.policy, loop, normalize), False
    if not hasattr(policy, "predict") and callable(policy) and not isinstance(policy, type):
        place, ends = link.distinct_loops[loop][0], loop_columns(link)
        policy = Function(policy, link, lambda seen: seen[:, ends[place] : ends[place + 1]])
    elif is_model(policy) and _takes(policy, limits):
        _refuse_masks(policy)
        if (choices := getattr(policy.action_space, "n", None)) != link.decisions.choices:
            raise ValueError(
                f"the model has {choices} actions, and this link {link.decisions.choices}: "
                "silence, and one for each priority"
            )
    elif not hasattr(policy, "predict") or is_model(policy) or isinstance(policy, type):
        return as_policy(policy, loop, normalize), False
    elif any(kind.__module__.startswith("ett_gym.") for kind in type(policy).__mro__):
        if not getattr(policy, "contends", False):
            return as_policy(policy, loop, normalize), False
        if not policy.suits(link):
            raise ValueError(
                f"{policy!r} was not built for {len(link.loops)} contending loops of these "
                f"dimensions with {link.decisions.choices - 1} priorities"
            )
    wrapper = observation_statistics(policy, normalize)
    return (policy if wrapper is None else models.Normalised(policy, wrapper)), True


def _may_read_across_rows(policy: Any) -> bool:
    """Our own policies and Stable-Baselines3's answer each row by itself."""
    if isinstance(policy, Function):
        return True
    if type(policy).__module__.startswith("ett_gym."):
        return any(map(_may_read_across_rows, getattr(policy, "members", ())))
    source = getattr(policy.predict, "__module__", None) or ""
    return not source.startswith(("stable_baselines3.", "sb3_contrib."))


def _team(policy: Any, link: System, normalize: Any) -> Team:
    each = policy if isinstance(policy, list | tuple) else [policy] * len(link.loops)
    if len(each) != len(link.loops):
        raise ValueError(
            f"a list needs a policy for each of {len(link.loops)} loops; got {len(each)}"
        )
    # Equal loops that one object plays are rows of one batch, as its memory expects.
    groups: dict[tuple[int, Problem], list[int]] = {}
    for place, (own, loop) in enumerate(zip(each, link.loops, strict=True)):
        groups.setdefault((id(own), loop), []).append(place)
    seats = [
        Seat(*_bidder(each[places[0]], link, loop, normalize), places)
        for (_, loop), places in groups.items()
    ]
    team = Team(link, seats)
    if len(link.loops) > 1 and _may_read_across_rows(team):
        require_isolation(team, link)
    return team


def _refuse_masks(model: Any) -> None:
    if "action_masks" in inspect.signature(model.predict).parameters:
        raise ValueError(_NEEDS_MASKS)


def is_model(policy: Any) -> bool:
    """Whether it is a Stable-Baselines3 model or policy network, without importing either."""
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__)


def is_uncalibrated(policy: object) -> bool:
    """Whether it is a user's own policy or a network, and has no gains yet."""
    if isinstance(policy, list | tuple):
        return any(map(is_uncalibrated, policy))
    if isinstance(policy, Alone):
        return is_uncalibrated(policy.policy)
    if isinstance(policy, Network):
        return not policy.is_calibrated
    return not type(policy).__module__.startswith("ett_gym.")
