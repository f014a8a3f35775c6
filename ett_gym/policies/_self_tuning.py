"""A bound on the long-run mean that needs no model. docs/proofs.md has the argument."""

from __future__ import annotations

import copy
import warnings
from typing import Any, NamedTuple, Self

import numpy as np

from ett_gym import presets
from ett_gym._agents import models
from ett_gym._defaults import SATURATION
from ett_gym._support import Array, checks
from ett_gym.moments import moments_of
from ett_gym.policies._adapters.adapt import PolicyLike, as_policy
from ett_gym.policies._adapters.behind_gains import sees_behind_gains
from ett_gym.policies._around import AroundAPolicy
from ett_gym.policies._base import (
    Decision,
    PolicyState,
    Rule,
    as_batch,
    require_unshielded,
    reseeded,
    squared_norms,
)
from ett_gym.problem import Problem, require_envelope
from ett_gym.simulation import checked_actions, split_observation, state_and_error

TARGET = 0.98
"""The time average of ‖x‖²/B that it keeps to."""
_LIMIT = 2.5
"""From a debt of so many time constants, the sensor sends whatever the policy says."""
_SHORTEST_WATCH = 300
"""The fewest steps over which a debt that rises under constant sending is taken for a trend."""


class DebtWarning(UserWarning):
    """``SelfTuning`` cannot keep its bound, as not even always transmitting would."""


class Debts(NamedTuple):
    """The ``state`` of :class:`SelfTuning`, with an entry for each episode."""

    debt: Array
    forced_steps: np.ndarray
    """For how long the debt has been past its limit."""
    marks: Array
    """The debt when it was last looked at during that time."""
    rises: np.ndarray
    """How many times in a row it had then risen."""
    inner: Any


class SelfTuning(AroundAPolicy, Rule, built_in=True):
    """Keeps the long-run mean of ‖x‖² under the bound for any policy, even if the model is wrong.

    It keeps a *debt* q, to which each step adds its measured ‖x‖²/env less 0.98. The policy is
    shown x and e times exp(q/τ), so it sends more while the loop is in debt, and less while it is
    in credit. From q = 2.5 τ the sensor sends at every step. Pass on the ``state`` that each
    ``predict`` returns, which has the ``debt``.

    On any plant and link where always transmitting keeps the mean of ‖x‖²/B under 0.98, the time
    average stays under 0.98 too. **That is no proof of the objective**, which is about each step,
    and it does not mend the decay from x_0. It covers only what the sensor can measure: with a
    ``Sensor`` or a delay, ‖x‖² is an estimate that trusts the model. Where even always transmitting
    misses, it warns. ``shield(SelfTuning(policy, problem), problem)`` has both guarantees.

    Parameters
    ----------
    policy : object with ``predict``, or function
        The policy itself, and not its name.
    problem : Problem, preset name or path
        A single loop with an envelope.
    time_constant : float
        τ, in steps. A shorter one reacts sooner, and costs more packets.
    normalize : VecNormalize or False, optional
        The observation statistics of a model that was trained behind ``VecNormalize`` and is no
        longer attached to it. False says that its observations were raw.

    Examples
    --------
    >>> from ett_gym import evaluate, policies
    >>> lazy = SelfTuning(policies.Threshold(1.5), "scalar", time_constant=100)
    >>> round(evaluate(lazy, "scalar", 500, steps=1500).settled.ratio, 1)
    1.0
    """

    _file_version = 3
    needs_raw_observations = True
    needs_every_packet = True

    def __init__(
        self,
        policy: PolicyLike,
        problem: presets.ProblemLike,
        time_constant: float = 1000.0,
        *,
        normalize: models.Statistics = None,
    ) -> None:
        task = presets.resolve(problem)
        require_envelope(task, "SelfTuning")
        if not isinstance(task, Problem):
            raise ValueError(
                "SelfTuning is for a single loop. It needs a packet to be possible at every step, "
                "and one bound"
            )
        require_unshielded(
            policy, "Put SelfTuning straight around the policy, and a shield outside"
        )
        self._problem, self._policy, self._normalize = task, policy, normalize
        self._time_constant = checks.positive("time_constant", time_constant)
        if self._time_constant < 1:
            raise ValueError(f"time_constant is in steps, and at least 1; got {time_constant:g}")
        self._actor = as_policy(policy, task, normalize)
        self._sees_behind_gains = sees_behind_gains(self._actor)
        if task.channel.is_exact and (least := moments_of(task).limit / task.bound) > TARGET:
            warnings.warn(
                f"by this problem's own model, even always transmitting settles at {least:.3g} B, "
                f"so SelfTuning cannot keep to {TARGET} B, and will end up sending at every step.",
                DebtWarning,
                stacklevel=2,
            )

    @property
    def problem(self) -> Problem:
        """The problem whose bound it keeps to."""
        return self._problem

    @property
    def time_constant(self) -> float:
        """τ, in steps."""
        return self._time_constant

    def with_seed(self, seed: int) -> Self:
        """A copy whose policy is seeded with this, if it is a built-in stochastic one."""
        twin = copy.copy(self)
        twin._actor = reseeded(self._actor, seed)
        return twin

    def _ratios(self, batch: np.ndarray) -> Array:
        """‖x‖²/env for the step that the observation shows, which lies the delay ahead."""
        seen, problem = split_observation(batch.astype(np.float64)), self._problem
        bound_over_envelope = seen.root_bound**2
        size = squared_norms(seen.state) + problem.offset / problem.bound * bound_over_envelope
        return size / np.maximum(problem.rate ** (2 * problem.delay), bound_over_envelope)

    def _recalled(self, state: PolicyState, episode_start: np.ndarray) -> Debts:
        count = len(episode_start)
        if state is None:
            return Debts(*np.zeros((4, count)), None)  # type: ignore[call-arg]
        if len(state) != len(Debts._fields) or np.shape(state[0]) != (count,):
            raise ValueError(f"state must be what SelfTuning last returned, for {count} episodes")
        *arrays, inner = state
        if episode_start.any():
            arrays = [np.where(episode_start, 0, array) for array in arrays]
        return Debts(*arrays, inner)  # type: ignore[call-arg]

    def _watched(self, old: Debts, debt: Array, is_forced: np.ndarray) -> Debts:
        """Warn if the debt has risen twice in a row although every step transmits."""
        steps = (old.forced_steps + 1) * is_forced
        is_due = steps % max(int(self._time_constant), _SHORTEST_WATCH) == 1
        rises = np.where(is_due, (old.rises + 1) * ((debt > old.marks) & (steps > 1)), old.rises)
        # Among many episodes, a few may meet long outages one after another by chance.
        if is_due.any() and (rises >= 2).mean() >= 0.1:
            warnings.warn(
                "SelfTuning's debt keeps growing although every step transmits. On this plant and "
                "link no trigger keeps the bound: raise it, or mend the link or the controller.",
                DebtWarning,
                stacklevel=4,
            )
        return Debts(debt, steps, np.where(is_due, debt, old.marks), rises, old.inner)

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        batch, tau = as_batch(observation, self._problem.dimension), self._time_constant
        old = self._recalled(state, episode_start)
        # Credit from the decay, when the state is often far under the envelope, is not kept.
        floor = np.where(split_observation(batch).root_bound < 1, 0.0, -tau)
        debt = np.maximum(old.debt + self._ratios(batch) - TARGET, floor)
        is_forced = debt >= _LIMIT * tau
        new = old._replace(debt=debt)
        if is_forced.any() or old.forced_steps.any():
            new = self._watched(old, debt, is_forced)

        scaled = batch.astype(np.float32)
        pair = state_and_error(scaled)
        pair *= np.exp(np.minimum(debt / tau, _LIMIT)).astype(np.float32)[:, None]
        pair.clip(-SATURATION, SATURATION, pair)
        if self._sees_behind_gains:
            wanted, inner = self._actor.behind_gains(batch, scaled, old.inner, episode_start)
        else:
            wanted, inner = self._actor.predict(
                scaled, state=old.inner, episode_start=episode_start.copy(), deterministic=True
            )
        return checked_actions(wanted, len(batch)) | is_forced, new._replace(inner=inner)

    def _arguments(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("policy", "problem", "time_constant")}

    def __repr__(self) -> str:
        return f"SelfTuning({self._shown_policy()}, time_constant={self._time_constant:g})"
