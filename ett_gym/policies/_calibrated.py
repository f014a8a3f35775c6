"""Any policy behind fitted gains, and the file that holds those."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._agents import models
from ett_gym._files import files
from ett_gym._objectives import COST
from ett_gym._support import checks
from ett_gym.policies._adapters.adapt import PolicyLike, as_policy
from ett_gym.policies._adapters.behind_gains import sees_behind_gains
from ett_gym.policies._adapters.convert import as_network
from ett_gym.policies._base import (
    RULE_FORMAT,
    Decision,
    OwnPolicy,
    Policy,
    PolicyState,
    acts_alike,
    as_record,
    foreign_parts,
    is_built_in,
    link_rows,
    require_unshielded,
    reseeded,
    restarts,
)
from ett_gym.policies._gains import Gains, guard_of, guard_sends
from ett_gym.policies._network import Network
from ett_gym.policies._new_episodes import noticed_starts, with_phase
from ett_gym.policies._team import Team, places_of
from ett_gym.problem import System, Task, any_loops_in, system_of
from ett_gym.simulation import checked_actions, columns_by_loop, own_part

FORMAT, _VERSION = "ett-gym calibration", 3
"""In version 2 the problem may be a set. In version 3 it may have a cost, or ``guard`` be false."""
MOST_GUARD_SHARE = 0.1
"""A policy whose guard alone causes more of the sends than this is a threshold in disguise."""
IGNORES_GAINS = (
    "the policy decides the same at any gain (observation scale), as a rule in e/x or in the age "
    "does, so calibration cannot move it to the envelope. Give it a setting, and search that with "
    "evaluation.tune"
)


_P = TypeVar("_P")


class Calibration(NamedTuple):
    """What a file of gains holds."""

    problem: Task
    gains: np.ndarray | list[np.ndarray]
    guard_share: float | None
    policy: object
    """The record of the policy inside, if that is one of ours."""
    guard: bool

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        header, arrays = files.unpack_record(content, FORMAT, _VERSION)
        checks.require_keys(header, ("problem", "guard_share"), "the header")
        if not isinstance(header["problem"], dict):
            raise ValueError(f"problem must be a table; got {checks.shown(header['problem'])}")
        task, share = presets.resolve(header["problem"]), header["guard_share"]
        loops = {f"gains_{i}": loop for i, loop in enumerate(system_of(task).distinct_loops)}
        checks.require_keys(arrays, loops, "the calibration")
        gains = [Gains.of(loop, arrays[name]).values for name, loop in loops.items()]
        share = None if share is None else checks.probability("guard_share", share)
        guard = checks.flag("guard", header.get("guard", True))
        return cls(task, gains if len(gains) > 1 else gains[0], share, header.get("policy"), guard)


class Calibrated(OwnPolicy, built_in=True):
    """A policy that is shown (x, e) times an observation scale for each phase of the episode.

    ``ett_gym.calibrate`` fits the scales and returns one of these. They are called ``gains`` here,
    and have nothing to do with the controller's gain. A scale above 1 makes the state look worse
    than it is, and so the policy more eager to send. On a single loop a safety fallback, the
    ``guard``, also sends wherever the scaled error has ‖e‖/√env ≥ 4. On a cost problem there is
    one scale, and the fallback sends at four times the problem's ``typical.error``. A stable plant
    under a predictor needs none there.

    The scales would mislead a policy that estimates something from its past observations. Such a
    policy's class may define ``behind_gains(observation, scaled, state, episode_start)``, which is
    then called in place of ``predict``: it estimates from the first batch, decides on the second,
    and returns the actions and the next state. Where it cannot be called, as on a contended link,
    the policy is refused.

    Parameters
    ----------
    policy : object with ``predict``, or function
        The policy itself, and not its name. If it is calibrated already, these scales replace its
        own.
    problem : Problem, SharedLink, ContendedLink, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    gains : array_like
        The observation scales for k = 1, 2, …, at most until the envelope reaches its bound. The
        last holds for all later steps. For a link of different loops, give a list of those for each
        distinct loop. For a set, k counts the steps of its ``clock``.
    normalize : VecNormalize or False, optional
        The observation statistics of a model that was trained behind ``VecNormalize`` and is no
        longer attached to it. False says that its observations were raw.
    guard : bool
        False leaves the safety fallback out.

    Attributes
    ----------
    guard_share : float or None
        The share of the sends that only the safety fallback caused, as ``calibrate`` measured it.
    ignores_gains : bool
        Whether ``calibrate`` found that the policy decides the same whatever the scales.

    Examples
    --------
    >>> from ett_gym import evaluate, policies
    >>> eager = Calibrated(policies.Threshold(2.0), "scalar", 2.5)
    >>> evaluate(eager, "scalar", 2000).verdict
    'met'
    """

    _has_guard = True
    _sees_behind_gains = ignores_gains = False  # Pickles of 0.4.0 lack these.

    def __init__(
        self,
        policy: PolicyLike,
        problem: presets.ProblemLike,
        gains: ArrayLike | Sequence[ArrayLike],
        *,
        normalize: models.Statistics = None,
        guard: bool = True,
    ) -> None:
        self._has_guard = checks.flag("guard", guard)
        require_unshielded(policy, "Calibrate the policy inside, and then shield the result")
        if isinstance(policy, Calibrated):
            normalize = policy.normalize if normalize is None else normalize
            policy = policy.policy
        elif isinstance(policy, Network) and not policy.lacks_calibration:
            policy = policy.uncalibrated()
        self._policy, self._normalize, self._task = policy, normalize, presets.resolve(problem)
        self._system = system_of(self._task)
        self._tuned_for = [loop.initial_state for loop in any_loops_in(self._task)]
        self._actor: Any = as_policy(policy, self._system, normalize)
        self._sees_behind_gains = sees_behind_gains(self._actor)
        self._columns = columns_by_loop(self._system)
        self.contends = self._system.decisions.contends
        self.guard_share: float | None = None
        self.ignores_gains = False
        self._gains = self._checked(gains)

    def _checked(self, gains: Any) -> list[Gains]:
        loops = self._system.distinct_loops
        if len(loops) == 1:
            gains = [gains]
        elif not isinstance(gains, list | tuple) or len(gains) != len(loops):
            raise ValueError(
                f"gains must be a list with an entry for each of the {len(loops)} distinct loops"
            )
        return [Gains.of(loop, values) for loop, values in zip(loops, gains, strict=True)]

    @property
    def policy(self) -> PolicyLike:
        """The policy inside."""
        return self._policy

    @property
    def normalize(self) -> models.Statistics:
        """The statistics that were given for the policy, if any."""
        return self._normalize

    @property
    def problem(self) -> Task:
        """The problem that the observation scales were fitted to."""
        return self._task

    @property
    def gains(self) -> np.ndarray | list[np.ndarray]:
        """The observation scales for k = 1, 2, …. On a link of different loops, a list with those
        of each."""
        each = [gains.values for gains in self._gains]
        return each if len(each) > 1 else each[0]

    @property
    def guard(self) -> float | None:
        """The safety fallback's threshold on the scaled ‖e‖/√env, or None if it has none."""
        if not (self._has_guard and self._system.has_guard):
            return None
        return guard_of(self._system.loops[0], self._gains[0])

    @property
    def leans_on_guard(self) -> bool:
        """Whether the safety fallback alone caused over 10% of the sends, so that the score is
        partly a threshold's and does not count as the policy's."""
        return (self.guard_share or 0.0) > MOST_GUARD_SHARE

    @property
    def _gain_range(self) -> str:
        values = np.concatenate([gains.values for gains in self._gains])
        return f"{values.min():.3g} to {values.max():.3g}"

    @property
    def summary(self) -> str:
        """What the calibration does, in a sentence or two."""
        text = f"The observation scales (gains) range from {self._gain_range}."
        if self.ignores_gains:
            text = f"{text} {IGNORES_GAINS[0].upper()}{IGNORES_GAINS[1:]}."
        if self.guard_share is not None:
            text += (
                f" The safety fallback (guard) alone causes {self.guard_share:.1%} of the sends."
            )
        if self.leans_on_guard:
            text += " So this is in part a threshold, and its score is not the policy's own."
        if self.guard is not None:
            return text
        return f"{text} {'It' if self._system.has_guard else 'A link'} has no safety fallback."

    @property
    def members(self) -> tuple[Policy]:
        """The policy that it calls."""
        return (self._actor,)

    def with_gains(self, gains: ArrayLike | Sequence[ArrayLike]) -> Self:
        """The same policy with other observation scales."""
        twin = copy.copy(self)
        twin._gains, twin.guard_share = self._checked(gains), None
        return twin

    def with_seed(self, seed: int) -> Self:
        """A copy whose policy is seeded with this, if it is a built-in stochastic one."""
        twin = copy.copy(self)
        twin._actor = reseeded(self._actor, seed)
        return twin

    def suits(self, system: System) -> bool:
        """Whether this system has the actions and the numbers of states that it was built for."""
        return acts_alike(self._system, system)

    def _scaled(self, observation: ArrayLike) -> np.ndarray:
        """A batch of what the policy is shown."""
        # A network of ours reads a column at a time. Other policies may count on NumPy's order.
        by_column = not self._system.is_link and isinstance(self._actor, Network)
        rows = link_rows(observation, self._system).astype(np.float32, "F" if by_column else "C")
        if self.contends:
            if len(self._gains) == 1:
                self._gains[0].scale(own_part(rows))
                return rows
            row_places = places_of(rows, self._system)
            for gains, numbers in zip(
                self._gains, self._system.distinct_loops.values(), strict=True
            ):
                chosen = np.isin(row_places, numbers)
                if chosen.any():
                    part = rows[chosen]
                    gains.scale(own_part(part))
                    rows[chosen] = part
            return rows
        each = zip(self._gains, self._columns, self._system.distinct_loops.values(), strict=True)
        for gains, columns, places in each:
            part = rows[:, columns].reshape(len(rows) * len(places), -1)
            gains.scale(part)
            if len(self._gains) > 1:
                rows[:, columns] = part.reshape(len(rows), -1)
        return rows

    def with_and_without_guard(
        self,
        observation: ArrayLike,
        state: PolicyState,
        episode_start: ArrayLike | None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, np.ndarray, PolicyState]:
        """For a batch: the actions, the actions without the safety fallback, and the new state."""
        scaled = self._scaled(observation)
        starts = restarts(state is None if episode_start is None else episode_start, len(scaled))
        rows = own_part(scaled) if self.contends else scaled
        is_ours = episode_start is None and not foreign_parts(self._actor)
        if is_ours:  # The policy inside is told, and so does not look for itself.
            starts = starts | noticed_starts(rows, state)
        # The guard looks first, as a user's policy may change the array that it is given.
        forced = None if self.guard is None else guard_sends(scaled, self.guard)
        if self._sees_behind_gains:
            as_it_was = np.asarray(observation, np.float32).reshape(scaled.shape)
            wanted, state = self._actor.behind_gains(as_it_was, scaled, state, starts)
        else:
            predict = self._actor.bids if isinstance(self._actor, Team) else self._actor.predict
            wanted, state = predict(
                scaled, state=state, episode_start=starts, deterministic=deterministic
            )
        if is_ours:
            state = with_phase(state, rows, None)
        if forced is None:
            return np.asarray(wanted), np.asarray(wanted), state
        wanted = checked_actions(wanted, len(scaled))
        return wanted | forced, wanted, state

    def predict(
        self,
        observation: ArrayLike,
        state: PolicyState = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> Decision:
        """The action for one observation, or the actions for a batch, and the policy's state."""
        actions, _, state = self.with_and_without_guard(
            observation, state, episode_start, deterministic
        )
        return (actions if np.ndim(observation) > 1 else actions[0, ...]), state

    @property
    def network(self) -> Network | None:
        """The policy and its scales as one :class:`Network`, or None if it is no plain network."""
        network = as_network(self._policy, self._normalize)
        if network is None or len(self._gains) > 1:
            return None
        network = network._with_gains(self._gains[0], self.guard)
        if self.guard_share is not None:
            network.metadata["calibration"] = {"guard_share": self.guard_share}
        starts = files.plain(self._tuned_for)
        if starts != files.plain(network._fitted_starts()):
            network.metadata["calibrated_for"] = starts
        return network

    def _arguments(self) -> dict[str, object]:
        unguarded = {} if self._has_guard else {"guard": False}
        return {"policy": self._policy, "problem": self._task, "gains": self.gains, **unguarded}

    @property
    def _file_version(self) -> int:  # type: ignore[override]
        return 1 if self._has_guard else 3

    def to_bytes(self) -> bytes:
        """The contents of the file that :meth:`save` writes."""
        network = self.network
        if network is not None:
            return network.to_bytes()
        header: dict[str, object] = {
            "problem": self._task.to_dict(),
            "guard_share": self.guard_share,
        }
        with contextlib.suppress(ValueError):  # A user's own code stays out of the file.
            header["policy"] = as_record(self._policy)
        arrays = {f"gains_{number}": gains.values for number, gains in enumerate(self._gains)}
        version = 2 if self._task.is_set else 1
        if not self._has_guard or self._task.objective is COST:
            header["guard"], version = self._has_guard, 3
        return files.pack_record(FORMAT, version, header, arrays)

    def save(self, path: files.PathLike) -> None:
        """Write one file for ``policies.load``, if the policy is built in or a model that
        ``training.export`` takes. Otherwise write only the scales, for :meth:`load`."""
        OwnPolicy.save(self, path)

    @classmethod
    def load(
        cls, path: files.PathLike, policy: PolicyLike, *, normalize: models.Statistics = None
    ) -> Self:
        """Apply the observation scales that :meth:`save` wrote to this policy. Nothing is
        unpickled."""
        with files.naming(path):
            content = files.read_bytes(path)
            if files.format_of(content) in ("ett-gym policy", RULE_FORMAT):
                raise ValueError("this file holds a whole policy. Read it with policies.load")
            stored = Calibration.from_bytes(content)
        found = cls(policy, stored.problem, stored.gains, normalize=normalize, guard=stored.guard)
        found.guard_share = stored.guard_share
        return found

    def __repr__(self) -> str:
        guard = "" if self.guard_share is None else f", guard share {self.guard_share:.1%}"
        return f"Calibrated({checks.shown(self._policy)}, gains {self._gain_range}{guard})"


def guard_share_of(policy: object) -> float | None:
    """As ``calibrate`` measured it, for a calibrated policy or the network that it saved."""
    if isinstance(policy, Calibrated):
        return policy.guard_share
    notes = policy.metadata.get("calibration") if isinstance(policy, Network) else None
    share = notes.get("guard_share") if isinstance(notes, dict) else None
    return share if isinstance(share, float) else None


def without_guard(policy: object) -> Calibrated | Network | None:
    """A calibrated policy with its scales, but without the safety fallback. None for any other."""
    if isinstance(policy, Network) and not policy.lacks_calibration:
        return policy._without_guard()
    if not isinstance(policy, Calibrated):
        return None
    if policy.guard is None:
        return policy
    twin = copy.copy(policy)
    twin._has_guard, twin.guard_share = False, None
    return twin


def storable(policy: Any, normalize: models.Statistics = None) -> Any:
    """What to write in a file for it: one of our networks in place of a library's model."""
    if not foreign_parts(policy) and not normalize:
        return policy
    if is_built_in(policy) and (twin := policy._storable()) is not policy:
        return twin
    is_calibrated = type(policy) is Calibrated and not normalize
    network = policy.network if is_calibrated else as_network(policy, normalize)
    if network is not None:
        return network
    if normalize:
        raise ValueError("a file can hold the statistics of `normalize` only with a network")
    return policy


def quickest(policy: _P, task: Task, normalize: models.Statistics = None) -> _P | Network:
    """The policy itself, or for a Stable-Baselines3 model, calibrated or not, the same as one of
    our networks. That runs several times faster, needs no torch, and holds any statistics."""
    if isinstance(policy, list | tuple) or not foreign_parts(policy):
        return policy
    as_policy(policy, system_of(task), normalize)  # Refuses one that does not suit the task.
    if isinstance(policy, Calibrated) and type(policy) is Calibrated:
        return policy.network or policy
    return as_network(policy, normalize) or policy
