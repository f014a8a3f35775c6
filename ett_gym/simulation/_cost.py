"""Episodes of a cost problem: the same transition, unscaled, with the cost as the reward."""

import math
from typing import Any

import numpy as np

from ett_gym._defaults import NO_COST, SATURATION, TRANSMIT_COST, VIOLATION_COST, Default
from ett_gym._support import Array, checks
from ett_gym.problem import CostProblem, refuse_cost_problem
from ett_gym.simulation import _state
from ett_gym.simulation._observation import observation_unit, state_and_error
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._prices import Prices
from ett_gym.simulation._quadratic import add_form
from ett_gym.simulation._simulator import Simulator

_NOT_IN_INFO = "envelope", "performance", "_envelope", "_performance"
FRAME_HEIGHT = 3.0
"""A frame reaches this many times the typical state."""


class CostOutcome(Outcome):
    """``cost`` and ``control_cost`` are both the quadratic cost. ``envelope`` is only the square
    of the size at which a frame is drawn."""

    __slots__ = ()

    def info(self, present: np.ndarray) -> dict[str, Any]:
        return _without_envelope(super().info(present))

    def only(self) -> tuple[float, dict[str, Any]]:
        reward, info = super().only()
        return reward, _without_envelope(info)


def _without_envelope(info: dict[str, Any]) -> dict[str, Any]:
    for key in _NOT_IN_INFO:
        info.pop(key, None)
    return info


def _refuse_other_weights(problem: CostProblem, weights: dict[str, Any]) -> None:
    """The reward is the problem's own cost, so no other weight could take effect."""
    for name, value in weights.items():
        if isinstance(value, Default) or value is None:
            continue
        if name in ("violation_cost", "prices"):
            refuse_cost_problem(name)
        if name == "transmit_cost":
            is_its_own = value == problem.price
        else:
            is_its_own = name in problem.changeable and problem.replace(**{name: value}) == problem
        if not is_its_own:
            fields = [field for field in problem.changeable if field.endswith(("price", "_cost"))]
            raise ValueError(
                f"a cost problem brings its own weights, so {name} cannot be given beside it. "
                f"Change its {' or '.join(fields)}, as in problem.replace(price=...)"
            )


class CostSimulator(Simulator):
    """Its ``problem`` is the cost problem."""

    _outcome = CostOutcome

    def __init__(
        self,
        problem: CostProblem,
        count: int,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
        state_cost: Any = NO_COST,
        input_cost: Any = NO_COST,
        prices: Prices | None = None,
    ) -> None:
        given = {"transmit_cost": transmit_cost, "violation_cost": violation_cost, "prices": prices}
        _refuse_other_weights(problem, given | {"state_cost": state_cost, "input_cost": input_cost})
        super().__init__(problem, count, problem.price, 0.0)
        # The transition saturates at a multiple of √B, so B follows the problem's own units. It is
        # a power of two, which the observation can be multiplied by again without rounding.
        size = max(problem.typical.state, problem.typical.error)
        self._unit = min(2.0 ** math.floor(math.log2(size)), observation_unit(problem))
        if 1 / 8 <= self._unit < 1:  # Near enough, and 1 saves that multiplication.
            self._unit = 1.0
        self._frame_size = FRAME_HEIGHT * size
        self._constants[_state.BOUND] = self._unit**2
        self._constants[_state.RATE_SQUARED] = 0.0  # Nothing decays, wherever an episode starts.

    @property
    def saturation(self) -> float:
        return (SATURATION * self._unit / self._frame_size) ** 2

    def cost(self, name: str) -> Any:
        return getattr(self.problem, name)

    def set_cost(self, name: str, value: Any) -> None:
        raise checks.FixedSettingError(
            f"the reward of a cost problem is its own cost, so {name} cannot be set. Make another "
            "environment with price=..., or with other weights"
        )

    def set_weight(self, name: str, values: Array) -> None:
        self.set_cost(name, values)

    def shown(self, outcome: Outcome) -> tuple[Array, Array]:
        state, estimate = self._truth()
        return state.T / self._frame_size, estimate.T / self._frame_size

    def _unscaled(self, outcome: Outcome) -> Outcome:
        if self._unit != 1:
            state_and_error(outcome.observation)[...] *= np.float32(self._unit)
        outcome.envelope[:] = self._frame_size**2
        outcome.control_cost = outcome.cost
        return outcome

    def current(self) -> Outcome:
        return self._unscaled(super().current())

    def step(
        self, rng: np.random.Generator, actions: np.ndarray, spent: Outcome | None = None
    ) -> Outcome:
        if not self.charges:
            return self._unscaled(super().step(rng, actions, spent))
        state, pair = self._truth()[0], self.pair.copy()
        outcome = super().step(rng, actions, spent)
        applied, weights = self._applied(pair, outcome), self.problem.weights
        outcome.cost[:] = 0.0
        if self.problem.form == "estimation":
            add_form(weights.error, state - applied, outcome.cost)
        else:
            add_form(weights.state, self._truth()[0], outcome.cost)
            add_form(weights.estimate, applied, outcome.cost)
        outcome.reward[:] = -(outcome.cost + self.problem.price * outcome.transmitted)
        return self._unscaled(outcome)
