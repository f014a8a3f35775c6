"""A loop whose objective is a quadratic cost, plus a price for each packet."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._files import files, matrices
from ett_gym._objectives import COST, Objective
from ett_gym._support import Array, checks, lyapunov
from ett_gym.channels import Channel
from ett_gym.problem import _file, _systems
from ett_gym.problem._problem import SHORTCUTS, Problem, measuring, without_shortcuts
from ett_gym.problem._sensor import Sensor, unseen_mode
from ett_gym.problem._task import OneLoop
from ett_gym.problem._typical import Typical, typical_sizes
from ett_gym.problem._weights import Weights

_OF_BOTH = "state_matrix", "noise_cov", "channel", "price", "noise", "sensor", "delay"
_FIELDS = {
    "lqg": (*_OF_BOTH, "input_matrix", "gain", "state_cost", "input_cost", "between_packets"),
    "estimation": (*_OF_BOTH, "error_cost"),
}
_DEFAULTS = {"gain": None, "sensor": None, "delay": 0, "between_packets": "predict"}
"""A field that has this value stays out of a file."""
_ENVELOPE_FIELDS = "rate", "bound", "overshoot", "norm_weight", "initial_state"
_ENVELOPE_ATTRIBUTES = "rate", "bound", "overshoot", "envelope", "settling_time", "basic", "offset"
_SAME_GAIN = 1e-8


class NoEnvelopeError(AttributeError, ValueError):
    """Something that belongs to the envelope was asked of a cost problem."""


def refuse_cost_problem(what: str) -> NoReturn:
    raise NoEnvelopeError(
        f"{what} belongs to the envelope objective, and a cost problem has no envelope: it ranks "
        "policies by their total cost. For an envelope, describe the plant as a Problem"
    )


def _weight(name: str, value: "ArrayLike | None", size: int) -> Array:
    return checks.semidefinite(name, matrices.resolved(name, 1.0 if value is None else value), size)


def _reject_keywords(given: Mapping[str, object], known: tuple[str, ...], what: str) -> None:
    for name in given:
        if name in _ENVELOPE_FIELDS:
            refuse_cost_problem(name)
    checks.reject_unknown(given, known, what)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class CostProblem(OneLoop):
    """A loop whose policy must minimise a long-run mean cost, in the user's own units. It is
    checked when built, and immutable.

    Make one with :meth:`lqg` or :meth:`estimation`. With t_k = 1 where a packet is sent, step k
    costs::

        x_{k+1}ᵀ·state_cost·x_{k+1} + u_kᵀ·input_cost·u_k + price·t_k     in LQG
        (x_k − x̂⁺_k)ᵀ·error_cost·(x_k − x̂⁺_k) + price·t_k                 in estimation

    The loop's equations are those of :class:`Problem`. In estimation there is no input, and the
    receiver runs the plant's model between packets. A policy sees x and e unscaled.

    Parameters
    ----------
    state_matrix : (n, n) array_like
        The matrix A, which moves the n states by one discrete step.
    input_matrix : (n, m) array_like, optional
        The matrix B, through which the inputs act. Without one, the problem is one of estimation.
    gain : (m, n) array_like, optional
        L in u = +L x̂. The default is LQR's for the two costs, and follows them in :meth:`replace`.
    noise_cov : (n, n) array_like
        The covariance of the noise in one step. One number is that multiple of I, and a flat list
        the diagonal. The three weights are written likewise.
    channel : Bernoulli, GilbertElliott, MarkovChannel or Trace
        The model of the link, which decides the packets that are lost.
    price : float
        What each packet costs, whether or not it arrives. 0 by default.
    state_cost, input_cost : array_like, optional
        The weights Q and R of LQG, I by default.
    error_cost : array_like, optional
        The weight W of the estimation error, I by default.
    noise, sensor, delay, between_packets
        As for :class:`Problem`. The last is for LQG only.

    Examples
    --------
    >>> from ett_gym import Bernoulli
    >>> walk = CostProblem.estimation(1.0, noise_cov=1, channel=Bernoulli(0.7), price=100)
    >>> walk.replace(price=300).price
    300.0
    """

    __module__ = "ett_gym.problem"  # Pickles name the class by its public path.

    state_matrix: Array
    input_matrix: Array
    gain: Array
    noise_cov: Array
    channel: Channel
    price: float
    state_cost: Array | None
    input_cost: Array | None
    error_cost: Array | None
    noise: str
    sensor: Sensor | None
    delay: int
    between_packets: str | Array

    norm_weight: ClassVar[None] = None

    def __init__(
        self,
        state_matrix: "ArrayLike",
        input_matrix: "ArrayLike | None" = None,
        gain: "ArrayLike | None" = None,
        *,
        noise_cov: "ArrayLike",
        channel: Channel,
        price: float = 0.0,
        state_cost: "ArrayLike | None" = None,
        input_cost: "ArrayLike | None" = None,
        error_cost: "ArrayLike | None" = None,
        noise: str = "gaussian",
        sensor: Sensor | None = None,
        delay: int = 0,
        between_packets: "str | ArrayLike" = "predict",
    ) -> None:
        fields: dict[str, Any] = dict.fromkeys(("state_cost", "input_cost", "error_cost"))
        fields["price"] = checks.non_negative("price", price)
        fields["_is_gain_given"] = gain is not None
        if input_matrix is None:
            is_predicting = isinstance(between_packets, str) and between_packets == "predict"
            if not is_predicting or any(v is not None for v in (gain, state_cost, input_cost)):
                raise ValueError(
                    "gain, state_cost, input_cost and between_packets are for LQG, which needs an "
                    "input_matrix. Estimation has error_cost"
                )
            a = _systems.checked_square(state_matrix)
            fields["error_cost"] = _weight("error_cost", error_cost, len(a))
            # A controller that cancels all that it knows leaves the error as the only state.
            b, gain = np.eye(len(a)), -a
        elif error_cost is not None:
            raise ValueError("error_cost is for estimation. LQG has state_cost and input_cost")
        else:
            a, b = _systems.checked_pair(state_matrix, input_matrix)
            fields["state_cost"] = _weight("state_cost", state_cost, len(a))
            fields["input_cost"] = _weight("input_cost", input_cost, b.shape[1])
            if gain is None:
                costs = fields["state_cost"], fields["input_cost"]
                gain = _systems.lqr_gain(a, b, *costs, names=("state_cost", "input_cost"))

        # From rest the envelope is its bound, so with a bound of 1 no observation is scaled.
        start, rate, bound = np.zeros(len(a)), 0.5, 1.0
        more: dict[str, Any] = {"sensor": sensor, "delay": delay}
        more["between_packets"] = between_packets
        loop = Problem(a, b, gain, noise_cov, start, rate, bound, channel, noise, **more)
        fields |= {name: getattr(loop, name) for name in _FIELDS["lqg"] if name not in fields}
        if input_matrix is None:
            fields |= {"input_matrix": np.zeros((len(a), 0)), "gain": np.zeros((0, len(a)))}
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(fields, _simulated=loop)
        self._require_a_meaningful_cost()

    def _require_a_meaningful_cost(self) -> None:
        if not self.simulated.basic.noise_cov.any():
            raise ValueError(
                "noise_cov must not be zero. Without noise the receiver is never wrong, so no "
                "packet is of any use"
            )
        on_the_plant = np.sum(self.weights, axis=0)
        if not on_the_plant.any():
            raise ValueError("the weights of the cost must not all be zero")
        mode = unseen_mode(self.state_matrix, on_the_plant)
        if mode is not None:
            raise ValueError(
                f"the cost does not weigh the plant's mode with |λ| = {abs(mode):.6g} ≥ 1, which "
                "could then run away for free. Give it some weight, or leave its states out"
            )

    @classmethod
    def lqg(
        cls,
        sys: "_systems.SystemLike",
        dt: float | None = None,
        gain: "ArrayLike | None" = None,
        *,
        measurement_noise: "ArrayLike | None" = None,
        **fields: Any,
    ) -> Self:
        """The control of a plant over the link, at a cost on its state and its input.

        Parameters
        ----------
        sys : python-control or SciPy state-space model, or (A, B) or (A, B, C, D)
            As for :meth:`Problem.from_system`.
        dt : float, optional
            The sampling period of a continuous model. The weights and the noise are still those
            of one discrete step.
        gain : (m, n) array_like, optional
            L in u = +L x̂. The default is LQR's for the two costs.
        measurement_noise : array_like or float, optional
            The noise of a sensor that measures the model's outputs, or all states if it has no C.
        **fields
            ``noise_cov`` and ``channel``, and any of ``price``, ``state_cost``, ``input_cost``,
            ``noise``, ``sensor``, ``delay`` and ``between_packets``, as for the class.
        """
        a, b, outputs = _systems.discrete_plant(sys, dt)
        fields = _checked_fields("lqg", fields, outputs, measurement_noise)
        return cls(a, b, gain, **fields)

    @classmethod
    def estimation(
        cls,
        state_matrix: "ArrayLike",
        dt: float | None = None,
        *,
        measurement_noise: "ArrayLike | None" = None,
        **fields: Any,
    ) -> Self:
        """The remote estimation of x_{k+1} = A x_k + v_k, at a cost on the receiver's error.

        Parameters
        ----------
        state_matrix : (n, n) array_like
            The matrix A, stable or not.
        dt : float, optional
            The sampling period, if A is that of dx/dt. The weight and the noise are still those of
            one discrete step.
        measurement_noise : array_like or float, optional
            The noise of a sensor that measures all states.
        **fields
            ``noise_cov`` and ``channel``, and any of ``price``, ``error_cost``, ``noise``,
            ``sensor`` and ``delay``, as for the class.
        """
        a = _systems.checked_square(state_matrix)
        a, _, outputs = _systems.discrete_plant((a, np.zeros((len(a), 1))), dt)
        return cls(a, **_checked_fields("estimation", fields, outputs, measurement_noise))

    @property
    def objective(self) -> Objective:
        """What is best on this task, for ett-gym's own use."""
        return COST

    @property
    def form(self) -> str:
        """``"lqg"`` or ``"estimation"``."""
        return "lqg" if self.error_cost is None else "estimation"

    @property
    def simulated(self) -> Problem:
        """The problem whose equations are simulated, for ett-gym's own use. Its envelope is 1, and
        is no objective. In estimation its state is the error."""
        return vars(self)["_simulated"]

    @functools.cached_property
    def weights(self) -> Weights:
        """The cost in the terms of :attr:`simulated`, for ett-gym's own use."""
        if self.state_cost is None or self.input_cost is None:
            assert self.error_cost is not None
            return Weights.of_estimation(self.error_cost)
        return Weights.of_control(self.simulated, self.state_cost, self.input_cost)

    @functools.cached_property
    def _control_value(self) -> Array:
        """P, for which xᵀPx is all later cost from x if the controller always knows the state."""
        return lyapunov(self.simulated.closed_loop.T, self.weights.state + self.weights.estimate)

    @functools.cached_property
    def error_weight(self) -> Array:
        """What the error e⁺ of one step costs: W in estimation, and Γ = Lᵀ(R + BᵀPB)L in LQG.

        Under LQR's gain and a predicting controller, LQG costs a constant plus the mean of e⁺ᵀΓe⁺.
        """
        feedback = self.input_matrix @ self.gain
        on_the_input = self.weights.estimate + feedback.T @ self._control_value @ feedback
        return self.weights.error + on_the_input

    @functools.cached_property
    def why_not_errors_alone(self) -> str | None:
        """Why the cost depends on more than the error, or None if it does not."""
        if not self.predicts:
            return "the controller does not predict between packets"
        if self._is_gain_lqr():
            return None
        return "the gain is not LQR's for these costs"

    def _is_gain_lqr(self) -> bool:
        """The best gain is the one from which no small change of the input gains anything."""
        if self.input_cost is None or not vars(self)["_is_gain_given"]:
            return True
        now = self.input_cost @ self.gain
        pull = self.input_matrix.T @ self._control_value
        later = pull @ self.simulated.closed_loop
        sizes = np.abs(now) + np.abs(pull) @ np.abs(self.state_matrix)
        return bool((np.abs(now + later) <= _SAME_GAIN * sizes).all())

    @functools.cached_property
    def typical(self) -> Typical:
        """Rough sizes by which a learner can scale what it sees: the steps of ``silence`` after
        which a timer would send, the ``error`` ‖e‖ and the ``state`` ‖x‖ by then, and the ``cost``
        of a step."""
        return typical_sizes(self.simulated.basic, self.error_weight, self.price)

    @property
    def initial_state(self) -> Array:
        """Zero. The long run does not depend on the start."""
        return self.simulated.initial_state

    @property
    def closed_loop(self) -> Array:
        """The matrix A + BL, which in estimation is A."""
        return self.state_matrix + self.input_matrix @ self.gain

    @property
    def estimate_map(self) -> Array:
        """M, which moves the receiver's estimate on by one step."""
        return self.closed_loop if self.predicts else self.simulated.estimate_map

    @property
    def predicts(self) -> bool:
        """Whether the receiver runs the plant's true model between packets."""
        return self.simulated.predicts

    @property
    def kalman_gain(self) -> Array | None:
        """K in s = prediction + K·(y − C·prediction), the sensor's filter. None without one."""
        return self.simulated.kalman_gain

    @property
    def changeable(self) -> tuple[str, ...]:
        """The keywords that :meth:`replace` takes."""
        return (*_FIELDS[self.form], *SHORTCUTS)

    def _arguments(self) -> dict[str, Any]:
        arguments = {name: getattr(self, name) for name in _FIELDS[self.form]}
        if "gain" in arguments and not vars(self)["_is_gain_given"]:
            arguments["gain"] = None
        return arguments

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, as :meth:`Problem.replace` gives. A gain that was not
        given is worked out again."""
        _reject_keywords(changes, self.changeable, "keyword")
        return type(self)(**self._arguments() | without_shortcuts(self.simulated, changes))

    def to_dict(self) -> dict[str, Any]:
        """The fields as lists, numbers and text, ready for JSON."""
        fields = files.plain(self._arguments())
        kept = {k: v for k, v in fields.items() if k not in _DEFAULTS or v != _DEFAULTS[k]}
        return {"objective": self.form, **kept}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The inverse of :meth:`to_dict`."""
        checks.require_keys(fields, ["objective"], "a cost problem")
        form = checks.choice("objective", fields["objective"], _FIELDS)
        arguments = {name: value for name, value in fields.items() if name != "objective"}
        _reject_keywords(arguments, _FIELDS[form], "key")
        checks.require_keys(arguments, _needed(form), "a cost problem")
        return cls(**arguments)

    @classmethod
    def load(cls, path: files.PathLike) -> "CostProblem":
        """Read a TOML problem file. Bad contents raise a ``ValueError`` that names the file."""
        with files.naming(path):
            return cost_problem_of_table(_file.read_table(path), Path(path).parent)

    def save(self, path: files.PathLike) -> None:
        """Write a TOML file that :meth:`load` reads back exactly."""
        files.write_atomically(path, _file.render(self.to_dict()))

    @functools.cached_property
    def _identity(self) -> tuple[object, ...]:
        costs = self.state_cost, self.input_cost, self.error_cost
        # Adding 0 turns −0, which equals 0 but has other bytes, into 0.
        as_bytes = (None if cost is None else (cost + 0.0).tobytes() for cost in costs)
        return self.simulated, self.price, *as_bytes

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CostProblem):
            return NotImplemented
        return self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy's arrays are read-only too.
        return functools.partial(type(self), **self._arguments()), ()

    if not TYPE_CHECKING:  # A type checker would take every name for an attribute.

        def __getattr__(self, name: str) -> NoReturn:
            if name in _ENVELOPE_ATTRIBUTES:
                refuse_cost_problem(name)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"CostProblem({fields})"


def _needed(form: str) -> list[str]:
    return ["state_matrix", *["input_matrix"] * (form == "lqg"), "noise_cov", "channel"]


def _checked_fields(
    form: str, fields: dict[str, Any], outputs: Array, measurement_noise: "ArrayLike | None"
) -> dict[str, Any]:
    """The constructor's keywords, from those of ``lqg`` or ``estimation``."""
    known = tuple(name for name in _FIELDS[form] if not name.endswith("_matrix"))
    _reject_keywords(fields, (*known, "dt", "measurement_noise"), "keyword")
    checks.require_keys(fields, ("noise_cov", "channel"), "a cost problem")
    if measurement_noise is None:
        return fields
    return fields | {"sensor": measuring(outputs, measurement_noise, fields.get("sensor"))}


def cost_problem_of_table(table: dict[str, Any], folder: Path) -> CostProblem:
    """What a problem file with an ``objective`` describes."""
    _file.check_layout(table, ("objective", "dt", *_FIELDS["lqg"], "error_cost"))
    if "objective" not in table:
        raise ValueError('a cost problem\'s file needs objective = "lqg" or "estimation"')
    form = checks.choice("objective", table.pop("objective"), _FIELDS)
    _reject_keywords(table, (*_FIELDS[form], "dt", "measurement_noise"), "key")
    checks.require_keys(table, _needed(form), "a cost problem's file")
    fields = _file.with_files_read(table, folder)
    state_matrix = fields.pop("state_matrix")
    if form == "estimation":
        return CostProblem.estimation(state_matrix, **fields)
    return CostProblem.lqg((state_matrix, fields.pop("input_matrix")), **fields)
