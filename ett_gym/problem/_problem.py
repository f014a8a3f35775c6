"""The problem as a frozen, validated value."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ett_gym._support import Array, checks, files, spectral_radius
from ett_gym.channels import Bernoulli, Channel, as_channel
from ett_gym.problem import _file, _noise, _systems


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Problem:
    """A plant, its controller, a lossy link and an objective: a frozen, validated value.

    ::

        x̂⁺_k    = x_k if a packet arrives at k, else x̂_k
        x_{k+1} = A x_k + Q L x̂⁺_k + v_k
        x̂_{k+1} = (A + Q L) x̂⁺_k

    The objective is E‖x_k‖² ≤ max(c^{2k} ‖x_0‖², B) for every k ≥ 1.

    Parameters
    ----------
    state_matrix : (n, n) array_like
        A. A number serves as a 1×1 matrix, here and below. n is at most 256.
    input_matrix : (n, m) array_like
        The paper's Q, and a control toolbox's B.
    gain : (m, n) array_like
        L in u = +L x̂, the negative of what ``dlqr`` returns. A + QL must be stable.
    noise_cov : (n, n) array_like
        Σ, the covariance of v_k.
    initial_state : (n,) array_like
        x_0, which the controller knows.
    rate : float
        c, in (0, 1).
    bound : float
        B, the ultimate bound on the second moment.
    channel : Bernoulli or GilbertElliott
    noise : {"gaussian", "uniform", "laplace"}
        v_k is Σ^½ times independent draws from this law at unit variance.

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

    @checks.explains_keywords
    def __init__(
        self,
        state_matrix: ArrayLike,
        input_matrix: ArrayLike,
        gain: ArrayLike,
        noise_cov: ArrayLike,
        initial_state: ArrayLike,
        rate: float,
        bound: float,
        channel: Channel,
        noise: str = "gaussian",
    ) -> None:
        a, q = checks.plant(state_matrix, input_matrix)
        n, m = q.shape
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
        }
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)
        if not 0 < self.rate < 1:
            raise ValueError(f"rate must lie strictly between 0 and 1; got {self.rate:g}")
        if self.bound < (least := 1e-30):
            raise ValueError(f"bound must be at least {least:g}; got {self.bound:g}")
        if (radius := spectral_radius(self.closed_loop)) >= 1:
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

    @property
    def dimension(self) -> int:
        """n, the number of states."""
        return len(self.state_matrix)

    @property
    def closed_loop(self) -> Array:
        """Ā = A + QL."""
        return self.state_matrix + self.input_matrix @ self.gain

    def envelope(self, k: ArrayLike) -> Array:
        """env_k = max(c^{2k} ‖x_0‖², B), for one time or many."""
        start = self.initial_state @ self.initial_state
        return np.maximum(self.rate ** (2.0 * np.asarray(k)) * start, self.bound)

    @property
    def settling_time(self) -> int:
        """The first k at which the envelope equals the bound."""
        excess = max(float(self.initial_state @ self.initial_state) / self.bound, 1.0)
        return int(np.ceil(np.log(excess) / (-2 * np.log(self.rate))))

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some fields changed. ``success_prob=p`` means ``channel=Bernoulli(p)``."""
        checks.reject_unknown(changes, CHANGEABLE)
        if "success_prob" in changes:
            if "channel" in changes:
                raise ValueError("give success_prob or channel; got both")
            changes["channel"] = Bernoulli(changes.pop("success_prob"))
        return dataclasses.replace(self, **changes)

    @classmethod
    @checks.explains_keywords
    def from_system(
        cls,
        sys: Any,
        dt: float | None = None,
        gain: ArrayLike | None = None,
        *,
        noise_cov: ArrayLike,
        initial_state: ArrayLike,
        rate: float,
        bound: float,
        channel: Channel,
        noise: str = "gaussian",
        state_weight: ArrayLike | None = None,
        input_weight: ArrayLike | None = None,
    ) -> "Problem":
        """Build a problem from a state-space model.

        Parameters
        ----------
        sys : python-control or SciPy state-space model, or an (A, B) pair
            A discrete model goes in as it is. A continuous one is sampled with a zero-order
            hold. A pair counts as continuous exactly when ``dt`` is given. The output matrices
            play no part, as the sensor sees the whole state.
        dt : float, optional
            The sampling period of a continuous model.
        gain : (m, n) array_like, optional
            L in u = +L x̂. The default is the discrete LQR gain.
        noise_cov : (n, n) array_like or float
            The covariance of the noise in one discrete step. A number means that multiple of I.
        state_weight, input_weight : array_like or float, optional
            The LQR weights, I by default. A number means that multiple of I.
        initial_state, rate, bound, channel, noise
            As for :class:`Problem`.
        """
        a, b = _systems.discrete_plant(sys, dt)
        if gain is None:
            gain = _systems.lqr_gain(a, b, state_weight, input_weight)
        elif state_weight is not None or input_weight is not None:
            raise ValueError("give a gain or LQR weights (state_weight, input_weight); got both")
        covariance = _systems.scaled_identity("noise_cov", noise_cov, len(a))
        return cls(a, b, gain, covariance, initial_state, rate, bound, channel, noise)

    @classmethod
    def load(cls, path: files.PathLike) -> "Problem":
        """Read a TOML problem file. Bad contents raise a ``ValueError`` that names the file."""
        with files.naming(path):
            return cls.from_system(**_file.read(path))

    def save(self, path: files.PathLike) -> None:
        """Write a TOML file that :meth:`load` reads back exactly."""
        files.write_atomically(path, _file.render(self.to_dict()))

    def to_dict(self) -> dict[str, Any]:
        """The fields as lists, numbers and text, ready for JSON."""
        return {name: files.plain(getattr(self, name)) for name in _FIELDS}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Problem":
        """The inverse of :meth:`to_dict`."""
        checks.reject_unknown(fields, _FIELDS, "key")
        checks.require_keys(fields, REQUIRED, "a problem")
        return cls(**fields)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Problem):
            return NotImplemented
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in _FIELDS)

    def __hash__(self) -> int:
        return hash((self.rate, self.bound, self.channel, *self.state_matrix.flat))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy's arrays are read-only too.
        return type(self), tuple(getattr(self, name) for name in _FIELDS)


_FIELDS = tuple(field.name for field in dataclasses.fields(Problem))
REQUIRED = tuple(name for name in _FIELDS if name != "noise")
CHANGEABLE = (*_FIELDS, "success_prob")
