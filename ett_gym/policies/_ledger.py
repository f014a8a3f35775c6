"""The trigger with a proof. docs/proofs.md has the proof, in the same terms."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._support import Array, compiled
from ett_gym.decisions import Budget, CostWindow, LinkFilter
from ett_gym.moments import ALWAYS, schedule_outcome
from ett_gym.policies._adapters.adapt import PolicyLike, as_policy
from ett_gym.policies._base import (
    ModelBased,
    Policy,
    PolicyState,
    as_actions,
    as_batch,
    one_if_equal,
    present_belief,
    reseeded,
    restarts,
)
from ett_gym.policies._episode_start import LastStep, Starts, StartWatch, as_told
from ett_gym.problem import Problem
from ett_gym.simulation import Observation, checked_actions, split_observation, unpacked

_LONGEST_WINDOW = 96
_NEGLIGIBLE = 0.01
"""The window ends where a silence's cost is down to this share of its peak."""
_FOR_ANOTHER_START = (
    "If the episode does begin here, pass episode_start=True with no state. From another x_0 than "
    "its problem's, the ledger has no proof."
)
_CHUNK = 2**17
"""Numbers in one pass, so that they stay in the processor's cache."""


class Memory(NamedTuple):
    """A ledger's ``state``, with an entry for each episode."""

    k: np.ndarray
    balance: Array
    """At least what silences have cost the times k + 2, k + 3, …. The last is the tail."""
    belief: Array | None
    """None before the first step."""
    blind: np.ndarray
    """True if the ledger missed the episode's start, and so always sends."""
    guarded: Any
    """The state of the policy that the ledger guards."""
    last: LastStep | None = None


@compiled
def _products(pair: Array, belief: Array, products: Array, norms: Array) -> None:
    """Every product of an entry of the belief, of y and of e. Last comes ‖e‖ (‖x‖ + ‖e‖)."""
    n, count, row = len(pair) // 2, pair.shape[1], 0
    for s in range(len(belief)):
        for a in range(2 * n):
            for b in range(n, 2 * n):
                for j in range(count):
                    products[row, j] = belief[s, j] * pair[a, j] * pair[b, j]
                row += 1
    for i in range(n):
        estimate, error = pair[i], pair[n + i]
        for j in range(count):
            norms[0, j] += (estimate[j] + error[j]) * (estimate[j] + error[j])
            norms[1, j] += error[j] * error[j]
    for j in range(count):
        products[row, j] = np.sqrt(norms[0, j] * norms[1, j]) + norms[1, j]


@compiled
def _charge_tail(mapped: Array, belief: Array, work: Array, costs: Array) -> None:
    """Add ½(‖d‖‖t‖ + d·t) to the last column. ``mapped`` holds d and t for each link state."""
    for s in range(len(belief)):
        d, t, sums = mapped[0, s], mapped[1, s], work[s]
        for a in range(len(d)):
            for j in range(len(costs)):
                sums[0, j] += d[a, j] * d[a, j]
                sums[1, j] += t[a, j] * t[a, j]
                sums[2, j] += d[a, j] * t[a, j]
        for j in range(len(costs)):
            costs[j, -1] += belief[s, j] * max(np.sqrt(sums[0, j] * sums[1, j]) + sums[2, j], 0) / 2


@compiled
def _settle(
    k: np.ndarray,
    balance: Array,
    costs: Array,
    slack: Array,
    caps: Array,
    decay: float,
    sends: np.ndarray,
    new_balance: Array,
) -> None:
    """Send where a silence does not fit, and fill ``new_balance`` for the next step."""
    window, one = np.uint64(balance.shape[1] - 1), np.uint64(1)  # Unsigned indices vectorise.
    for j in range(len(k)):
        first = np.uint64(min(k[j] + 1, len(slack) - balance.shape[1]))
        fits = balance[j, window] + costs[j, window] <= caps[first + window]
        for lag in range(window):
            fits &= balance[j, lag] + costs[j, lag] <= slack[first + lag]
        silent = fits and not sends[j]
        sends[j] = not silent
        for lag in range(window):
            new_balance[j, lag] = balance[j, lag + one] + (costs[j, lag + one] if silent else 0.0)
        new_balance[j, window] = decay * new_balance[j, window - one]


class Ledger(ModelBased, built_in=True):
    """A trigger that meets the objective by proof, whatever the distribution of the noise.

    It adds up what each silence adds to every later second moment, and stays silent only while all
    those sums fit in the *slack*, which is the room that always transmitting leaves under the
    envelope. ``ett_gym.shield`` has a similar proof for far fewer packets. The record of those sums
    travels in ``state``, so pass on the ``state`` that each ``predict`` returns, and take every
    action as it is given. The proof is for episodes of ``problem`` itself, from its own x_0.

    Parameters
    ----------
    problem : Problem, preset name or path
        Always transmitting must meet its objective. A trace counts as its fitted model, and so
        has no proof.
    policy : object with ``predict``, or function, optional
        The policy itself, and not its name. The ledger sends when this does, and when it must.

    Examples
    --------
    >>> from ett_gym import evaluate
    >>> result = evaluate(Ledger("scalar"), "scalar", episodes=500)
    >>> result.verdict, result.basis
    ('met', 'proof')
    """

    _has_proof = True

    def __init__(self, problem: presets.ProblemLike, policy: PolicyLike | None = None) -> None:
        self._problem = problem = presets.resolve_loop(problem, "the ledger")
        meets, detail = schedule_outcome(problem, ALWAYS)
        if not meets:
            raise ValueError(
                f"the ledger needs always transmitting to meet the objective, but {detail}. "
                "`ett-gym check` (analysis.check) says what would mend that."
            )
        self._guarded = None if policy is None else as_policy(policy, problem)
        self._link = LinkFilter(problem.channel)
        window = CostWindow(problem, _NEGLIGIBLE, _LONGEST_WINDOW)
        self._frame, self._costs, self._decay = window.frame, window.table, window.decay
        self._tail = tail = window.tail
        self._tail_maps = np.zeros(0) if tail is None else np.array(tail[1:]).swapaxes(2, 3).copy()
        self._slack, self._caps = Budget.of(problem, window)

    @property
    def guarded(self) -> Policy | None:
        """The policy inside the ledger, or None if the ledger decides alone."""
        return self._guarded

    @property
    def members(self) -> tuple[Policy, ...]:
        """The policies inside this one, which it calls."""
        return () if self._guarded is None else (self._guarded,)

    @property
    def work(self) -> int:
        """The multiplications in one decision."""
        return self._costs.size

    def _arguments(self) -> dict[str, object]:
        return {"problem": self._problem, "policy": self._guarded}

    def proof(self, problem: Problem) -> str | None:
        """Why it meets this problem's objective, or None if it was built for another problem."""
        if problem != self._problem or not problem.channel.is_exact:
            return None
        return "the ledger keeps E‖x‖² under the envelope for all k"

    def with_seed(self, seed: int) -> Ledger:
        """A copy whose inner policy is seeded with this, if it is stochastic."""
        twin = copy.copy(self)
        twin._guarded = reseeded(self._guarded, seed)
        return twin

    def _charges(self, pair: Array, belief: Array) -> Array:
        """The cost of a silence at each lag, and last to the tail, with a row for each episode."""
        count = pair.shape[1]
        products = np.empty((len(self._costs), count))
        _products(pair, belief, products, np.zeros((2, count)))
        costs = products.T @ self._costs
        if self._tail is None:
            costs[:, -1] = np.inf
        else:
            _charge_tail(self._tail_maps @ pair, belief, np.zeros((len(belief), 3, count)), costs)
        return costs

    def _recalled(self, state: Any, count: int) -> Memory:
        shape = count, self._costs.shape[1]
        if state is None:
            return Memory(
                np.zeros(count, np.int64), np.zeros(shape), None, np.ones(count, np.bool_), None
            )
        old = Memory(*state)
        if old.balance.shape != shape:
            raise ValueError(f"state must be this ledger's, for {count} episodes; got {len(old.k)}")
        return old

    def _starts(self, seen: Observation, old: Memory, episode_start: ArrayLike | None) -> Starts:
        is_told = restarts(episode_start, len(old.k))
        watch = StartWatch(self._problem, "ledger", _FOR_ANOTHER_START, episode_start is not None)
        if old.belief is None:  # The first call.
            if is_told.all() and not (starts := as_told(seen, is_told)).blind.any():
                return starts
            return watch.at_first(seen, is_told)
        is_in_doubt = episode_start is None or is_told.any()
        if old.last is None or not (is_in_doubt or old.last.was_the_last.any()):
            return as_told(seen, is_told)
        return watch.later(seen, is_told, old.k, old.last, old.blind)

    def _restarted(self, old: Memory, starts: Starts) -> Memory:
        fresh = starts.fresh
        if not fresh.any():
            return old
        return old._replace(
            k=np.where(fresh, 0, old.k),
            balance=np.where(fresh[:, None], 0.0, old.balance),
            blind=np.where(fresh, starts.blind, old.blind),
        )

    def predict(
        self,
        observation: ArrayLike,
        state: PolicyState = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Memory]:
        """The actions and the new ``state``, which starts afresh wherever ``episode_start`` is
        true."""
        batch = as_batch(observation, self._problem.dimension)
        seen, count = split_observation(batch), len(batch)
        old = self._recalled(state, count)
        starts = self._starts(seen, old, episode_start)
        old, fresh = self._restarted(old, starts), starts.fresh
        belief = present_belief(self._link, old.belief, seen, fresh)
        sends, guarded, pair = old.blind.copy(), None, self._frame.into(unpacked(batch)[0])
        if self._guarded is not None:
            wanted, guarded = self._guarded.predict(
                batch.copy(),
                state=old.guarded,
                episode_start=fresh.copy(),
                deterministic=deterministic,
            )
            sends |= checked_actions(wanted, count) == 1

        k = old.k + 1
        pair *= np.sqrt(self._problem.envelope(one_if_equal(k)))
        new_balance, rows = np.empty_like(old.balance), max(_CHUNK // max(self._costs.shape), 64)
        for part in (slice(first, first + rows) for first in range(0, count, rows)):
            costs = self._charges(pair[:, part].copy(), belief[:, part].copy())
            _settle(
                k[part],
                old.balance[part],
                costs,
                self._slack,
                self._caps,
                self._decay,
                sends[part],
                new_balance[part],
            )
        last = LastStep(batch.copy(), sends, starts.is_the_last)
        new = Memory(k, new_balance, belief, old.blind, guarded, last)
        return as_actions(sends, observation), new

    def __repr__(self) -> str:
        return "Ledger()" if self._guarded is None else f"Ledger({self._guarded!r})"
