"""Other people's policies: plain functions, and models that may expect other inputs than ours."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._agents import models
from ett_gym.policies._adapters.foreign import (
    Foreign,
    FromBox,
    Normalised,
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
from ett_gym.policies._adapters.profile import Profile, has_a_box_action, is_stock_model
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


def _is_adapted(policy: object, normalize: models.Statistics) -> bool:
    """Whether it has been through :func:`as_policy` before, and gets no new statistics."""
    adapters = Function | Team | Normalised | Stacked | Foreign | FromBox
    return isinstance(policy, adapters) and normalize is None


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
    if _is_adapted(policy, normalize):
        return policy
    if has_a_box_action(policy) and system.is_link:
        raise ValueError(
            "a model with a continuous action decides for one loop, and not for a link"
        )
    if system.decisions.contends:
        return _team(policy, system, normalize)
    return _adapted(Profile.of(policy), system, normalize)


def _adapted(profile: Profile, system: System, normalize: models.Statistics) -> Policy:
    actor = _as_it_acts(profile, system, normalize)
    return FromBox(actor) if profile.has_a_box_action else actor


def _sign_of(function: Callable[[np.ndarray], ArrayLike]) -> Callable[[np.ndarray], np.ndarray]:
    """Rounding makes a batch's numbers differ from its rows', so only their signs are compared."""

    def sends(observation: np.ndarray) -> np.ndarray:
        actions = np.asarray(function(observation))
        return from_box(actions.ravel(), actions.size).reshape(actions.shape)

    return sends


def _as_it_acts(profile: Profile, system: System, normalize: models.Statistics) -> Policy:
    policy, function = profile.given, profile.function
    dimensions, slots = [loop.dimension for loop in system.loops], system.slots
    if function is not None:
        policy = Function(_sign_of(function) if profile.has_a_box_action else function, system)
    elif profile.is_model:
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
            f"{slots} slot(s). A shared link needs a scheduler that was built for it, such as "
            "Priority."
        )
    return _with_statistics(policy, normalize)


def _is_for_one_loop(profile: Profile, loop: Problem) -> bool:
    """Whether it takes a loop's observation without the context of a contended link."""
    if isinstance(profile.given, OwnPolicy):
        return not profile.given.contends
    with_context = observation_limits(loop.dimension, contends=True)
    return profile.is_model and not takes(profile.given, with_context)


def _seat(policy: Any, link: System, places: list[int], normalize: models.Statistics) -> Seat:
    loop = link.loops[places[0]]
    if isinstance(policy, Alone):
        return Seat(as_policy(policy.policy, loop, normalize), False, places)
    profile = Profile.of(policy)
    if _is_for_one_loop(profile, loop):
        actor = policy if _is_adapted(policy, normalize) else _adapted(profile, loop, normalize)
        return Seat(actor, False, places)
    function = profile.function
    if function is not None:
        first, end = loop_columns(link)[link.distinct_loops[loop][0] :][:2]
        policy = Function(function, link, lambda seen: seen[:, first:end])
    elif profile.is_model:
        choices = getattr(policy.action_space, "n", None)
        if choices != link.decisions.choices:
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


def lacks_calibration(policy: object) -> bool:
    """Whether it is a user's own policy or a network, and has no gains yet."""
    if isinstance(policy, list | tuple):
        return any(map(lacks_calibration, policy))
    if isinstance(policy, Alone):
        return lacks_calibration(policy.policy)
    return policy.lacks_calibration if is_built_in(policy) else True
