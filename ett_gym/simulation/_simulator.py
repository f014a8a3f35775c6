"""A batch of episodes around the compiled transition: its memory and its random draws."""

from typing import Any, Self

import numpy as np

from ett_gym._defaults import SATURATION, TRANSMIT_COST, VIOLATION_COST, Default
from ett_gym._support import Array, checks
from ett_gym.problem import LAWS, Weights, any_loops_in
from ett_gym.simulation import _state, _transition
from ett_gym.simulation._links import Link, link_for
from ett_gym.simulation._model import (
    Blocks,
    Layout,
    constants_of,
    error_map,
    first_state,
    noise_effects,
    prices_by_decision,
)
from ett_gym.simulation._observation import observe, width_of
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._prices import Prices
from ett_gym.simulation._quadratic import QuadraticCost
from ett_gym.simulation._state import ESTIMATE
from ett_gym.simulation._transition import FLAGS, NUMBERS, advance, first_invalid

WEIGHTS = {"transmit_cost": _state.TRANSMIT_WEIGHT, "violation_cost": _state.VIOLATION_WEIGHT}
"""The reward's weights that each episode has for itself, and their rows."""

_INT64 = np.dtype(np.int64)
ACTION_RULE = "an action must be 0 (stay silent) or 1 (transmit)"


_FOR_FLOATS = (
    " For continuous actions, make the environment with continuous=True, and score a function "
    "that returns action > 0."
)


def checked_actions(actions: Any, count: int) -> np.ndarray:
    """A batch of actions as the contiguous int64 array that the transition takes."""
    array = np.asarray(actions)
    if array.shape != (count,):
        raise ValueError(
            f"actions must have shape ({count},), one per environment; got shape {array.shape}"
        )
    if array.dtype is not _INT64:
        if array.dtype.kind not in "biu":
            cure = _FOR_FLOATS if array.dtype.kind == "f" else ""
            raise ValueError(
                f"{ACTION_RULE}, as an integer or a boolean; got dtype {array.dtype}.{cure}"
            )
        array = array.astype(_INT64)
    elif not array.flags.carray:
        array = array.copy()
    index = first_invalid(array)
    if index >= 0:
        raise ValueError(f"{ACTION_RULE}; got {array[index]} at index {index}")
    return array


class Simulator:
    """``count`` episodes of one problem, which draw from the generator that each call is given."""

    _OF_EACH_EPISODE: tuple[str, ...] = ("_state", "_places")
    """The arrays whose last axis runs over the episodes."""
    _is_plain = False
    """Whether the next step needs no :meth:`_prepare`."""
    _kicked: tuple[np.ndarray, Array] | None = None
    _members: np.ndarray | None = None
    charges = True
    """False lets a simulator of a cost save working out rewards that nobody reads."""
    _outcome = Outcome

    def __init__(
        self,
        problem: Any,
        count: int,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
        state_cost: Any = 0.0,
        input_cost: Any = 0.0,
        prices: Prices | None = None,
        contends: bool = False,
    ) -> None:
        """``prices`` must have been checked. A loop that ``contends`` leaves its context
        unfilled."""
        self.problem, self.prices, n = problem, prices, problem.dimension
        self._width = width_of(n, contends)
        self._layout = Layout.of(*(loop.simulated for loop in any_loops_in(problem)))
        self._state = np.zeros((self._layout.state_rows(n), count))
        self._places = np.zeros(count, _INT64)
        self._load()
        self._allocate()
        if prices is not None and isinstance(violation_cost, Default):
            violation_cost = 1.0
        self.weight("transmit_cost")[:] = checks.non_negative("transmit_cost", transmit_cost)
        self.weight("violation_cost")[:] = checks.non_negative("violation_cost", violation_cost)
        self._quadratic = QuadraticCost(problem, state_cost, input_cost)

    def _load(self) -> None:
        """Turn the problem and the prices into the transition's arguments."""
        problem, layout = self.problem.simulated, self._layout
        self._link: Link = link_for(problem.channel)
        self._price_list = (
            None if self.prices is None else prices_by_decision(np.asarray(self.prices))
        )
        last_price = 0 if self._price_list is None else len(self._price_list) - 1
        self._constants = constants_of(problem, last_price, self._link)
        self._estimate_map = np.array(problem.basic.estimate_map)
        self._error_map = error_map(problem, layout)
        self._effects = noise_effects(problem, layout) if layout.is_remote else None
        self._blas = True if problem.dimension >= _transition.BLAS_FROM else None
        self._fill_noise = LAWS[problem.noise].fill

    def _allocate(self) -> None:
        """Make the scratch arrays for as many episodes as the state has."""
        n, count = self.problem.dimension, self._state.shape[1]
        self.count, self._work = count, np.zeros((3 * n + 1, count))
        self._noise, self._luck = self._work[2 * n : 3 * n], self._work[3 * n]
        self._shapes = (count, self._width), (NUMBERS, count), (FLAGS, count)
        self._blocks, self._remote = Blocks.of(self._state, n, self._layout.delay), None
        if self._effects is not None:
            moved, draws = (np.zeros((rows, count)) for rows in self._effects.shape[-2:])
            self._remote, self._noise = (self._effects, draws, moved), draws[n:]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._allocate()  # A copied view no longer shares its base's memory.

    def twin(self) -> Self:
        """A copy that moves on by itself."""
        twin = object.__new__(type(self))
        twin.__setstate__(vars(self) | {n: vars(self)[n].copy() for n in self._OF_EACH_EPISODE})
        return twin

    def set_cost(self, name: str, value: Any) -> None:
        """Change one of ``COSTS`` for all the episodes."""
        self._quadratic = QuadraticCost(self.problem, **self._quadratic.given | {name: value})
        self._is_plain = False

    @property
    def control_weights(self) -> Weights | None:
        """Those of the quadratic cost in a single problem's reward, if it has one."""
        return None if self._quadratic.is_zero else self._quadratic.weights[0]

    def weight(self, name: str) -> Array:
        """Each episode's value of one of ``WEIGHTS``."""
        return self._state[WEIGHTS[name]]

    def set_weight(self, name: str, values: Array) -> None:
        self._state[WEIGHTS[name]] = values

    def cost(self, name: str) -> Any:
        return self._quadratic.given[name]

    def checked(self, actions: Any) -> np.ndarray:
        return checked_actions(actions, self.count)

    @property
    def parts(self) -> tuple["Simulator"]:
        return (self,)

    def attempts(self, actions: np.ndarray) -> tuple[np.ndarray]:
        return (actions,)

    def copy_episodes(self, parents: np.ndarray) -> None:
        """Make episode j a copy of episode ``parents[j]``."""
        self._state[:] = self._state.take(parents, axis=1)
        self._places = self._places[parents]

    @property
    def shrunk(self) -> Array:
        """The factor that saturation has taken off each episode's ‖x‖², or 0 if none."""
        return self._state[_state.SHRUNK]

    @property
    def ages(self) -> Array:
        """Each episode's steps since its last reception."""
        return self._state[_state.AGE]

    @property
    def saturation(self) -> float:
        """The ‖x‖² or ‖e‖², over an outcome's ``envelope``, at which an episode is scaled back."""
        return SATURATION**2

    def displace(self, columns: np.ndarray, errors: Array) -> None:
        """Add to the error of these episodes, as a kick of the noise would."""
        self._blocks.error[:, columns] += errors

    def seek(self, places: np.ndarray) -> None:
        """On a trace, make these the places of each episode's next outcome."""
        self._places = places - 1

    def shown(self, outcome: Outcome) -> tuple[Array, Array]:
        """For a frame: x and the controller's estimate in units of √env, a row for each episode."""
        scale = np.sqrt(np.maximum(outcome.envelope, self._constants[_state.BOUND]))
        state, estimate = self._truth()
        return (state / scale).T, (estimate / scale).T

    @property
    def pair(self) -> Array:
        """The present x̂ above e, of shape (2n, count). The next step overwrites it."""
        return self._state[ESTIMATE : ESTIMATE + 2 * self.problem.dimension]

    @property
    def joint_pair(self) -> Array:
        """The same for the problem whose exact moments describe these episodes."""
        return self.pair

    def _truth(self) -> tuple[Array, Array]:
        """The true x and the controller's estimate of it, each of shape (n, count)."""
        blocks = self._blocks
        if self._remote is None:
            return blocks.estimate + blocks.error, blocks.estimate.copy()
        delayed = blocks.applied[min(self._layout.delay, 1)]
        estimate = np.where(self._constants[_state.DELAY] > 0, delayed, blocks.estimate)
        return blocks.true_state.copy(), estimate

    def force_losses(self, loses: np.ndarray, held_at: np.ndarray | int = 0) -> Array:
        """See ``Link.force``."""
        self._is_plain, good = False, self._state[_state.GOOD_CHANCE]
        return self._link.force(self._places, good, loses, np.broadcast_to(held_at, self.count))

    def force_kicks(self, rng: np.random.Generator, columns: np.ndarray, factors: Array) -> Array:
        """At the next step, multiply these episodes' noise by the factors.

        Returns each one's weight: how much likelier its noise is under the true law.
        """
        law, draws = LAWS[self.problem.noise], np.empty((len(self._noise), len(columns)))
        law.fill(rng, draws)
        self._kicked, self._is_plain = (columns, kicks := draws * factors), False
        return (factors * law.density(kicks) / law.density(draws)).prod(axis=0)

    def step(
        self, rng: np.random.Generator, actions: np.ndarray, spent: Outcome | None = None
    ) -> Outcome:
        """One transition. ``actions`` must be as ``checked_actions`` returns them.

        A caller that has done with an earlier outcome may pass it as ``spent``, to be filled
        again. The observation is a new array even then.
        """
        self._fill_noise(rng, self._noise)
        rng.random(out=self._luck)
        before = None if self._is_plain else self._prepare()
        observations, numbers, flags = self._shapes
        observation = np.empty(observations, np.float32)
        if spent is None:
            spent = self._outcome(observation, np.empty(numbers), np.empty(flags, np.bool_))
        else:
            spent.observation = observation
        advance(
            self._estimate_map,
            self._error_map,
            self._constants,
            self._state,
            self._work,
            actions,
            observation,
            spent.numbers,
            spent.flags,
            self._remote,
            self._blas,
            self._price_list,
            self._members,
        )
        spent.control_cost = None if before is None else self._charge(before, spent)
        return spent

    def _settle_link(self) -> bool:
        """Run a link that the transition cannot. Returns whether it could have."""
        self._places = self._link.settle(self._places, self._luck)
        return self._link.is_compiled

    def _prepare(self) -> Array | None:
        """What few steps need: another link, a forced event, or the state for the quadratic
        cost."""
        is_compiled = self._settle_link()
        if self._kicked is not None:
            (columns, kicks), self._kicked = self._kicked, None
            self._noise[:, columns] = kicks
        self._is_plain = is_compiled and self._quadratic.is_zero
        return None if self._quadratic.is_zero else self.pair.copy()

    def _applied(self, before: Array, outcome: Outcome) -> Array:
        """x̂⁺_k, from which the last step's input was made. ``before`` is that step's ``pair``."""
        if self._remote is not None:
            return self._blocks.applied[0]
        n = self.problem.dimension
        return before[:n] + outcome.received * before[n:]

    def _charge(self, before: Array, outcome: Outcome) -> Array:
        """Take the quadratic cost of x_{k+1} and u_k off the reward."""
        cost = self._quadratic(self._truth()[0], self._applied(before, outcome), self._members)
        outcome.reward[:] -= cost
        return cost

    def current(self) -> Outcome:
        """The present observations, without a transition. The other fields are zero."""
        observations, numbers, flags = self._shapes
        observation = np.empty(observations, np.float32)
        observe(self._constants[_state.BOUND], self._state, self._work, observation)
        return self._outcome(observation, np.zeros(numbers), np.zeros(flags, np.bool_))

    def _begin(self, rng: np.random.Generator, starts: Array | None) -> None:
        """Put every episode at k = 0."""
        problem, kept = self.problem.simulated, len(WEIGHTS)
        self._state[kept:] = first_state(problem, self._layout, starts)[kept:]
        self._state[_state.GOOD_CHANCE] = self._link.first_good_chance
        if problem.sensor is not None:
            draws = rng.standard_normal((problem.dimension, self.count))
            self._blocks.unknown[:] = problem.reduction.filter_root @ draws
        self._places = self._link.start(rng, self.count)

    def reset(self, rng: np.random.Generator, starts: Array | None = None) -> Outcome:
        """Receive x_0 at k = 0 and move to k = 1. ``starts`` has shape (n,) or (count, n)."""
        self._begin(rng, starts)
        # With x̂ = x_0 already, a silent step is the step that follows a reception.
        return self.step(rng, np.zeros(self.count, _INT64))

    def reset_some(
        self, rng: np.random.Generator, mask: np.ndarray, starts: Array | None, outcome: Outcome
    ) -> Outcome:
        """Reset the masked episodes, and return a copy of ``outcome`` with theirs replaced."""
        if mask.all():
            return self.reset(rng, starts)
        # A smaller simulator, of the masked episodes alone, resets them all.
        masked = {name: vars(self)[name][..., mask].copy() for name in self._OF_EACH_EPISODE}
        part = object.__new__(type(self))
        part.__setstate__(vars(self) | masked)
        fresh = part.reset(rng, starts[mask] if starts is not None and starts.ndim == 2 else starts)
        for name in self._OF_EACH_EPISODE:
            vars(self)[name][..., mask] = vars(part)[name]
        return outcome.replaced(mask, fresh)
