"""The problem as a frozen, validated value."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._files import files, matrices
from ett_gym._support import Array, checks, spectral_radius
from ett_gym.channels import Bernoulli, Channel, as_channel
from ett_gym.problem import _controller, _file, _noise, _systems
from ett_gym.problem._reduction import Reduction, reduce
from ett_gym.problem._sensor import Sensor, as_sensor
from ett_gym.problem._task import OneLoop

MAX_DELAY = 100


class _Derived:
    """Holds what follows from the fields, so that ``vars`` of a problem gives only those."""

    __slots__ = ("_basic", "_hash", "_reduction")
    _hash: int
    _basic: Any
    _reduction: Reduction


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Problem(_Derived, OneLoop):
    """A plant, its controller, a lossy link and an objective. It is checked when built, and
    immutable.

    ::

        x̂⁺_k    = x_k if a packet arrives at k, else x̂_k
        x_{k+1} = A x_k + Q L x̂⁺_k + v_k
        x̂_{k+1} = M x̂⁺_k,    where M = A + Q L unless ``between_packets`` says otherwise

    The objective is E‖x_k‖² ≤ max(γ c^{2k} ‖x_0‖², B) for every k ≥ 1, where ‖x‖² = xᵀWx.

    Parameters
    ----------
    state_matrix : (n, n) array_like
        The matrix A, which moves the n states by one step. n is at most 256. Here and below, a
        number serves as a 1×1 matrix, and text may spell one as ``"[1 2; 3 4]"`` or name a file, as
        in ``"plant.mat:A"``.
    input_matrix : (n, m) array_like
        The matrix Q, through which the m inputs act on the state. Control toolboxes call it B.
    gain : (m, n) array_like
        The controller's feedback matrix L, in u = +L x̂. That is the negative of what ``dlqr``
        returns. A + QL must be stable.
    noise_cov : (n, n) array_like
        The covariance Σ of the noise v_k. One number is that multiple of I, and a flat list the
        diagonal.
    initial_state : (n,) array_like
        The state x_0 at the start, which the controller knows.
    rate : float
        The envelope's decay rate c per step, between 0 and 1.
    bound : float
        The constant B at which the envelope ends, and so the limit on E‖x‖² in the long run.
    channel : Bernoulli, GilbertElliott, MarkovChannel or Trace
        The model of the link, which decides the packets that are lost.
    noise : {"gaussian", "uniform", "laplace"}
        The noise's distribution. v_k is Σ^½ times independent draws from it, each with variance 1.
    overshoot : float
        The factor γ ≥ 1 on the envelope's decaying part, for a state that grows before it decays.
    norm_weight : (n, n) array_like, optional
        The weight W of the norm, which is positive definite and I by default. Write it as
        ``noise_cov``. Observations, squared norms and thresholds are in the coordinates W^½x.
    sensor : Sensor, optional
        A noisy or partial measurement in place of the whole state (docs/proofs.md).
    delay : int
        The steps, up to 100, that a packet takes to reach the controller.
    between_packets : {"predict", "hold", "zero"} or (n, n) array_like
        What the controller does while no packet arrives, which is the matrix M above. It runs the
        plant's model (A + QL), keeps its last input (I), applies none (0), or runs a model of your
        own for one discrete step.

    Examples
    --------
    >>> problem = Problem(1.05, 1.0, -0.119, 1.0, 155.0, 0.98, 15.5, Bernoulli(0.6))
    >>> problem.replace(bound=20.0).bound
    20.0
    """

    __module__ = "ett_gym.problem"  # Pickles name the class by its public path.

    state_matrix: Array
    input_matrix: Array
    gain: Array
    noise_cov: Array
    initial_state: Array
    rate: float
    bound: float
    channel: Channel
    noise: str
    overshoot: float
    norm_weight: Array | None
    sensor: Sensor | None
    delay: int
    between_packets: str | Array

    _must_be_stable = True

    # ArrayLike is quoted in this file so that help() shows its name and not its definition.
    @checks.explains_keywords
    def __init__(
        self,
        state_matrix: "ArrayLike",
        input_matrix: "ArrayLike",
        gain: "ArrayLike",
        noise_cov: "ArrayLike",
        initial_state: "ArrayLike",
        rate: float,
        bound: float,
        channel: Channel,
        noise: str = "gaussian",
        *,
        overshoot: float = 1.0,
        norm_weight: "ArrayLike | None" = None,
        sensor: Sensor | None = None,
        delay: int = 0,
        between_packets: "str | ArrayLike" = "predict",
    ) -> None:
        a, q = _systems.checked_pair(state_matrix, input_matrix)
        n, m = q.shape
        gain, noise_cov, initial_state, norm_weight = map(
            functools.partial(matrices.resolved, size=(n, m)),
            ("gain", "noise_cov", "initial_state", "norm_weight"),
            (gain, noise_cov, initial_state, norm_weight),
        )
        fields = {
            "state_matrix": a,
            "input_matrix": q,
            "gain": checks.matrix("gain", gain, m, n),
            "noise_cov": checks.semidefinite("noise_cov", noise_cov, n),
            "initial_state": checks.vector("initial_state", initial_state, n),
            "rate": checks.number("rate", rate),
            "bound": checks.positive("bound", bound),
            "channel": as_channel(channel),
            "noise": checks.choice("noise", noise, _noise.LAWS),
            "overshoot": checks.number("overshoot", overshoot),
            "norm_weight": None
            if norm_weight is None
            else checks.definite("norm_weight", norm_weight, n),
            "sensor": as_sensor(sensor),
            "delay": checks.integer("delay", delay, 0),
            "between_packets": _controller.checked(between_packets, n),
        }
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)
        if not 0 < self.rate < 1:
            raise ValueError(f"rate must lie strictly between 0 and 1; got {self.rate:g}")
        if self.bound < (least := 1e-30):
            raise ValueError(f"bound must be at least {least:g}; got {self.bound:g}")
        if self._must_be_stable and (radius := spectral_radius(self.closed_loop)) >= 1:
            message = (
                "gain must make state_matrix + input_matrix @ gain stable (spectral radius "
                f"below 1); got a radius of {radius:.6g}."
            )
            if spectral_radius(a - q @ self.gain) < 1:
                message += (
                    " The negated gain would be stable: here u = +gain·x̂, while dlqr and place "
                    "return K for u = −Kx."
                )
            raise ValueError(message)
        if self.overshoot < 1:
            raise ValueError(f"overshoot is a factor and must be 1 or more; got {self.overshoot:g}")
        if self.delay > MAX_DELAY:
            raise ValueError(f"delay must be at most {MAX_DELAY} steps; got {self.delay}")
        if self.sensor is not None and self.noise != "gaussian":
            raise ValueError(
                "a sensor needs Gaussian noise, as only then is the Kalman filter's error "
                f"independent of what it sends; got noise={self.noise!r}"
            )
        is_basic = self.norm_weight is None and self.sensor is None and not self.delay
        object.__setattr__(self, "_basic", None if is_basic else self._reduced())
        # Adding 0 turns −0, which equals 0 but has other bytes, into 0.
        keys = [(v + 0.0).tobytes() if isinstance(v, np.ndarray) else v for v in fields.values()]
        object.__setattr__(self, "_hash", hash(tuple(keys)))

    @property
    def reduction(self) -> Reduction:
        """The filter and the coordinates behind :attr:`basic`, for ett-gym's own use."""
        if not hasattr(self, "_reduction"):
            parts = self.state_matrix, self.noise_cov, self.norm_weight, self.sensor, self.delay
            object.__setattr__(self, "_reduction", reduce(*parts))
        return self._reduction

    @property
    def basic(self) -> "Problem":
        """An equivalent problem with no weight, sensor or delay, whose state the observation shows.

        Its state is the sensor's prediction of W^½x at ``delay`` steps ahead, and its bound is
        B − F. It is there for the analysis: the objective stays this problem's own.
        """
        return self if self._basic is None else self._basic

    def _reduced(self) -> "Problem":
        reduced = self.reduction
        with np.errstate(over="ignore", invalid="ignore"):
            start = _controller.first_steps(self.silent_map, self.initial_state, self.delay)[0][-1]
        between = "predict" if self.predicts else self.between_packets
        if not isinstance(between, str):
            between = reduced.root @ between @ reduced.inverse_root
        try:
            return Problem(
                reduced.plant,
                reduced.root @ self.input_matrix,
                self.gain @ reduced.inverse_root,
                reduced.noise_cov,
                reduced.root @ start,
                self.rate,
                max(self.bound - reduced.offsets[-1], 1e-30),
                self.channel,
                self.noise,
                overshoot=self.overshoot,
                between_packets=between,
            )
        except ValueError as error:
            raise ValueError(
                f"norm_weight or delay is too extreme for this plant: with it, {error}"
            ) from None

    @property
    def kalman_gain(self) -> Array | None:
        """K in s = prediction + K·(y − C·prediction), the sensor's filter. None without one."""
        return None if self.sensor is None else np.array(self.reduction.filter_gain)

    @property
    def offset(self) -> float:
        """The part F of E‖x‖² that is due to the sensor's noise and the delay, and that no policy
        can remove."""
        return 0.0 if self.basic is self else self.reduction.offsets[-1]

    floor = offset  # Its name up to 0.4.0.

    @property
    def start(self) -> Array:
        """W^½x_0, the initial state in the coordinates of the norm."""
        weighted = self.norm_weight is not None
        return self.reduction.root @ self.initial_state if weighted else self.initial_state

    @property
    def closed_loop(self) -> Array:
        """The matrix Ā = A + QL, which moves the state if the controller knows it exactly."""
        return self.state_matrix + self.input_matrix @ self.gain

    @property
    def estimate_map(self) -> Array:
        """M, which moves the controller's estimate on by one step."""
        return _controller.matrix(self.between_packets, self.closed_loop)

    @property
    def silent_map(self) -> Array:
        """F₀ = [[M, 0], [Ā − M, A]], which moves (x̂, e) on by a step in which nothing arrives."""
        model = self.estimate_map
        return np.block([[model, 0 * model], [self.closed_loop - model, self.state_matrix]])

    @property
    def predicts(self) -> bool:
        """Whether the controller runs the plant's true model between packets, so that M = Ā."""
        if isinstance(self.between_packets, str):
            return self.between_packets == "predict"
        return np.array_equal(self.between_packets, self.closed_loop)

    def envelope(self, k: "ArrayLike") -> Array:
        """env_k = max(γ c^{2k} ‖x_0‖², B), for one time or many."""
        start = self.overshoot * (self.start @ self.start)
        return np.maximum(self.rate ** (2.0 * np.asarray(k)) * start, self.bound)

    @property
    def settling_time(self) -> int:
        """The first k at which the envelope equals the bound."""
        excess = max(self.overshoot * float(self.start @ self.start) / self.bound, 1.0)
        return int(np.ceil(np.log(excess) / (-2 * np.log(self.rate))))

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some fields changed. ``success_prob=p`` means ``channel=Bernoulli(p)``.

        ``measurement_noise=R`` changes the sensor's noise. With no sensor, it measures all states.
        """
        checks.reject_unknown(changes, CHANGEABLE)
        return dataclasses.replace(self, **without_shortcuts(self, changes))

    @property
    def changeable(self) -> tuple[str, ...]:
        """The keywords that :meth:`replace` takes."""
        return CHANGEABLE

    @property
    def simulated(self) -> "Problem":
        """Itself. A cost problem gives another, for ett-gym's own use."""
        return self

    @classmethod
    @checks.explains_keywords
    def from_system(
        cls,
        sys: "_systems.SystemLike",
        dt: float | None = None,
        gain: "ArrayLike | None" = None,
        *,
        noise_cov: "ArrayLike",
        initial_state: "ArrayLike",
        rate: float,
        bound: float,
        channel: Channel,
        noise: str = "gaussian",
        state_weight: "ArrayLike | None" = None,
        input_weight: "ArrayLike | None" = None,
        overshoot: float = 1.0,
        norm_weight: "ArrayLike | None" = None,
        sensor: Sensor | None = None,
        measurement_noise: "ArrayLike | None" = None,
        delay: int = 0,
        between_packets: "str | ArrayLike" = "predict",
    ) -> "Problem":
        """Build a problem from a state-space model.

        Parameters
        ----------
        sys : python-control or SciPy state-space model, or (A, B) or (A, B, C, D)
            A discrete model goes in as it is. A continuous one is sampled with a zero-order
            hold. A tuple counts as continuous exactly when ``dt`` is given, except SciPy's
            discrete (A, B, C, D, dt). A ``dt`` must match a discrete model's own.
        dt : float, optional
            The sampling period of a continuous model.
        gain : (m, n) array_like, optional
            L in u = +L x̂. The default is the discrete LQR gain.
        noise_cov : (n, n) array_like or float
            The covariance of the noise in one discrete step.
        state_weight, input_weight : array_like or float, optional
            The LQR weights, I by default, in the forms of ``noise_cov``.
        measurement_noise : array_like or float, optional
            R, for a sensor that measures the model's outputs C x, or all states if it has no C.
            Without this or ``sensor``, the whole state is seen exactly.
        initial_state, rate, bound, channel, noise, overshoot, norm_weight, sensor, delay
            As for :class:`Problem`.
        between_packets : str or (n, n) array_like
            As for :class:`Problem`. A matrix is for one discrete step, even where ``dt`` is given.
        """
        a, b, outputs = _systems.discrete_plant(sys, dt)
        if gain is None:
            gain = _systems.lqr_gain(a, b, state_weight, input_weight)
        elif state_weight is not None or input_weight is not None:
            raise ValueError("give a gain or LQR weights (state_weight, input_weight); got both")
        if measurement_noise is not None:
            sensor = measuring(outputs, measurement_noise, sensor)
        more: dict[str, Any] = {
            "overshoot": overshoot,
            "norm_weight": norm_weight,
            "sensor": sensor,
            "delay": delay,
            "between_packets": between_packets,
        }
        return cls(a, b, gain, noise_cov, initial_state, rate, bound, channel, noise, **more)

    @classmethod
    def load(cls, path: files.PathLike) -> "Problem":
        """Read a TOML problem file. Bad contents raise a ``ValueError`` that names the file."""
        with files.naming(path):
            return cls.from_system(**_file.arguments(_file.read_table(path), Path(path).parent))

    def save(self, path: files.PathLike) -> None:
        """Write a TOML file that :meth:`load` reads back exactly."""
        files.write_atomically(path, _file.render(self.to_dict()))

    def to_dict(self) -> dict[str, Any]:
        """The fields as lists, numbers and text, ready for JSON. The last five only if set."""
        fields = {name: files.plain(getattr(self, name)) for name in _FIELDS}
        return {k: v for k, v in fields.items() if k not in _NEWER or v != _NEWER[k]}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Problem":
        """The inverse of :meth:`to_dict`."""
        checks.reject_unknown(fields, _FIELDS, "key")
        checks.require_keys(fields, REQUIRED, "a problem")
        return cls(**fields)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Problem):
            return NotImplemented
        return self is other or all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in _FIELDS
        )

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy's arrays are read-only too.
        return functools.partial(type(self), **{n: getattr(self, n) for n in _FIELDS}), ()


def without_shortcuts(problem: Problem, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The changes, with a channel and a sensor in place of ``SHORTCUTS``."""
    changes = dict(changes)
    if "success_prob" in changes:
        if "channel" in changes:
            raise ValueError("give success_prob or channel; got both")
        changes["channel"] = Bernoulli(changes.pop("success_prob"))
    if "measurement_noise" in changes:
        outputs = problem.sensor.output_matrix if problem.sensor else np.eye(problem.dimension)
        noise = changes.pop("measurement_noise")
        changes["sensor"] = measuring(outputs, noise, changes.get("sensor"))
    return changes


def measuring(outputs: Any, measurement_noise: Any, sensor: Any) -> Sensor:
    if sensor is not None:
        raise ValueError("give measurement_noise or sensor; got both")
    return Sensor(outputs, measurement_noise)


_FIELDS = tuple(field.name for field in dataclasses.fields(Problem))
_NEWER = {
    "overshoot": 1.0,
    "norm_weight": None,
    "sensor": None,
    "delay": 0,
    "between_packets": "predict",
}
REQUIRED = tuple(name for name in _FIELDS if name not in ("noise", *_NEWER))
SHORTCUTS = "success_prob", "measurement_noise"
CHANGEABLE = (*_FIELDS, *SHORTCUTS)
