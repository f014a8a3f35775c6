"""The shield, which gives any trigger a proof. docs/proofs.md has that proof."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._agents import models
from ett_gym._support import Array, checks
from ett_gym.decisions import LinkFilter, PooledLedger, best_coin
from ett_gym.moments import ALWAYS, Schedule, is_witness, moments_of, schedule_outcome
from ett_gym.policies._adapters.adapt import PolicyLike, as_policy
from ett_gym.policies._around import AroundAPolicy
from ett_gym.policies._base import (
    ModelBased,
    OwnPolicy,
    Policy,
    PolicyState,
    all_parts,
    as_actions,
    as_batch,
    present_belief,
    reseeded,
    restarts,
)
from ett_gym.policies._copies import Copies, members_of
from ett_gym.policies._episode_start import LastStep, NoProofWarning, Starts, StartWatch, as_told
from ett_gym.problem import Problem, Task, require_envelope
from ett_gym.simulation import checked_actions, split_observation, unpacked

_S = TypeVar("_S", bound="Shielded")

COPIES, MOST_COPIES = 256, 2**16
_STREAM = 0x5EED_C0B1
"""Sets the copies' random numbers apart from those that an environment takes from the same seed."""

_MOST_NUMBERS, _MOST_NUMBERS_IN_A_BATCH = 2**22, 2**26
"""Copies times states, for one episode and for all. Each takes about a hundred bytes."""


class Pools(NamedTuple):
    """A shield's ``state``."""

    k: np.ndarray
    """The step of each pool."""
    forced: np.ndarray
    """For each episode, its sends so far that the policy did not ask for."""
    blind: np.ndarray
    """For each episode, whether the shield missed its start, and so always sends."""
    balance: Array
    belief: Array | None
    copies: Copies | None
    """None if real episodes fill all the places."""
    inner: Any
    """The policy's state, for all the loops of all the pools."""
    last: LastStep | None = None
    """None where the caller is trusted to say where episodes begin."""
    coins: np.random.Generator | None = None

    def of_episodes(self, parents: np.ndarray, copied: Callable[[Any, np.ndarray], Any]) -> Pools:
        """With episode j a copy of ``parents[j]``. ``copied`` does that to the policy's state."""
        assert self.belief is not None
        rows = members_of(parents, self.belief.shape[1])
        return Pools(
            self.k[parents],
            self.forced[parents],
            self.blind[parents],
            self.balance[parents],
            self.belief.take(rows, axis=1),
            self.copies and self.copies.of_pools(parents),
            copied(self.inner, rows),
            self.last and LastStep(*(part[parents] for part in self.last)),
            self.coins,
        )


def require_one_loop(task: Task) -> Problem:
    require_envelope(task, "the shield")
    if isinstance(task, Problem):
        return task
    if task.is_set:
        raise ValueError(
            "a shield is for one known problem, which its copies simulate, and a set does not tell "
            "which member is the true one. Shield and score the policy on one member at a time"
        )
    raise ValueError(
        "a shield is for a single loop. Its proof needs a packet to be possible at every step, "
        "which a link that loops share cannot promise"
    )


def why_no_proof_on(problem: Problem, send_prob: float = 1.0) -> str | None:
    """What keeps a shield that was built for this problem from having a proof, or else None."""
    if not problem.channel.is_exact:
        return "the link is a trace, and the copies follow only a model that was fitted to it"
    meets, detail = schedule_outcome(problem, Schedule(send_prob=send_prob))
    if meets:
        return None
    if send_prob < 1:
        return f"if each step transmits with the shield's send_prob of {send_prob:g}, {detail}"
    return f"even if every step transmits, {detail}"


class Shielded(AroundAPolicy, ModelBased, built_in=True):
    """A policy behind a shield, which adds the packets that a proof of the objective needs.

    ``ett_gym.shield`` returns one of these, and its help says what the proof assumes. Each episode
    runs beside simulated copies of its loop, and all of them share one ledger. The copies travel
    in ``state``, so pass on the ``state`` that each ``predict`` returns, and take every action as
    it is given. ``state.forced`` counts each episode's sends that the policy did not ask for.

    Parameters
    ----------
    policy : object with ``predict``, or function
        The policy itself, and not its name. If it is shielded already, this shield replaces that
        one.
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    copies : int
        How many loops share the ledger, the real one included. The default is 256.
    seed : int
        The seed of the copies' random numbers. By default they come from the system. The proof is
        about the mean over those numbers too, so a rig needs new ones at each boot.
    send_prob : float, optional
        As for ``ett_gym.shield``.
    normalize : VecNormalize or False, optional
        The observation statistics of a model that was trained behind ``VecNormalize`` and is no
        longer attached to it. False says that its observations were raw.

    Examples
    --------
    >>> from ett_gym import evaluate, policies
    >>> result = evaluate(Shielded(policies.Never(), "scalar"), "scalar", episodes=2048)
    >>> result.verdict, result.basis, result.shield_share
    ('met', 'proof', 1.0)
    """

    _has_proof = True
    _episodes_in_a_pool = 1
    _checks_starts = True
    _start_is_given = False
    _seed_is_from_a_file = False
    needs_raw_observations = True

    def __init__(
        self,
        policy: PolicyLike,
        problem: presets.ProblemLike,
        copies: int = COPIES,
        seed: int | None = None,
        *,
        normalize: models.Statistics = None,
        send_prob: float | None = None,
    ) -> None:
        self._problem = problem = require_one_loop(presets.resolve(problem))
        self._copies = checks.integer("copies", copies, 1, MOST_COPIES)
        if self._numbers > _MOST_NUMBERS:
            raise ValueError(
                f"{copies:,} copies of a loop of this size would not fit in memory. Use at most "
                f"{_MOST_NUMBERS * self._copies // self._numbers:,}"
            )
        if isinstance(policy, Shielded):
            normalize = policy._normalize if normalize is None else normalize
            policy = policy.policy
        if not moments_of(problem).is_known:
            raise ValueError(
                "a shield needs the second moments under always transmitting, but "
                f"{schedule_outcome(problem, ALWAYS)[1]}. `ett-gym check` (analysis.check) says "
                "what would mend that."
            )
        self._policy, self._normalize = policy, normalize
        self._seed_with(seed, keeps_own_seed=True)
        self._ledger = PooledLedger(problem, self._copies, self._checked_send_prob(send_prob))
        self._link = LinkFilter(problem.channel)
        trace = problem.channel.recording
        self._model = problem if trace is None else problem.replace(channel=trace.model)

    def _checked_send_prob(self, given: float | None) -> float:
        parts = all_parts(self._actor)
        only_adds = any(isinstance(part, OwnPolicy) and part.needs_every_packet for part in parts)
        if given is None:
            return 1.0 if only_adds else best_coin(self._problem)
        chance = checks.probability("send_prob", given)
        if chance == 1:
            return chance
        if only_adds:
            raise ValueError(
                "with a send_prob under 1 a shield may hold a packet back, which would void "
                "SelfTuning's bound. Give send_prob=1, or none"
            )
        if not chance or not is_witness(self._problem, Schedule(send_prob=chance)):
            raise ValueError(
                f"send_prob must be above 0, and Random(send_prob) must meet the objective; got "
                f"{chance:g}"
            )
        return chance

    def _seed_with(self, seed: int | None, keeps_own_seed: bool) -> None:
        self._seed = None if seed is None else checks.integer("seed", seed, 0)
        self._seed_is_from_a_file = False
        self._seeds, for_policy = np.random.SeedSequence(self._seed, spawn_key=[_STREAM]).spawn(2)
        policy = self._policy
        is_seeded = keeps_own_seed and isinstance(getattr(policy, "seed", None), int)
        if seed is not None and not is_seeded:
            policy = reseeded(policy, int(for_policy.generate_state(1)[0]))
        if policy is not self._policy or not hasattr(self, "_actor"):
            self._actor: Policy = as_policy(policy, self._problem, self._normalize)

    def _new_rng(self) -> np.random.Generator:
        """Without a seed it is the system's, so that even pickled twins draw differently."""
        return np.random.default_rng(None if self._seed is None else self._seeds.spawn(1)[0])

    @property
    def copies(self) -> int:
        """The loops that share a ledger, the real one included."""
        return self._copies

    @property
    def seed(self) -> int | None:
        """The seed of the copies' random numbers, or None if they come from the system."""
        return self._seed

    @property
    def send_prob(self) -> float:
        """The probability of sending that the ledger is kept against."""
        return self._ledger.send_prob

    @property
    def _file_version(self) -> int:  # type: ignore[override]
        return 2 if self.send_prob == 1 else 3

    @property
    def _numbers(self) -> int:
        return self._copies * self._problem.dimension * (4 + self._problem.delay) // 4

    @property
    def numbers_in_a_pool(self) -> int:
        """Roughly how many an episode's ledger and copies hold."""
        return self._ledger.width + self._numbers

    @property
    def work(self) -> int:
        """The multiplications that an episode's ledger takes at each step."""
        return self._ledger.work

    def with_seed(self, seed: int) -> Self:
        """A copy whose random numbers, and those of a stochastic policy, come from this seed."""
        twin = copy.copy(self)
        twin._seed_with(seed, keeps_own_seed=False)
        return twin

    def from_start(self, initial_state: ArrayLike) -> Self:
        """The same shield for episodes that begin at this x_0. Nothing is fitted again.

        It warns if always transmitting misses the envelope from there, which leaves no proof.
        """
        twin = copy.copy(aimed(self, initial_state))
        twin._start_is_given = True
        warn_without_proof(twin)
        return twin

    def why_no_proof(self, problem: presets.ProblemLike | None = None) -> str | None:
        """What keeps the proof from covering this problem, by default its own, or else None."""
        problem = self._problem if problem is None else presets.resolve_loop(problem)
        if problem != self._problem:
            ours, theirs = self._problem.to_dict(), problem.to_dict()
            names = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
            return f"the problem differs from the shield's own in {', '.join(names)}"
        return why_no_proof_on(problem, self.send_prob)

    def proof(self, problem: Problem) -> str | None:
        """Why it meets this problem's objective, or None if its proof does not hold there."""
        if self.why_no_proof(problem):
            return None
        return "the shield keeps E‖x‖² under the envelope for all k"

    def _first_pools(self, count: int) -> Pools:
        pools, copies = -(-count // self._episodes_in_a_pool), None
        if pools * self._numbers > _MOST_NUMBERS_IN_A_BATCH:
            raise ValueError(
                f"{pools:,} episodes with {self._copies:,} copies each would not fit in memory. "
                "Use fewer copies"
            )
        if pools * self._copies > count:
            copies = Copies.begin(self._model, count, pools, self._copies, self._new_rng())
        k, forced = np.zeros(pools, np.int64), np.zeros(count, np.int64)
        balance, blind = np.zeros((pools, self._ledger.width)), np.zeros(count, np.bool_)
        coins = None if self.send_prob == 1 else self._new_rng()
        return Pools(k, forced, blind, balance, None, copies, None, None, coins)

    def _checked_pools(self, state: PolicyState, count: int) -> Pools:
        pools = -(-count // self._episodes_in_a_pool)
        if (
            not isinstance(state, Pools)
            or state.balance.shape != (pools, self._ledger.width)
            or state.belief is None
            or state.belief.shape[1] != pools * self._copies
        ):
            raise ValueError(
                f"state must be what this shield's predict last returned, for {count} episodes"
            )
        return state

    def _starts(self, old: Pools, episode_start: ArrayLike | None, batch: np.ndarray) -> Starts:
        seen, is_told = split_observation(batch), restarts(episode_start, len(batch))
        is_new = old.belief is None
        if not self._checks_starts or not (is_new or old.last):
            return as_told(seen, is_told | is_new)
        cure = "To name the x_0 of its episodes, use from_start(x0)."
        watch = StartWatch(self._problem, "shield", cure, self._start_is_given)
        if old.last is None:
            return watch.at_first(seen, is_told)
        return watch.later(seen, is_told, old.k, old.last, old.blind)

    def _restarted(self, old: Pools, starts: Starts) -> Pools:
        """With new pools where an episode begins."""
        fresh, pools = starts.fresh, len(old.k)
        if not fresh.any():
            return old
        old = old._replace(blind=np.where(fresh, starts.blind, old.blind))
        if old.belief is None:  # They are new already.
            return old
        return old._replace(
            k=np.where(fresh[:pools], 0, old.k),
            forced=np.where(fresh, 0, old.forced),
            balance=np.where(fresh[:pools, None], 0.0, old.balance),
            copies=old.copies and old.copies.restarted(fresh[:pools]),
        )

    def predict(
        self,
        observation: ArrayLike,
        state: PolicyState = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Pools]:
        """The actions and the new state. An episode gets new copies when it begins, which is
        where ``state`` is None, where ``episode_start`` is true, or where the observation shows
        it."""
        batch = as_batch(observation, self._problem.dimension)
        count = len(batch)
        old = self._first_pools(count) if state is None else self._checked_pools(state, count)
        starts = self._starts(old, episode_start, batch)
        old = self._restarted(old, starts)
        # In the copies' own type, so that nothing tells the real loops from them.
        rows, copies = batch.astype(np.float32, copy=False), old.copies
        rows = rows if copies is None else copies.around(rows)
        fresh = np.zeros(len(rows), np.bool_) if old is state else np.tile(old.k == 0, self._copies)
        belief = present_belief(self._link, old.belief, split_observation(rows), fresh)
        wanted, inner = self._actor.predict(
            rows.copy(), state=old.inner, episode_start=fresh, deterministic=deterministic
        )
        wanted = checked_actions(wanted, len(rows)) == 1
        sends, k = wanted.copy(), old.k + 1
        balance = self._ledger.settle(k, old.balance, unpacked(rows)[0], belief, sends, old.coins)
        if copies is not None:
            wanted, sends = copies.in_order(wanted), copies.in_order(sends)
            copies = copies.moved(sends[count:])
        sends = sends[:count] | old.blind
        forced = old.forced + (sends & ~wanted[:count])
        last = LastStep(batch.copy(), sends, starts.is_the_last) if self._checks_starts else None
        new = Pools(k, forced, old.blind, balance, belief, copies, inner, last, old.coins)
        return as_actions(sends, observation), new

    def _arguments(self) -> dict[str, object]:
        names = ["policy", "problem", "copies", "seed"] + ["send_prob"] * (self.send_prob < 1)
        return {name: getattr(self, name) for name in names}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        shield = super()._from_arguments({"send_prob": 1.0} | arguments)
        shield._seed_is_from_a_file = shield.seed is not None
        return shield

    def __repr__(self) -> str:
        proof = ", no proof" if self.why_no_proof() else ""
        return f"Shielded({self._shown_policy()}, copies={self._copies}{proof})"


def aimed(shield: _S, initial_state: ArrayLike) -> _S:
    """As ``from_start``, without its warning."""
    problem = shield.problem.replace(initial_state=initial_state)
    if problem == shield.problem:
        return shield
    twin = copy.copy(shield)
    twin._problem = problem
    if shield.send_prob == 1 or is_witness(problem, Schedule(send_prob=shield.send_prob)):
        twin._ledger = shield._ledger.from_start(problem)
    else:  # That coin misses the envelope from this start.
        twin._ledger = PooledLedger(problem, shield.copies, best_coin(problem))
    twin._model = shield._model.replace(initial_state=initial_state)
    return twin


def warn_without_proof(shield: Shielded) -> None:
    reason = shield.why_no_proof()
    if reason:
        warnings.warn(f"the shield runs, but has no proof: {reason}.", NoProofWarning, stacklevel=3)


def aimed_for(shield: Shielded, problem: Problem) -> Shielded:
    """For a run on this problem, whose start the sensor knows, even if its model is wrong."""
    if shield.problem.dimension != problem.dimension:
        raise ValueError(
            f"the shield was built for dimension {shield.problem.dimension}; the problem has "
            f"{problem.dimension}"
        )
    return aimed(shield, problem.initial_state)


def for_scoring(shield: Shielded, episodes_in_a_pool: int) -> Shielded:
    """A copy that puts up to this many episodes of a batch in one pool, and leaves it to the caller
    to say whether the proof holds.

    More than one is right only on its own problem, where an episode is as good as a copy. Anywhere
    else the shield would learn from episodes that a sensor cannot see.
    """
    twin = copy.copy(shield)
    twin._episodes_in_a_pool, twin._checks_starts = episodes_in_a_pool, False
    return twin


def for_a_rig(shield: Shielded) -> Shielded:
    """A copy for a transmitter, which knows each start. A seed from a file would give the same
    copies at every boot, and the proof is about the mean over them, so that is dropped."""
    twin = for_scoring(shield, 1)
    if twin._seed_is_from_a_file:
        twin._seed_with(None, keeps_own_seed=True)
    return twin


def shields_in(policy: object) -> list[Shielded]:
    """Those that a policy, or a list of policies, is or calls."""
    return [part for part in all_parts(policy) if isinstance(part, Shielded)]
