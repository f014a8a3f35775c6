"""The trigger with a proof. docs/triggers.md has the proof, in the same terms."""

import copy
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import analysis, presets
from ett_gym._support import Array, compiled
from ett_gym.channels import Trace
from ett_gym.policies._adapt import PolicyLike, as_policy
from ett_gym.policies._base import (
    ModelBased,
    as_actions,
    as_batch,
    present_belief,
    reseeded,
    restarts,
)
from ett_gym.problem import Problem
from ett_gym.simulation import checked_actions, split_observation

_SHORTEST_WINDOW, _LONGEST_WINDOW = 8, 96
_NEGLIGIBLE = 0.01
"""The window ends where a silence's cost is down to this share of its peak."""
_FLOAT32_MARGIN = 1e-6
"""Rounding x and e to float32 moves yᵀDy by less than this times ‖D‖ ‖e‖ (‖x‖ + ‖e‖)."""
_CHUNK = 2**17
"""Numbers in one pass, so that they stay in the processor's cache."""


class Memory(NamedTuple):
    """A ledger's ``state``, with an entry for each episode."""

    k: np.ndarray
    booked: Array
    """At least what silences have cost the times k + 2, k + 3, …. The last is the tail."""
    belief: Array
    blind: np.ndarray
    """True if the ledger missed the episode's start, and so always sends."""
    guarded: Any
    """The state of the policy that the ledger guards."""


@compiled
def _settle(
    k: np.ndarray,
    booked: Array,
    costs: Array,
    room: Array,
    caps: Array,
    decay: float,
    sends: np.ndarray,
) -> None:
    """Send where a silence does not fit. Then turn each row of ``costs``, which is the window's
    and last the tail's, into the books for the next step."""
    window = booked.shape[1] - 1
    for j in range(len(k)):
        first = min(k[j] + 1, len(room) - window - 1)
        own, limits, row = booked[j], room[first : first + window], costs[j]
        fitting = np.int64(own[window] + row[window] <= caps[first + window])
        for lag in range(window):
            fitting += own[lag] + row[lag] <= limits[lag]
        if sends[j] or fitting <= window:
            sends[j] = True
            row[:] = 0.0
        distant = own[window] + row[window]
        for lag in range(window - 1):
            row[lag] = own[lag + 1] + row[lag + 1]
        row[window - 1], row[window] = distant, decay * distant


class Ledger(ModelBased):
    """Meets the objective for every k, by proof, in any dimension and on any link.

    It books what each silence adds to every later second moment, and stays silent only while all
    those sums fit in the room that always transmitting leaves under the envelope. The books
    travel in ``state``, so pass on the ``state`` that each ``predict`` returns, and take every
    action as it is given. The proof is for episodes of ``problem`` itself, from its own x_0.

    Parameters
    ----------
    problem : Problem, preset name or path
        Always transmitting must meet its objective. A trace counts as its fitted model, and so
        has no proof.
    policy : object with ``predict``, or function, optional
        Anything that ``evaluate`` takes. The ledger sends when this does, and when it must.

    Examples
    --------
    >>> from ett_gym import evaluate
    >>> result = evaluate(Ledger("scalar"), "scalar", episodes=500)
    >>> result.verdict, result.basis
    ('met', 'proof')
    """

    _has_proof = True

    def __init__(self, problem: presets.ProblemLike, policy: PolicyLike | None = None) -> None:
        self._problem = problem = presets.resolve_loop(problem)
        meets, detail = analysis.schedule_outcome(problem, analysis.ALWAYS)
        if not meets:
            raise ValueError(
                f"the ledger needs always transmitting to meet the objective, but {detail}. "
                "`ett-gym check` (analysis.check) says what would mend that."
            )
        self._guarded = None if policy is None else as_policy(policy, problem)
        self._link = analysis.LinkFilter(problem.channel)
        silence = analysis.Silence(problem)
        costs: list[Array] = []
        weights, sizes = silence.squared_norm, [0.0]
        while len(costs) < _SHORTEST_WINDOW or (
            len(costs) < _LONGEST_WINDOW and sizes[-1] > _NEGLIGIBLE * max(sizes)
        ):
            cost, weights = silence.step(weights)
            costs.append(cost)
            sizes.append(float(np.linalg.norm(cost)))
        self._tail = tail = analysis.tail_bound(problem, silence, weights)
        self._decay = 1.0 if tail is None else tail.decay
        sizes.append(
            0.0
            if tail is None
            else float(np.linalg.norm(tail.difference) * np.linalg.norm(tail.total))
        )
        # Rows: products of the belief, y and e, then the margin. Columns: lags, then the tail.
        table = np.column_stack([*(cost.ravel() for cost in costs), np.zeros(cost.size)])
        self._costs = np.vstack([table, _FLOAT32_MARGIN * np.array(sizes[1:])])
        room = np.pad(analysis.least_room(problem), (0, problem.delay + len(costs) + 1), "edge")
        self._room = room[problem.delay :]
        # The most that the tail may hold at time j: decayed, it must fit at every later time.
        caps = self._room.tolist()
        for j in reversed(range(len(caps) - 1)):
            caps[j] = min(caps[j], caps[j + 1] / self._decay)
        self._caps = np.array(caps)

    @property
    def guarded(self) -> Any:
        """The policy that it guards, if any."""
        return self._guarded

    @property
    def work(self) -> int:
        """The multiplications in one decision."""
        return self._costs.size

    def proof(self, problem: Problem) -> str | None:
        """Why it meets this problem's objective, or None if the problem is not its model."""
        if problem != self._problem or isinstance(problem.channel, Trace):
            return None
        return "the ledger keeps E‖x‖² under the envelope for all k"

    def with_seed(self, seed: int) -> "Ledger":
        """A copy whose guarded policy, if it throws coins, takes them from this seed."""
        twin = copy.copy(self)
        twin._guarded = reseeded(self._guarded, seed)
        return twin

    def _charges(self, state: Array, error: Array, belief: Array, out: Array) -> None:
        """Fill ``out`` with the cost of a silence. The arguments have a column for each episode."""
        pair = np.concatenate([state - error, error])
        products = np.empty((len(self._costs), pair.shape[1]))
        weighted = belief[:, None] * pair
        np.multiply(
            weighted[:, :, None],
            error,
            out=products[:-1].reshape(*weighted.shape[:2], *error.shape),
        )
        size = np.linalg.norm(error, axis=0)
        products[-1] = size * (np.linalg.norm(state, axis=0) + size)
        np.matmul(products.T, self._costs, out=out)
        if self._tail is None:
            out[:, -1] = np.inf
            return
        d, t = (part.swapaxes(1, 2) @ pair for part in self._tail[1:])
        dd, tt, dt = (np.einsum("sij,sij->sj", *both) for both in ((d, d), (t, t), (d, t)))
        out[:, -1] += (belief * np.maximum(np.sqrt(dd * tt) + dt, 0.0)).sum(axis=0) / 2

    def _recalled(self, state: Any, fresh: np.ndarray, begins: np.ndarray) -> Memory:
        shape = len(fresh), self._costs.shape[1]
        if state is None:
            state = np.zeros(len(fresh), np.int64), np.zeros(shape), None, fresh, None
        old = Memory(*state)
        if old.booked.shape != shape:
            raise ValueError(
                f"state must be this ledger's, for {shape[0]} episodes; got {len(old.k)}"
            )
        if not fresh.any():
            return old
        if (fresh & ~begins).any():
            warnings.warn(
                "the ledger did not see this episode begin, so it transmits at every step. Pass "
                "on the state that predict returns.",
                stacklevel=3,
            )
        return old._replace(
            k=np.where(fresh, 0, old.k),
            booked=np.where(fresh[:, None], 0.0, old.booked),
            blind=np.where(fresh, ~begins, old.blind),
        )

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Memory]:
        """The actions and the new books, which start afresh wherever ``episode_start`` is true."""
        batch = as_batch(observation, self._problem.dimension)
        seen, count = split_observation(batch), len(batch)
        fresh = restarts(state is None or episode_start, count)
        old = self._recalled(state, fresh, (seen.inverse_age > 0.75) & (seen.dropped < 0.5))
        belief = present_belief(self._link, old.belief, seen, fresh)
        sends, guarded = old.blind.copy(), None
        if self._guarded is not None:
            wanted, guarded = self._guarded.predict(
                batch, state=old.guarded, episode_start=fresh.copy(), deterministic=deterministic
            )
            sends |= checked_actions(wanted, count) == 1

        k = old.k + 1
        scale = np.sqrt(self._problem.envelope(k[:1] if (k == k[0]).all() else k))
        state, error = (np.multiply(part.T, scale, order="C") for part in seen[:2])
        books = np.empty((count, self._costs.shape[1]))
        rows = max(_CHUNK // max(self._costs.shape), 64)
        for part in (slice(first, first + rows) for first in range(0, count, rows)):
            self._charges(state[:, part], error[:, part], belief[:, part], books[part])
            _settle(
                k[part],
                old.booked[part],
                books[part],
                self._room,
                self._caps,
                self._decay,
                sends[part],
            )
        new = Memory(k, books, belief, old.blind, guarded)
        return as_actions(sends, observation), new

    def __repr__(self) -> str:
        return "Ledger()" if self._guarded is None else f"Ledger({self._guarded!r})"
