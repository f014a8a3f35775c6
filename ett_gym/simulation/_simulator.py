"""A batch of episodes around the compiled transition: its memory and its random draws."""

from typing import Any, NamedTuple

import numpy as np

from ett_gym._support import TRANSMIT_COST, VIOLATION_COST, Array, Default, checks
from ett_gym.problem import LAWS, Problem, first_steps, mixing_matrix
from ett_gym.simulation import _state, _transition
from ett_gym.simulation._links import link_for
from ett_gym.simulation._observation import observe, width_of
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._quadratic import QuadraticCost
from ett_gym.simulation._state import ESTIMATE
from ett_gym.simulation._transition import FLAGS, NUMBERS, advance, first_invalid

WEIGHTS = {"transmit_cost": _state.TRANSMIT_WEIGHT, "violation_cost": _state.VIOLATION_WEIGHT}
"""The reward's weights that each episode has for itself, and their rows."""

_INT64 = np.dtype(np.int64)
ACTION_RULE = "an action must be 0 (stay silent) or 1 (transmit)"


def checked_actions(actions: Any, count: int) -> np.ndarray:
    """A batch of actions as the contiguous int64 array that the transition takes."""
    array = np.asarray(actions)
    if array.shape != (count,):
        raise ValueError(
            f"actions must have shape ({count},), one per environment; got shape {array.shape}"
        )
    if array.dtype is not _INT64:
        if array.dtype.kind not in "biu":
            raise ValueError(f"{ACTION_RULE}, as an integer or a boolean; got dtype {array.dtype}")
        array = array.astype(_INT64)
    elif not array.flags.carray:
        array = array.copy()
    if (index := first_invalid(array)) >= 0:
        raise ValueError(f"{ACTION_RULE}; got {array[index]} at index {index}")
    return array


class Blocks(NamedTuple):
    """Views of the state's vectors, each with a column for each episode.

    With a sensor or a delay the first two are ξ̂ and ξ − ξ̂. Without, the rest are empty.
    """

    estimate: Array
    error: Array
    true_state: Array
    unknown: Array
    """x − s, which the sensor does not know."""
    predictions: Array
    """Of x from now on, of shape (d, n, count)."""
    applied: Array
    """The controller's estimates from the last step on, of shape (d + 1, n, count)."""

    @classmethod
    def of(cls, state: Array, n: int, delay: int) -> "Blocks":
        blocks = state[ESTIMATE:].reshape(-1, n, state.shape[1])
        true_state, unknown = blocks[2:4] if len(blocks) > 2 else blocks[:2, :0]
        return cls(
            blocks[0], blocks[1], true_state, unknown, blocks[4 : 4 + delay], blocks[4 + delay :]
        )


class Simulator:
    """``count`` episodes of one problem, which draw from the generator that each call is given."""

    _is_plain = False
    """Whether the next step needs no :meth:`_prepare`."""
    _kicked: tuple[np.ndarray, Array] | None = None

    def __init__(
        self,
        problem: Problem,
        count: int,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
        state_cost: Any = 0.0,
        input_cost: Any = 0.0,
        prices: Array | None = None,
        contends: bool = False,
    ) -> None:
        """``prices`` must have been checked. A loop that ``contends`` leaves its context
        unfilled."""
        self._width = width_of(problem.dimension, contends)
        basic, n = problem.basic, problem.dimension
        self.problem = problem
        self._link = link_for(problem.channel)
        self._constants = np.array([problem.rate**2, problem.bound, *self._link.constants])
        self.prices, self._priced = prices, prices is not None or None
        if prices is not None:
            # The step that a reset makes follows no decision, and so costs nothing.
            by_decision = [0.0, *prices[1:]] if len(prices) > 1 else [0.0, prices[0]]
            self._constants = np.append(self._constants, by_decision)
            if isinstance(violation_cost, Default):
                violation_cost = 1.0
        self._estimate_map = np.array(basic.estimate_map)
        self._silent_map = basic.silent_map
        self._blas = n >= _transition.BLAS_FROM or None
        self._fill_noise = LAWS[problem.noise].fill
        self._effects, rows = None, ESTIMATE + 2 * n
        if problem.sensor is not None or problem.delay:
            reduced, mixing = problem.reduction, np.eye(n)
            effects = [reduced.unknown, reduced.news]
            for _ in range(problem.delay):
                effects.append(basic.state_matrix @ effects[-1])
            self._effects, rows = np.vstack(effects), rows + (3 + 2 * problem.delay) * n
        else:
            mixing = (
                mixing_matrix(problem.noise_cov)
                if basic is problem
                else problem.reduction.news[:, n:]
            )
        mismatch = [] if problem.predicts else [basic.closed_loop - self._estimate_map]
        self._error_map = np.hstack([*mismatch, basic.state_matrix, mixing])
        self._state, self._places = np.zeros((rows, count)), np.zeros(count, _INT64)
        self._allocate()
        self.weight("transmit_cost")[:] = checks.non_negative("transmit_cost", transmit_cost)
        self.weight("violation_cost")[:] = checks.non_negative("violation_cost", violation_cost)
        self._quadratic = QuadraticCost(problem, state_cost, input_cost)

    def _allocate(self) -> None:
        """Make the scratch arrays for as many episodes as the state has."""
        n, count = self.problem.dimension, self._state.shape[1]
        self.count, self._work = count, np.zeros((3 * n + 1, count))
        self._noise, self._luck = self._work[2 * n : 3 * n], self._work[3 * n]
        self._shapes = (count, self._width), (NUMBERS, count), (FLAGS, count)
        self._blocks, self._remote = Blocks.of(self._state, n, self.problem.delay), None
        if self._effects is not None:
            moved, draws = (np.zeros((rows, count)) for rows in self._effects.shape)
            self._remote, self._noise = (self._effects, draws, moved), draws[n:]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._allocate()  # A copied view no longer shares its base's memory.

    def set_cost(self, name: str, value: Any) -> None:
        """Change one of ``COSTS`` for all the episodes."""
        self._quadratic = QuadraticCost(self.problem, **self._quadratic.given | {name: value})
        self._is_plain = False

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

    def seek(self, places: np.ndarray) -> None:
        """On a trace, make these the places of each episode's next outcome."""
        self._places = places - 1

    def shown(self, outcome: Outcome) -> tuple[Array, Array]:
        """For a frame: x and the controller's estimate in units of √env, a row for each episode."""
        scale = np.sqrt(np.maximum(outcome.envelope, self.problem.bound))
        state, estimate = self._truth()
        return (state / scale).T, (estimate / scale).T

    @property
    def pair(self) -> Array:
        """The present x̂ above e, of shape (2n, count). The next step overwrites it."""
        return self._state[ESTIMATE : ESTIMATE + 2 * self.problem.dimension]

    def _truth(self) -> tuple[Array, Array]:
        """The true x and the controller's estimate of it, each of shape (n, count)."""
        blocks = self._blocks
        if self._remote is None:
            return blocks.estimate + blocks.error, blocks.estimate.copy()
        estimate = blocks.applied[1] if self.problem.delay else blocks.estimate
        return blocks.true_state.copy(), estimate.copy()

    def force_losses(self, loses: np.ndarray, held_at: np.ndarray | int = 0) -> Array:
        """See ``CompiledLink.force``."""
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
            spent = Outcome(observation, np.empty(numbers), np.empty(flags, np.bool_))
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
            self._priced,
        )
        spent.control_cost = None if before is None else self._charge(before, spent)
        return spent

    def _prepare(self) -> Array | None:
        """What few steps need: another link, a forced event, or the state for the quadratic
        cost."""
        self._places = self._link.settle(self._places, self._luck)
        if self._kicked is not None:
            (columns, kicks), self._kicked = self._kicked, None
            self._noise[:, columns] = kicks
        self._is_plain = self._link.is_compiled and self._quadratic.is_zero
        return None if self._quadratic.is_zero else self.pair.copy()

    def _charge(self, before: Array, outcome: Outcome) -> Array:
        """Take the quadratic cost of x_{k+1} and u_k off the reward."""
        if self._remote is None:
            estimate, error = np.split(before, 2)
            applied = estimate + outcome.received * error
        else:
            applied = self._blocks.applied[0]
        cost = self._quadratic(self._truth()[0], applied)
        outcome.reward[:] -= cost
        return cost

    def current(self) -> Outcome:
        """The present observations, without a transition. The other fields are zero."""
        observations, numbers, flags = self._shapes
        observation = np.empty(observations, np.float32)
        observe(self.problem.bound, self._state, self._work, observation)
        return Outcome(observation, np.zeros(numbers), np.zeros(flags, np.bool_))

    def reset(self, rng: np.random.Generator, starts: Array | None = None) -> Outcome:
        """Receive x_0 at k = 0 and move to k = 1. ``starts`` has shape (n,) or (count, n)."""
        problem, state, blocks = self.problem, self._state, self._blocks
        x = np.atleast_2d(problem.initial_state if starts is None else starts).T
        if problem.norm_weight is not None:
            x = problem.reduction.root @ x
        state[len(WEIGHTS) :] = 0.0
        state[_state.DECAY] = problem.overshoot * (x * x).sum(axis=0)
        if problem.delay:
            means, estimates = first_steps(self._silent_map, x, problem.delay)
            blocks.predictions[:], blocks.applied[1:], x = means[:-1], estimates[:-1], means[-1]
        blocks.estimate[:] = x
        state[_state.Z] = (x * x).sum(axis=0)
        state[_state.GOOD_CHANCE] = self._link.first_good_chance
        if problem.sensor is not None:
            blocks.unknown[:] = problem.reduction.filter_root @ rng.standard_normal(
                (len(x), self.count)
            )
        self._places = self._link.start(rng, self.count)
        # With x̂ = x_0 already, a silent step is the step that follows a reception.
        return self.step(rng, np.zeros(self.count, _INT64))

    def reset_some(
        self, rng: np.random.Generator, mask: np.ndarray, starts: Array | None, outcome: Outcome
    ) -> Outcome:
        """Reset the masked episodes, and return a copy of ``outcome`` with theirs replaced."""
        if mask.all():
            return self.reset(rng, starts)
        part = object.__new__(Simulator)
        part.__setstate__(vars(self) | {"_state": self._state[:, mask].copy()})
        fresh = part.reset(rng, starts[mask] if starts is not None and starts.ndim == 2 else starts)
        self._state[:, mask] = part._state
        self._places[mask] = part._places
        return outcome.replaced(mask, fresh)
