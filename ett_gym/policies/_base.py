"""The interface that all policies share."""

from __future__ import annotations

import abc
import copy
import functools
import inspect
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._agents import Policy as Policy
from ett_gym._files import files
from ett_gym._objectives import COST
from ett_gym._support import Array, checks, compiled
from ett_gym.decisions import LinkFilter
from ett_gym.moments import Schedule
from ett_gym.policies._new_episodes import Phased, noticed_starts, with_phase
from ett_gym.problem import Problem, System
from ett_gym.simulation import Observation, own_part, width_of

PolicyState: TypeAlias = np.ndarray | tuple[Any, ...] | Mapping[int, Any] | None
"""What a policy remembers: arrays with an entry for each episode, or other policies' states."""
Decision: TypeAlias = tuple[np.ndarray, PolicyState]


def _declared_by_its_class(policy: object) -> Mapping[str, object]:
    """What its own class declares. That says nothing of a policy whose methods were replaced."""
    declared = vars(type(policy))
    patched = any(callable(getattr(type(policy), n, None)) for n in getattr(policy, "__dict__", ()))
    return {} if patched else declared


class OwnPolicy:
    """What ett-gym's policies declare about themselves, so that nothing has to be guessed.

    Only a class that is defined with ``built_in=True`` is taken at its word that it answers each
    row by itself and keeps all its memory in ``state``. A user's subclass may do otherwise.
    """

    contends = False
    """Whether each row is a contending loop's observation, with its context."""
    needs_raw_observations = False
    """True of a shield, whose copies would not be scaled as the real loop's observation is, and of
    ``SelfTuning``, which would measure the wrong size."""
    needs_every_packet = False
    """Whether its own guarantee is lost if a shield holds one of its packets back."""
    _file_version = 1
    """The lowest version of a rule's file that can hold it."""
    _reads: tuple[str, ...] = ("state", "age")
    """What it may decide by besides the error, which tells how long it takes to forget a start."""
    _tuned_for: list[Array] | None = None

    def __init_subclass__(cls, built_in: bool = False) -> None:
        cls._is_built_in = built_in  # type: ignore[attr-defined]

    @property
    def members(self) -> Sequence[Policy]:
        """The policies inside this one, which it calls."""
        return ()

    @property
    def lacks_calibration(self) -> bool:
        """Whether ``calibrate`` is the remedy if it misses the objective."""
        return False

    def suits(self, system: System) -> bool:
        """Whether it can run on this system. A trigger cannot run on a shared link, whose
        observation it would mistake for that of one large plant."""
        return len(system.loops) == system.slots == 1

    def _fitted_starts(self) -> list[Array] | None:
        """The x_0 that it was tuned or trained for: None if it was not, and empty if unknown."""
        return self._tuned_for

    def _arguments(self) -> dict[str, Any]:
        """Those from which its class builds it again. Each is an attribute of the same name."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        """The inverse of ``_arguments``, for those that a file held."""
        bound = inspect.signature(cls).bind(**arguments)
        return cls(*bound.args, **bound.kwargs)

    def _storable(self) -> Self:
        """With any library's model inside it as one of our networks."""
        return self

    def to_bytes(self) -> bytes:
        """The contents of the file that :meth:`save` writes."""
        return rule_file(self)

    def save(self, path: files.PathLike) -> None:
        """Write a file that ``policies.load`` reads. Name it ``*.npz``. It holds no pickle."""
        other = why_misnamed(path)
        if other:
            warnings.warn(other, stacklevel=2)
        files.write_readably(path, self.to_bytes())


_OTHER_FORMATS = (
    *(".onnx", ".pt", ".pth", ".pt2", ".ckpt", ".safetensors", ".tflite", ".pb", ".h5", ".keras"),
    *(".pkl", ".pickle", ".joblib", ".npy", ".mat", ".json", ".toml", ".csv", ".c", ".h", ".py"),
)


def why_misnamed(path: files.PathLike) -> str | None:
    """If the name of a policy's file promises another format."""
    suffix = Path(path).suffix
    if suffix.lower() not in _OTHER_FORMATS:
        return None
    return (
        f"a policy is saved as a NumPy archive, which policies.load reads, and not as {suffix}. "
        f"Name it {Path(path).with_suffix('.npz').name}"
    )


RULE_FORMAT, RULE_VERSION = "ett-gym rule", 3
"""Version 2 adds the shield, and version 3 cost problems, ``SelfTuning``, a shield's
``send_prob`` and the value rule's ``guard``."""


def as_record(value: Any) -> Any:
    """One of our policies, or an argument of one, in JSON's types."""
    if isinstance(value, list | tuple):
        return [as_record(each) for each in value]
    if is_built_in(value) and not foreign_parts(value):
        arguments = {name: as_record(argument) for name, argument in value._arguments().items()}
        starts = {} if value._tuned_for is None else {"tuned_for": files.plain(value._tuned_for)}
        return {"rule": type(value).__name__, "arguments": arguments} | starts
    plain = files.plain(value)
    if not isinstance(plain, numbers.Real | str | list | dict | None):
        raise ValueError(
            f"{checks.shown(value)} is or holds code of your own, which a file could hold only as "
            "a pickle. Keep that code, and name it as file.py:name"
        )
    return plain


def _version_of(policy: OwnPolicy) -> int:
    tasks = [getattr(policy, name, None) for name in ("problem", "link")]
    is_for_a_cost = any(getattr(task, "objective", None) is COST for task in tasks)
    return 3 if is_for_a_cost else policy._file_version


def rule_file(policy: object) -> bytes:
    record = as_record(policy)
    version = max((_version_of(p) for p in all_parts(policy) if is_built_in(p)), default=1)
    return files.pack_record(RULE_FORMAT, version, {"policy": record}, {})


def is_built_in(policy: object) -> TypeGuard[OwnPolicy]:
    return bool(_declared_by_its_class(policy).get("_is_built_in"))


def foreign_parts(policy: object) -> list[object]:
    """The users' own policies in it, which may be the policy itself."""
    if not is_built_in(policy):
        return [policy]
    return [part for member in policy.members for part in foreign_parts(member)]


def all_parts(policy: object) -> list[object]:
    """The policy, or those of a list, and all that those are known to call."""
    if isinstance(policy, list | tuple):
        return [part for each in policy for part in all_parts(each)]
    return [policy, *all_parts(tuple(policy.members))] if is_built_in(policy) else [policy]


def reads(policy: object) -> tuple[str, ...]:
    """Which of the state and the age it may decide by. A user's policy may use anything."""
    return policy._reads if is_built_in(policy) else OwnPolicy._reads


def require_unshielded(policy: object, cure: str) -> None:
    """Before anything is put between a policy and its observations."""
    for part in all_parts(policy):
        if isinstance(part, OwnPolicy) and part.needs_raw_observations:
            name = "SelfTuning" if part.needs_every_packet else "a shield"
            raise ValueError(f"{name} must see the observations as they are. {cure}")


def _never_collide(schedules: Any) -> bool:
    if not isinstance(schedules, list | tuple) or not all(
        isinstance(s, Schedule) for s in schedules
    ):
        return False
    sending = [schedule for schedule in schedules if schedule.send_prob]
    phases = {schedule.phase for schedule in sending}
    return len({schedule.period for schedule in sending}) <= 1 and len(phases) == len(sending)


def schedules_of(policy: Any, system: System) -> tuple[Schedule | None, ...]:
    """For each loop, the schedule that the policy keeps whatever it observes, if it says so.

    A subclass may decide otherwise than its parent, so only a class's own word counts.
    """
    words, loops = _declared_by_its_class(policy), len(system.loops)
    declared: Any = ()
    if "schedules" in words:
        declared = policy.schedules
    elif "schedule" in words:
        declared = [policy.schedule] * loops
    if system.decisions.contends and loops > 1 and not _never_collide(declared):
        return (None,) * loops
    is_sound = isinstance(declared, list | tuple) and all(
        isinstance(each, Schedule) for each in declared
    )
    return tuple(declared) if is_sound and len(declared) == loops else (None,) * loops


def proof_for(policy: Any, problem: Problem) -> str | None:
    """Why the policy meets this problem's objective for all k, if its own class has a proof."""
    return policy.proof(problem) if _declared_by_its_class(policy).get("_has_proof") else None


def reseeded(policy: Any, seed: int) -> Any:
    """A copy that is seeded with this, or the policy itself if it is deterministic."""
    if isinstance(policy, list | tuple):
        return [reseeded(each, seed + place) for place, each in enumerate(policy)]
    return policy.with_seed(seed) if hasattr(type(policy), "with_seed") else policy


def as_rows(observation: ArrayLike, widths: Collection[int], what: str) -> np.ndarray:
    """One observation or a batch of them, as a batch. ``what`` describes one, for the error."""
    array = np.asarray(observation)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or array.shape[-1] not in widths:
        raise ValueError(
            f"this policy needs observations of length {what}; got shape {array.shape} of "
            f"{array.dtype}. A policy runs only on problems of the dimension that it was built for."
        )
    flat = array.ravel("K")
    if not math.isfinite(np.vdot(flat, flat)) and not np.isfinite(flat).all():
        raise ValueError(
            "an observation must be finite, and this one has NaN or infinity. No rule can tell "
            "what to do then: if the sensor has failed, transmit or stop the loop"
        )
    return array.reshape(-1, array.shape[-1])


@functools.cache
def _loop_widths(dimension: int | None) -> tuple[Collection[int], str]:
    if dimension is None:
        return range(width_of(1), sys.maxsize, 2), f"2n + {width_of(0)}"
    return [width_of(dimension)], f"{width_of(dimension)} (n = {dimension})"


def as_batch(observation: ArrayLike, dimension: int | None) -> np.ndarray:
    """For one loop, with this number of states or with any."""
    return as_rows(observation, *_loop_widths(dimension))


def link_rows(observation: ArrayLike, link: System) -> np.ndarray:
    """For a link: a row for each episode, or where loops contend, for each loop."""
    if link.decisions.contends:
        widths = sorted({width_of(loop.dimension, True) for loop in link.distinct_loops})
        return as_rows(observation, widths, f"{' or '.join(map(str, widths))}, one loop's")
    width = sum(width_of(p.dimension) * len(at) for p, at in link.distinct_loops.items())
    return as_rows(observation, [width], f"{width}, its loops' end to end")


def acts_alike(one: System, other: System) -> bool:
    """Whether the two have the same observations and actions."""
    dimensions = [[loop.dimension for loop in system.loops] for system in (one, other)]
    return dimensions[0] == dimensions[1] and one.decisions == other.decisions


def as_actions(sends: np.ndarray, observation: ArrayLike) -> np.ndarray:
    return sends.astype(np.int64).reshape(np.shape(observation)[:-1])


def one_if_equal(values: np.ndarray) -> np.ndarray:
    """The first alone if all are the same. A batch usually runs in step, and then what depends
    only on the time is worked out once and broadcast."""
    return values[:1] if (values == values[:1]).all() else values


def restarts(episode_start: Any, count: int) -> np.ndarray:
    """``episode_start`` as one flag for each observation."""
    flags = np.asarray(False if episode_start is None else episode_start, np.bool_).ravel()
    if len(flags) not in (1, count):
        raise ValueError(f"episode_start must hold {count} flags; got {len(flags)}")
    if len(flags) == count:
        return flags
    return np.full(count, flags[0])  # Far quicker than repeat.


def present_belief(
    link: LinkFilter, previous: Array | None, seen: Observation, fresh: np.ndarray
) -> Array:
    """The belief about the link, from the last one and the acknowledgement that ``seen`` shows."""
    start = link.start(len(fresh))
    if len(start) == 1:
        return start
    if previous is None:
        previous, fresh = start, np.ones_like(fresh)
    elif np.shape(previous) != start.shape:
        raise ValueError(
            f"state must be that of {len(fresh)} episodes; got {np.shape(previous)[-1]}"
        )
    if fresh.any():
        previous = np.where(fresh, start, previous)
    return link.after(previous, seen.dropped > 0.5, (seen.inverse_age > 0.75) & ~fresh)


def advanced_clock(state: Any, episode_start: Any, count: int) -> np.ndarray:
    """This step's k for each episode, from the clock that travels in ``state``."""
    previous = np.zeros(count, np.int64) if state is None else np.asarray(state[0])
    if previous.shape != (count,):
        raise ValueError(f"state must hold {count} clocks; got shape {previous.shape}")
    return 1 + (previous if episode_start is None else np.where(episode_start, 0, previous))


_FEW_SLOTS = 4
"""Up to so many, keeping the best few is quicker than sorting all."""


@compiled
def _serve_one(scores: Array, wanted: np.ndarray, actions: np.ndarray) -> None:
    for j in range(len(scores)):
        best, highest = 0, scores[j, 0]
        for i in range(1, scores.shape[1]):
            is_higher = scores[j, i] > highest
            best = i if is_higher else best
            highest = scores[j, i] if is_higher else highest
        actions[j, 0] = (best + 1) * wanted[j, best]


@compiled
def _serve_several(scores: Array, wanted: np.ndarray, actions: np.ndarray) -> None:
    """Of equal scores the earlier loop's goes first, and NaN goes last."""
    slots = min(actions.shape[1], scores.shape[1])
    for j in range(len(scores)):
        # An insertion sort, which keeps only the best few.
        for loop in range(scores.shape[1]):
            score, place = scores[j, loop], min(loop, slots)
            while place > 0:
                ahead = scores[j, actions[j, place - 1]]
                if not (score > ahead or (np.isnan(ahead) and not np.isnan(score))):
                    break
                if place < slots:
                    actions[j, place] = actions[j, place - 1]
                place -= 1
            if place < slots:
                actions[j, place] = loop
        for slot in range(slots):
            actions[j, slot] = (actions[j, slot] + 1) * wanted[j, actions[j, slot]]


def serve(scores: Array, wanted: np.ndarray, slots: int) -> np.ndarray:
    """The actions that give the slots to the highest scores, among the loops that want one.

    ``wanted`` must hold for a loop whenever it holds for one with a lower score.
    """
    actions = np.zeros((len(scores), slots), np.int64)
    if slots == 1:
        _serve_one(scores, wanted, actions)
        return actions[:, 0]
    if slots <= _FEW_SLOTS:
        _serve_several(scores, wanted, actions)
        return actions
    best = np.argsort(-scores, axis=1, kind="stable")[:, :slots]
    actions[:, : best.shape[1]] = (best + 1) * np.take_along_axis(wanted, best, 1)
    return actions


_ONCE_PRIVATE = {"decide": ("observation", "state", "episode_start"), "sends": ("batch",)}
"""Up to 0.4.0 these methods, with these arguments, began with an underscore."""


def _is_written_for_0_4(cls: type, name: str, arguments: Sequence[str]) -> bool:
    """Whether its private method of this name is the old hook, and no helper of the user's."""
    users = [kind for kind in cls.__mro__ if not kind.__module__.startswith("ett_gym.")]
    has_a_new_hook = any(
        hook in vars(kind) and vars(kind)[hook] is not vars(kind).get(f"_{hook}")
        for kind in users
        for hook in _ONCE_PRIVATE
    )
    if has_a_new_hook or f"_{name}" not in vars(cls) or not hasattr(cls, name):
        return False
    try:
        inspect.signature(getattr(cls, f"_{name}")).bind("self", *arguments)
    except (TypeError, ValueError):
        return False
    return True


class Rule(OwnPolicy, abc.ABC):
    """The base of a trigger with memory. Write :meth:`decide`.

    Many episodes run side by side, so the memory travels in ``state`` and not in attributes. A
    subclass is judged by simulation, even if its parent has an exact verdict or a proof. If it
    is stochastic, give it a ``with_seed(seed)`` that returns a seeded copy, which ``evaluate``
    uses.

    Examples
    --------
    >>> class EveryOther(Rule):
    ...     def decide(self, observation, state, episode_start):
    ...         k = np.where(episode_start, 1, 1 if state is None else state + 1)
    ...         return k % 2 == 0, k
    >>> EveryOther().predict(np.ones(6))
    (array(0), array([1]))
    """

    def __init_subclass__(cls, built_in: bool = False) -> None:
        super().__init_subclass__(built_in)
        for name, arguments in _ONCE_PRIVATE.items():
            if name in vars(cls) and cls.__module__.startswith("ett_gym."):
                if not getattr(vars(cls)[name], "__isabstractmethod__", False):
                    setattr(cls, f"_{name}", vars(cls)[name])  # For super()._sends(batch).
            elif _is_written_for_0_4(cls, name, arguments):
                setattr(cls, name, vars(cls)[f"_{name}"])

    @abc.abstractmethod
    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        """The actions for a batch, as booleans or whole numbers, and the new ``state``.

        ``observation`` has a row for each episode, which ``envs.split_observation`` names.
        ``state`` is None at first, and then what the last call returned: arrays with an entry for
        each episode. ``episode_start`` has a flag for each, which is true where it begins.
        """

    def predict(
        self,
        observation: ArrayLike,
        state: PolicyState = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> Decision:
        """Decide, as a Stable-Baselines3 model does.

        Parameters
        ----------
        observation : array_like
            One observation, or a batch of them.
        state : optional
            What the last call returned. A policy with a clock or a belief keeps it there.
        episode_start : array_like of bool, optional
            Where an episode begins, so that its part of ``state`` starts afresh.
        deterministic : bool
            It has no effect: a stochastic policy stays stochastic.

        Returns
        -------
        actions : ndarray
        state
            To pass to the next call.
        """
        array = np.asarray(observation)
        if array.ndim not in (1, 2):
            raise ValueError(
                f"this policy needs observations, one or a row for each; got shape {array.shape}"
            )
        batch = array if array.ndim == 2 else array[None]
        starts = restarts(state is None or episode_start, len(batch))
        rows = own_part(batch) if self.contends else batch
        was_watched = isinstance(state, Phased)
        if was_watched and is_built_in(self):
            actions, state = self.decide(batch, state, starts | noticed_starts(rows, state))
        else:
            actions, state = self.decide(batch, state, starts)
        if isinstance(state, tuple):
            # A caller who has said that no episode begins, as every simulation does, is believed.
            is_in_doubt = episode_start is None or was_watched or np.count_nonzero(starts)
            if is_in_doubt and is_built_in(self):
                state = with_phase(state, rows, episode_start)
        actions = np.asarray(actions)
        if actions.dtype == np.bool_:
            actions = actions.astype(np.int64)
        return (actions if array.ndim == 2 else actions[0, ...]), state


class ModelBased(OwnPolicy):
    """A policy that was worked out for one problem, which therefore cannot be replaced."""

    _problem: Problem

    @property
    def problem(self) -> Problem:
        """The problem that the policy was built for."""
        return self._problem

    def _fitted_starts(self) -> list[Array] | None:
        return self._tuned_for or [self._problem.initial_state]


class Stateless(Rule):
    """The base of a trigger that needs only the present observation. Write :meth:`sends`.

    Examples
    --------
    >>> from ett_gym.envs import split_observation
    >>> class Outward(Stateless):
    ...     def sends(self, batch):
    ...         seen = split_observation(batch)
    ...         return (seen.state * seen.error).sum(axis=1) > 0.5
    >>> Outward().predict([1.0, 0.8, 1.0, 1.0, 0.5, 0.0])
    (array(1), None)
    """

    _dimension: int | None = None

    @abc.abstractmethod
    def sends(self, batch: np.ndarray) -> np.ndarray:
        """Whether to transmit, for each row. ``envs.split_observation`` names its parts."""

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        return self.sends(as_batch(observation, self._dimension)), state


class Seeded:
    """A policy with a generator of its own. ``evaluate`` seeds a copy of it."""

    def _seed_with(self, seed: int | None) -> None:
        self.seed = None if seed is None else checks.integer("seed", seed, 0)
        self._rng = np.random.default_rng(self.seed)

    def with_seed(self, seed: int) -> Self:
        """A copy with a random generator of its own, which has this seed."""
        twin = copy.copy(self)
        twin._seed_with(seed)
        return twin


def squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
