"""Episodes of a set of problems. Each draws its member, and all step in one compiled call."""

import functools

import numpy as np

from ett_gym._support import Array, checks
from ett_gym.problem import LAWS, ProblemSet
from ett_gym.simulation import _model, _state
from ett_gym.simulation._links import MemberLinks, link_for
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._simulator import WEIGHTS, Simulator

ANY_MEMBER = -1


def checked_member(member: object, problem: object) -> int:
    """The ``member`` option of a reset. None leaves it to chance."""
    if member is None:
        return ANY_MEMBER
    if not isinstance(problem, ProblemSet):
        raise ValueError("the option 'member' needs a set of problems, as in ETT/ScalarSet-v0")
    return checks.integer("member", member, 0, len(problem.members) - 1)


class SetSimulator(Simulator):
    """A step draws only what its episodes' members need. So a batch of one member has the very
    episodes of that problem's own simulator."""

    problem: ProblemSet
    _members: np.ndarray
    _OF_EACH_EPISODE = (*Simulator._OF_EACH_EPISODE, "_members", "_constants", "requested")

    def _load(self) -> None:
        members, layout, count = self.problem.members, self._layout, len(self._places)
        self._estimate_map = np.array([member.basic.estimate_map for member in members])
        self._error_map = np.array([_model.error_map(member, layout) for member in members])
        self._effects, self._blas = None, None
        if layout.is_remote:
            self._effects = np.array([_model.noise_effects(member, layout) for member in members])
            self._filter_roots = np.array([member.reduction.filter_root for member in members])
        self._outputs = np.array([_model.Layout.of(member).outputs for member in members])
        self._laws = np.array([list(LAWS).index(member.noise) for member in members])
        self._is_one_kind = not (np.ptp(self._outputs) or np.ptp(self._laws))

        links = list(map(functools.cache(link_for), (member.channel for member in members)))
        self._links = MemberLinks(links)
        first_prices, last_prices = self._load_prices()
        # These two have a column for each member, which a reset copies.
        self._member_constants = np.column_stack(
            list(map(_model.constants_of, members, last_prices, links))
        )
        self._first_states = np.hstack([_model.first_state(m, layout, None) for m in members])
        self._first_states[_state.GOOD_CHANCE] = [link.first_good_chance for link in links]
        self._first_states[_state.NEXT_PRICE] = first_prices

        self._members = np.zeros(count, np.int64)
        self._constants = self._member_constants.take(self._members, axis=1)
        self.requested = np.full(count, ANY_MEMBER)
        """The member that each episode is to have at its next reset."""

    def _load_prices(self) -> tuple[np.ndarray, np.ndarray]:
        """Lay the members' prices end to end. Returns the places of each one's first and last."""
        given = self.prices if isinstance(self.prices, tuple) else [self.prices]
        lists = [
            np.zeros(1) if listed is None else _model.prices_by_decision(listed) for listed in given
        ]
        self._price_list = None if self.prices is None else np.concatenate(lists)
        ends = np.cumsum([0, *map(len, lists)])
        count = len(self.problem.members)
        return np.broadcast_to(ends[:-1], count), np.broadcast_to(ends[1:] - 1, count)

    def _fill_noise(self, rng: np.random.Generator, out: Array) -> None:
        laws = list(LAWS.values())
        if self._is_one_kind:
            laws[self._laws[0]].fill(rng, out)
            return
        out = out[: self.problem.dimension + self._outputs[self._members].max()]
        own_laws = self._laws[self._members]
        for number in np.flatnonzero(np.bincount(own_laws)):
            columns = np.flatnonzero(own_laws == number)
            laws[number].fill(rng, draws := np.empty((len(out), len(columns))))
            out[:, columns] = draws

    def _settle_link(self) -> bool:
        self._links.settle(self._members, self._places, self._luck)
        return self._links.are_compiled

    def _begin(self, rng: np.random.Generator, starts: Array | None) -> None:
        members, n = self._members, self.problem.dimension
        members[:], is_open = self.requested, self.requested == ANY_MEMBER
        members[is_open] = rng.integers(len(self.problem.members), size=is_open.sum())
        self.requested[:] = ANY_MEMBER
        self._constants[:] = self._member_constants.take(members, axis=1)

        state = self._first_states.take(members, axis=1)
        if starts is not None:
            rows = np.array([_state.DECAY, _state.Z, *range(_state.ESTIMATE, len(state))])
            for member in np.unique(members):
                columns = np.flatnonzero(members == member)
                given = np.broadcast_to(starts, (self.count, n))[columns]
                moved = _model.first_state(self.problem.members[member], self._layout, given)
                state[np.ix_(rows, columns)] = moved[rows]
        self._state[len(WEIGHTS) :] = state[len(WEIGHTS) :]
        if self._outputs[members].any():
            draws = rng.standard_normal((n, self.count))
            self._blocks.unknown[:] = np.einsum("jab,bj->aj", self._filter_roots[members], draws)
        self._places = self._links.start(rng, members)

    def step(
        self, rng: np.random.Generator, actions: np.ndarray, spent: Outcome | None = None
    ) -> Outcome:
        outcome = super().step(rng, actions, spent)
        outcome.member = self._members.copy()
        return outcome

    def current(self) -> Outcome:
        outcome = super().current()
        outcome.member = self._members.copy()
        return outcome
