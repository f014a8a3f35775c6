"""Episodes of a design on the loop as it really is, in the user's own coordinates.

The plant is integrated by itself here, so it may be any function. The draws come in the order of
the compiled transition's, so a seed gives the same episodes where the truth is the model.
"""

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._defaults import NO_COST, SATURATION, TRANSMIT_COST, VIOLATION_COST
from ett_gym._support import Array, checks
from ett_gym.problem import LAWS, CostProblem, TrueLoop, Weights
from ett_gym.simulation import _state
from ett_gym.simulation._cost import FRAME_HEIGHT
from ett_gym.simulation._links import link_for
from ett_gym.simulation._observation import (
    observation_unit,
    observe,
    split_observation,
    state_and_error,
)
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._prices import Prices
from ett_gym.simulation._quadratic import add_form
from ett_gym.simulation._shared import LOOP_SIMULATORS
from ett_gym.simulation._simulator import WEIGHTS, Simulator
from ett_gym.simulation._state import AGE, DECAY, DROPPED, ESTIMATE, GOOD_CHANCE, SHRUNK, Z
from ett_gym.simulation._transition import FLAGS, NUMBERS, charge_hinge, charge_prices

_RUNNING_AWAY = 1e4
"""From this ratio of ‖x‖² to the envelope, a function that overflows is not blamed for it."""


def _squares(columns: Array) -> Array:
    return np.einsum("ij,ij->j", columns, columns)


class TrueSimulator(Simulator):
    """Its state has the usual rows, with ξ̂ and e in the norm's coordinates, and then its own."""

    is_conditional = True
    """False saves working out a ``joint_pair`` that nobody reads."""
    scales_back = True
    """False leaves a state that runs away as it is."""

    def __init__(
        self,
        loop: TrueLoop,
        count: int,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
        state_cost: ArrayLike = NO_COST,
        input_cost: ArrayLike = NO_COST,
        prices: Prices | None = None,
    ) -> None:
        problem, n = loop.problem, loop.dimension
        weights = transmit_cost, violation_cost, state_cost, input_cost, prices
        model = LOOP_SIMULATORS[loop.objective](problem, 1, *weights)  # It checks the weights.
        self.problem, self.count = loop, count
        self._design, self._plant = loop.equations
        self._price_list, self._width = model._price_list, model._width
        self._last_price = model._constants[_state.LAST_PRICE]
        self._root = problem.simulated.reduction.root
        self._link, self._places = link_for(loop.channel), np.zeros(count, np.int64)
        self._state = np.zeros((ESTIMATE + (7 + loop.delay) * n, count))
        self._state[: len(WEIGHTS)] = model._state[: len(WEIGHTS)]
        rows = self._state[ESTIMATE + 2 * n :].reshape(-1, n, count)
        self._x, self._s, self._estimate, self.last_state, self.last_estimate = rows[:5]
        self._waiting = rows[5:]
        """The estimates behind the next d inputs."""
        self._noise = np.zeros((n + self._plant.sensor_root.shape[1], count))
        self._work = np.zeros((3 * n + 1, count))
        effects = [effect @ self._design.gain for effect in self._design.input_effects]
        self._waiting_effects = np.hstack([np.zeros((n, 0)), *effects])

        self._rate_squared = problem.simulated.rate**2
        self._frame: float | None = None
        self._limit = SATURATION**2
        if isinstance(problem, CostProblem):
            self._frame = (FRAME_HEIGHT * max(problem.typical.state, problem.typical.error)) ** 2
            self._rate_squared, self._limit = 0.0, model.saturation

    @property
    def saturation(self) -> float:
        return self._limit

    @property
    def control_weights(self) -> Weights | None:
        """In the joint problem's terms if there is one. Otherwise they serve only as a flag."""
        loop = self.problem
        if loop.costs is None:
            return None
        return loop.weights if loop.joint else Weights.of_control(loop.problem, *loop.costs)

    @property
    def plant_state(self) -> Array:
        """x, with a column for each episode."""
        return self._x

    @property
    def last_input(self) -> Array:
        return self._design.gain @ self.last_estimate

    @property
    def joint_pair(self) -> Array:
        """X̂ above X − X̂, for the loop's joint problem. Only ξ has an error that matters."""
        joint = self.problem.joint
        if joint is None or not self.is_conditional:
            return self.pair
        places, parts = joint.places, np.zeros((2, joint.dimension, self.count))
        parts[0, places["x"]], parts[0, places["s"]] = self._x, self._s
        if len(self._waiting):
            waiting = joint.kept_of_an_estimate @ self._waiting
            parts[0, places["waiting"]] = waiting.reshape(-1, self.count)
        parts[0, places["prediction"]] = self._estimate
        parts[1, places["prediction"]] = self._prediction() - self._estimate
        return (joint.scales @ parts).reshape(-1, self.count)

    def _prediction(self) -> Array:
        """ξ, which is what the transmitter expects of the state when its packet is used."""
        if not len(self._waiting):
            return self._s
        waiting = self._waiting.reshape(-1, self.count)
        return self._design.ahead.dot(self._s) + self._waiting_effects.dot(waiting)

    def _begin(self, rng: np.random.Generator, starts: Array | None) -> None:
        problem, design = self.problem.problem.simulated, self._design
        self._state[len(WEIGHTS) :] = 0.0
        self._x[:] = self._s[:] = problem.initial_state[:, None]
        self._waiting[:] = design.first_estimates[..., None]
        self._estimate[:] = design.first_prediction[:, None]
        self._state[DECAY] = problem.overshoot * (problem.start @ problem.start)
        self._state[Z] = np.sum((self._root @ design.first_prediction) ** 2)
        self._state[GOOD_CHANCE] = self._link.first_good_chance
        if design.first_error.size:
            self._x += design.first_error @ rng.standard_normal((problem.dimension, self.count))
        self._places, self._k = self._link.start(rng, self.count), 0
        (self._plant_rng,) = rng.spawn(1)

    def _by_the_function(self, u: Array) -> Array:
        assert self.problem.function is not None
        u = u[: len(self.problem.problem.gain)]  # Estimation has no input.
        given = self.problem.function(self._x.T.copy(), u.T.copy(), self._plant_rng)
        rows, needed = np.asarray(given), self._x.shape[::-1]
        if rows.shape != needed or rows.dtype.kind not in "fiu":
            raise ValueError(
                f"truth must return the next states as real numbers of shape {needed}, with a row "
                f"for each episode; got shape {rows.shape} of {rows.dtype}"
            )
        if np.isfinite(rows).all():
            return rows.T
        is_bad = ~np.isfinite(rows).all(axis=1)
        is_far_out = _squares(self._root @ self._x) > _RUNNING_AWAY * self._envelope()
        is_blamed = is_bad & ~(is_far_out & self.scales_back)
        if is_blamed.any():
            j = int(is_blamed.argmax())
            raise ValueError(
                f"truth returned NaN or infinity at k = {self._k}, for x = "
                f"{checks.shown(self._x[:, j].tolist())} and u = {checks.shown(u[:, j].tolist())}"
            )
        return np.where(is_bad, SATURATION * self._x, rows.T)

    def _move(self, received: np.ndarray) -> None:
        """The loop's equations, from k to k + 1."""
        design, plant, n = self._design, self._plant, len(self._x)
        heard = np.where(received, self._prediction(), self._estimate)
        self.last_state[:] = self._x
        self.last_estimate[:] = self._waiting[0] if len(self._waiting) else heard
        self._waiting[:-1], self._waiting[-1:] = self._waiting[1:], heard
        self._estimate[:] = design.estimate_map.dot(heard)
        u = self.last_input
        if self.problem.function is None:
            noise = plant.noise_root.dot(self._noise[:n])
            self._x[:] = plant.state_matrix.dot(self._x) + plant.input_matrix.dot(u) + noise
        else:
            self._x[:] = self._by_the_function(u)
        if self.problem.problem.sensor is None and not plant.sensor_root.size:
            self._s[:] = self._x
        else:
            y = plant.output_matrix.dot(self._x) + plant.sensor_root.dot(self._noise[n:])
            of_s, of_u, of_y = design.filter_maps
            self._s[:] = of_s.dot(self._s) + of_u.dot(u) + of_y.dot(y)

    def _envelope(self) -> Array:
        """On a cost problem it is only the size against which a state counts as large."""
        if self._frame is not None:
            return np.full(self.count, self._frame)
        return np.maximum(self._state[DECAY], self.problem.problem.simulated.bound)

    @np.errstate(over="ignore")
    def current(self) -> Outcome:
        n, state, problem = len(self._x), self._state, self.problem.problem
        self.pair[:n] = self._root.dot(self._estimate)
        self.pair[n:] = self._root.dot(self._prediction() - self._estimate)
        shapes = (self.count, self._width), (NUMBERS, self.count), (FLAGS, self.count)
        outcome = Outcome(*map(np.zeros, shapes, (np.float32, np.float64, np.bool_)))
        outcome.envelope[:] = self._envelope()
        outcome.squared_norm[:] = _squares(self._root @ self._x)
        sizes = np.maximum(outcome.squared_norm, _squares(self.pair[n:]))
        if self.scales_back and (sizes > self._limit * outcome.envelope).any():
            excess = np.clip(sizes / (self._limit * outcome.envelope), 1.0, 1e300)
            shrunk = np.minimum(np.maximum(state[SHRUNK], 1.0) * np.minimum(excess, 1e100), 1e200)
            state[SHRUNK] = np.where(excess > 1, shrunk, state[SHRUNK])
            state[ESTIMATE:] /= np.sqrt(excess)
            outcome.squared_norm[:] = _squares(self._root @ self._x)
        outcome.diverged[:] = state[SHRUNK] != 0

        observe(problem.simulated.bound, state, self._work, outcome.observation)
        if self.problem.is_estimation:
            seen = split_observation(outcome.observation)
            seen.state[:] = seen.error
            # The process may wander as it likes. What counts is how far its estimate is off.
            estimate = self._waiting[0] if len(self._waiting) else self._estimate
            outcome.squared_norm[:] = _squares(self._root @ (self._x - estimate))
        if not self.scales_back or outcome.diverged.any():
            reach = SATURATION * observation_unit(problem)
            pair = state_and_error(outcome.observation)
            pair.clip(-reach, reach, pair)
            root_z = split_observation(outcome.observation).root_z
            root_z.clip(None, SATURATION, root_z)
        return outcome

    def displace(self, columns: np.ndarray, errors: Array) -> None:
        self._x[:, columns] += errors
        self._s[:, columns] += errors

    def force_kicks(self, rng: np.random.Generator, columns: np.ndarray, factors: Array) -> Array:
        if self.problem.function is not None:  # Its noise is out of reach.
            return np.ones(len(columns))
        return super().force_kicks(rng, columns, factors)

    def step(
        self, rng: np.random.Generator, actions: np.ndarray, spent: Outcome | None = None
    ) -> Outcome:
        state, n = self._state, len(self._x)
        LAWS[self.problem.noise].fill(rng, self._noise)
        if self._kicked is not None:
            (columns, kicks), self._kicked = self._kicked, None
            self._noise[:, columns] = kicks
        luck = rng.random(self.count)
        self._places = self._link.settle(self._places, luck)
        sends = actions != 0
        received = sends & self._link.delivers(state[GOOD_CHANCE], luck)
        size_when_used = _squares(self.pair[:n] + self.pair[n:])
        state[Z] = self._rate_squared * np.where(received, size_when_used, state[Z])
        state[AGE] = np.where(received, 1.0, state[AGE] + 1)
        state[DROPPED] = sends & ~received
        self._move(received)
        state[DECAY] *= self._rate_squared
        self._k += 1

        outcome = self.current()
        outcome.transmitted[:], outcome.received[:] = sends, received
        if self.charges:
            self._reward(actions, outcome)
        return outcome

    def _reward(self, actions: np.ndarray, outcome: Outcome) -> None:
        problem, costs = self.problem.problem, self.problem.costs
        if isinstance(problem, CostProblem):
            if problem.error_cost is not None:
                add_form(problem.error_cost, self.last_state - self.last_estimate, outcome.cost)
            else:
                outcome.cost[:] = self._control_cost(problem.state_cost, problem.input_cost)
            outcome.reward[:] = -(outcome.cost + problem.price * outcome.transmitted)
            return
        if self._price_list is None:
            charge_hinge(actions, self._state, outcome.numbers)
        else:
            charge_prices(self._price_list, self._last_price, actions, self._state, outcome.numbers)
        if costs is not None:
            outcome.control_cost = self._control_cost(*costs)
            outcome.reward[:] -= outcome.control_cost

    def _control_cost(self, state_cost: ArrayLike | None, input_cost: ArrayLike | None) -> Array:
        total = np.zeros(self.count)
        add_form(np.array(state_cost), self._x, total)
        add_form(np.array(input_cost), self.last_input, total)
        return total
