"""Other people's policies: plain functions, and models that may expect other inputs than ours."""

import contextlib
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._agents import models
from ett_gym._support import checks
from ett_gym.policies._adapters.foreign import (
    HOW_TO_WRAP,
    Foreign,
    FromBox,
    Normalised,
    has_a_box_action,
    require_independent_rows,
)
from ett_gym.policies._adapters.function import Function, is_unchecked
from ett_gym.policies._adapters.isolation import require_isolation
from ett_gym.policies._adapters.stacked import Stacked, frames_of
from ett_gym.policies._base import OwnPolicy, Policy, foreign_parts, is_built_in, require_unshielded
from ett_gym.policies._simple import Never
from ett_gym.policies._team import Alone, Seat, Team
from ett_gym.problem import Problem, System
from ett_gym.simulation import (
    dimensions_in,
    from_box,
    looks_raw,
    loop_columns,
    observation_limits,
    own_part,
    width_of,
)

PolicyLike: TypeAlias = Policy | Callable[[np.ndarray], ArrayLike] | Alone | Sequence["PolicyLike"]

_NEEDS_MASKS = (
    "this model takes action masks, and without those of its training it would act as another "
    "policy. Score a function that supplies them, as in: lambda seen: model.predict(seen, "
    "action_masks=masks_of(seen), deterministic=True)[0]"
)


def _takes(model: Any, limits: tuple[np.ndarray, np.ndarray]) -> bool:
    space = model.observation_space
    return hasattr(space, "low") and np.array_equal((space.low, space.high), limits)


def _model_loops(model: Any) -> list[int]:
    """The number of states of each loop whose observations a Stable-Baselines3 model takes.

    The length alone does not tell: two stacked frames of one state are as long as one of four.
    """
    space = model.observation_space
    low = space.low if hasattr(space, "low") and space.low.ndim == 1 else []
    dimensions = dimensions_in(np.asarray(low))
    choices = np.max(getattr(model.action_space, "nvec", getattr(model.action_space, "n", 0)))
    is_ours = dimensions and _takes(model, observation_limits(*dimensions))
    if not is_ours or (len(dimensions) > 1 and choices != len(dimensions) + 1):
        raise ValueError(
            "the model must take the observations of an ett-gym environment as they are, or "
            f"to be scored, through VecFrameStack; got the space {space}. If another wrapper "
            "stacked, rescaled or changed them, give evaluate a "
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


def observation_statistics(model: Any, normalize: models.Statistics = None) -> Any:
    """The ``VecNormalize`` that scales the model's inputs, or None if it takes them raw."""
    models.refuse_changed_actions(model, normalize)
    low = np.ravel(getattr(getattr(model, "observation_space", None), "low", ()))
    contends = [len(low)] == [width_of(n, contends=True) for n in dimensions_in(low)]
    return models.observation_statistics(
        model, normalize, lambda seen: looks_raw(own_part(seen) if contends else seen)
    )


def _with_statistics(policy: Policy, normalize: models.Statistics) -> Policy:
    wrapper = observation_statistics(policy, normalize)
    if not (
        is_built_in(policy) or is_stock_model(policy) or isinstance(policy, Function | Foreign)
    ):
        policy = Foreign(policy)
    if wrapper is None:
        return policy
    require_unshielded(policy, "Give the statistics to shield(policy, problem, normalize=...)")
    return Normalised(policy, wrapper)


def _as_function(policy: Any) -> Any:
    """The function to call, or None if it has Stable-Baselines3's ``predict``.

    A ``predict`` of observations alone, as in d3rlpy and scikit-learn, counts as a function.
    """
    if not hasattr(policy, "predict"):
        if not callable(policy):
            raise ValueError(
                "policy must have a predict method or be a function of observations; "
                f"got {checks.shown(policy)}. {HOW_TO_WRAP}"
            )
        return policy
    if isinstance(policy, OwnPolicy):
        return None
    try:
        signature = inspect.signature(policy.predict)
    except (TypeError, ValueError):  # Compiled code may not show its parameters.
        return None
    with contextlib.suppress(TypeError):
        signature.bind("observation", state=None, episode_start=None, deterministic=True)
        return None
    if signature.parameters.keys() & {"state", "episode_start", "deterministic"}:
        raise ValueError(
            "predict must take (observation, state=None, episode_start=None, deterministic=True), "
            f"or the observation alone; got predict{signature}. {HOW_TO_WRAP}"
        )
    return policy.predict


def check_rows(actor: Policy, system: System) -> None:
    """Refuse a user's policy that mixes the episodes of a batch."""
    if any(is_unchecked(part) and not is_stock_model(part) for part in foreign_parts(actor)):
        require_independent_rows(actor, system)


def as_policy(policy: Any, system: System, normalize: models.Statistics = None) -> Policy:
    """Anything that ``evaluate`` takes, as a policy of this system's raw observations."""
    if isinstance(policy, str | os.PathLike):
        raise ValueError(
            f"this needs the policy itself; got the name {os.fspath(policy)!r}. "
            "evaluation.make_policy(name, problem) gives the policy that a name stands for"
        )
    if isinstance(policy, type):
        raise ValueError(f"policy must be an instance, such as {policy.__name__}(); got the class")
    if (
        isinstance(policy, Function | Team | Normalised | Stacked | Foreign | FromBox)
        and normalize is None
    ):
        return policy  # It has been through here before.
    if has_a_box_action(policy) and system.is_link:
        raise ValueError(
            "a model with a continuous action decides for one loop, and not for a link"
        )
    if system.decisions.contends:
        return _team(policy, system, normalize)
    actor = _as_it_acts(policy, system, normalize)
    return FromBox(actor) if has_a_box_action(policy) else actor


def _sign_of(function: Callable[[np.ndarray], ArrayLike]) -> Callable[[np.ndarray], np.ndarray]:
    """Rounding makes a batch's numbers differ from its rows', so only their signs are compared."""

    def sends(observation: np.ndarray) -> np.ndarray:
        actions = np.asarray(function(observation))
        return from_box(actions.ravel(), actions.size).reshape(actions.shape)

    return sends


def _as_it_acts(policy: Any, system: System, normalize: models.Statistics) -> Policy:
    dimensions, slots = [loop.dimension for loop in system.loops], system.slots
    if (function := _as_function(policy)) is not None:
        policy = Function(_sign_of(function) if has_a_box_action(policy) else function, system)
    elif _is_model(policy):
        _refuse_masks(policy)
        frames = frames_of(policy, observation_limits(*dimensions))
        if frames > 1 and _model_slots(policy) == slots:
            return Stacked(policy, frames, normalize)
        if not frames or _model_slots(policy) != slots:
            raise ValueError(
                f"the model was built for {_described(_model_loops(policy), _model_slots(policy))}"
                f"; the problem has {_described(dimensions, slots).removeprefix('dimension ')}"
            )
    elif type(policy) is Never and slots > 1:
        policy = Function(lambda seen: np.zeros((*seen.shape[:-1], slots), np.int64), system)
    elif is_built_in(policy) and not policy.suits(system):
        raise ValueError(
            f"{policy!r} was not built for {len(dimensions)} loop(s) of these dimensions on "
            f"{slots} "
            "slot(s). A shared link needs a scheduler that was built for it, such as Priority."
        )
    return _with_statistics(policy, normalize)


def _is_for_one_loop(policy: Any, loop: Problem) -> bool:
    """Whether it takes a loop's observation without the context of a contended link."""
    if isinstance(policy, OwnPolicy):
        return not policy.contends
    if _is_model(policy):
        return not _takes(policy, observation_limits(loop.dimension, contends=True))
    # What is no policy at all goes the single loop's way, to be refused there.
    return isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy))


def _seat(policy: Any, link: System, places: list[int], normalize: models.Statistics) -> Seat:
    loop = link.loops[places[0]]
    if isinstance(policy, Alone):
        return Seat(as_policy(policy.policy, loop, normalize), False, places)
    if _is_for_one_loop(policy, loop):
        return Seat(as_policy(policy, loop, normalize), False, places)
    if (function := _as_function(policy)) is not None:
        first, end = loop_columns(link)[link.distinct_loops[loop][0] :][:2]
        policy = Function(function, link, lambda seen: seen[:, first:end])
    elif _is_model(policy):
        _refuse_masks(policy)
        if (choices := getattr(policy.action_space, "n", None)) != link.decisions.choices:
            raise ValueError(
                f"the model has {choices} actions, and this link {link.decisions.choices}: "
                "silence, and one for each priority"
            )
    elif isinstance(policy, OwnPolicy) and not policy.suits(link):
        raise ValueError(
            f"{policy!r} was not built for {len(link.loops)} contending loops of these "
            f"dimensions with {link.decisions.choices - 1} priorities"
        )
    return Seat(_with_statistics(policy, normalize), True, places)


def _team(policy: Any, link: System, normalize: models.Statistics) -> Team:
    each = policy if isinstance(policy, list | tuple) else [policy] * len(link.loops)
    if len(each) != len(link.loops):
        raise ValueError(
            f"a list needs a policy for each of {len(link.loops)} loops; got {len(each)}"
        )
    # Equal loops that one object plays are rows of one batch, as its memory expects.
    groups: dict[tuple[int, Problem], list[int]] = {}
    for place, (player, loop) in enumerate(zip(each, link.loops, strict=True)):
        groups.setdefault((id(player), loop), []).append(place)
    team = Team(link, [_seat(each[at[0]], link, at, normalize) for at in groups.values()])
    if len(link.loops) > 1 and not all(map(is_stock_model, foreign_parts(team))):
        require_isolation(team, link)
    return team


def _refuse_masks(model: Any) -> None:
    if "action_masks" in inspect.signature(model.predict).parameters:
        raise ValueError(_NEEDS_MASKS)


def _is_model(policy: object) -> bool:
    """Whether it is a Stable-Baselines3 model or policy network, without importing either."""
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__)


def is_stock_model(policy: Any) -> bool:
    """Whether it is one whose ``predict`` is the library's own."""
    libraries = "stable_baselines3.", "sb3_contrib."
    return _is_model(policy) and getattr(policy.predict, "__module__", "").startswith(libraries)


def lacks_calibration(policy: object) -> bool:
    """Whether it is a user's own policy or a network, and has no gains yet."""
    if isinstance(policy, list | tuple):
        return any(map(lacks_calibration, policy))
    if isinstance(policy, Alone):
        return lacks_calibration(policy.policy)
    return policy.lacks_calibration if is_built_in(policy) else True
