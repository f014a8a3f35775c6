"""Other people's policies: plain functions, and models that may expect other inputs than ours."""

import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._agents import models
from ett_gym.policies._adapters.foreign import (
    Foreign,
    FromBox,
    Normalised,
    has_a_box_action,
    require_independent_rows,
)
from ett_gym.policies._adapters.function import Function, is_unchecked
from ett_gym.policies._adapters.isolation import require_isolation
from ett_gym.policies._adapters.model_spaces import (
    described,
    model_loops,
    model_slots,
    observation_statistics,
    takes,
)
from ett_gym.policies._adapters.profile import as_function, is_model, is_stock_model
from ett_gym.policies._adapters.stacked import Stacked, frames_of
from ett_gym.policies._base import OwnPolicy, Policy, foreign_parts, is_built_in, require_unshielded
from ett_gym.policies._simple import Never
from ett_gym.policies._team import Alone, Seat, Team
from ett_gym.problem import Problem, System
from ett_gym.simulation import (
    from_box,
    loop_columns,
    observation_limits,
)

PolicyLike: TypeAlias = Policy | Callable[[np.ndarray], ArrayLike] | Alone | Sequence["PolicyLike"]

_NEEDS_MASKS = (
    "this model takes action masks, and without those of its training it would act as another "
    "policy. Score a function that supplies them, as in: lambda seen: model.predict(seen, "
    "action_masks=masks_of(seen), deterministic=True)[0]"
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
    if (function := as_function(policy)) is not None:
        policy = Function(_sign_of(function) if has_a_box_action(policy) else function, system)
    elif is_model(policy):
        _refuse_masks(policy)
        frames = frames_of(policy, observation_limits(*dimensions))
        if frames > 1 and model_slots(policy) == slots:
            return Stacked(policy, frames, normalize)
        if not frames or model_slots(policy) != slots:
            raise ValueError(
                f"the model was built for {described(model_loops(policy), model_slots(policy))}"
                f"; the problem has {described(dimensions, slots).removeprefix('dimension ')}"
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
    if is_model(policy):
        return not takes(policy, observation_limits(loop.dimension, contends=True))
    # What is no policy at all goes the single loop's way, to be refused there.
    return isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy))


def _seat(policy: Any, link: System, places: list[int], normalize: models.Statistics) -> Seat:
    loop = link.loops[places[0]]
    if isinstance(policy, Alone):
        return Seat(as_policy(policy.policy, loop, normalize), False, places)
    if _is_for_one_loop(policy, loop):
        return Seat(as_policy(policy, loop, normalize), False, places)
    if (function := as_function(policy)) is not None:
        first, end = loop_columns(link)[link.distinct_loops[loop][0] :][:2]
        policy = Function(function, link, lambda seen: seen[:, first:end])
    elif is_model(policy):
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


def lacks_calibration(policy: object) -> bool:
    """Whether it is a user's own policy or a network, and has no gains yet."""
    if isinstance(policy, list | tuple):
        return any(map(lacks_calibration, policy))
    if isinstance(policy, Alone):
        return lacks_calibration(policy.policy)
    return policy.lacks_calibration if is_built_in(policy) else True
