"""The look-ahead criterion: the expected performance h at the next reception."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ett_gym._support import Array, checks, compiled, spectral_radius
from ett_gym.moments import Frame, dynamics_of, lyapunov
from ett_gym.paper._symbols import Symbols
from ett_gym.presets import ProblemLike, resolve_loop
from ett_gym.problem import Problem, basic_envelope, noisy_states

_TINY = 1e-150
_LONGEST_HORIZON = 100_000


def _require_convergence(name: str, size: float, p: float) -> None:
    growth = size**2 * (1 - p)
    if growth >= 1:
        raise ValueError(
            f"the look-ahead is infinite for this problem: it needs {name}²(1−p) < 1; "
            f"got {growth:.4g}"
        )


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


class Criterion:
    """G (``exact``) or Ḡ, with everything that does not depend on the state worked out once."""

    def __init__(self, problem: Problem, horizon: int, exact: bool) -> None:
        if horizon > _LONGEST_HORIZON:
            raise ValueError(f"horizon must be at most {_LONGEST_HORIZON}; got {horizon}")
        basic_envelope(problem, 0)  # Refuses a problem whose offset leaves no bound to aim at.
        problem = problem.basic
        self._symbols = symbols = Symbols.of(problem)
        self._horizon = horizon
        self._exact = exact
        self._frame: Frame | None = None
        with np.errstate(over="ignore", invalid="ignore"):
            build = self._exact_terms if exact else self._norm_terms
            weights, self._noise = build(problem)
        if not (np.isfinite(weights).all() and math.isfinite(self._noise)):
            raise ValueError(f"horizon must be short enough not to overflow; got {horizon}")
        self._weights = symbols.p * weights
        self._mean_decay = float(symbols.p * symbols.g(symbols.c**2, horizon))

    def _exact_terms(self, problem: Problem) -> tuple[Array, float]:
        """The quadratic form in (x̂, e), and the noise's share."""
        a, sigma, n, p = problem.state_matrix, problem.noise_cov, problem.dimension, self._symbols.p
        _require_convergence("ρ(A)", spectral_radius(a), p)
        both, metric = scipy.linalg.block_diag(problem.closed_loop, a), np.eye(n)
        frame = dynamics_of(problem.replace(between_packets="predict")).frame
        if not frame.is_diagonal and noisy_states(problem).all():
            self._frame, both, sigma = frame, frame.unheard, frame.noise
            a, metric = both[n:, n:], frame.basis.T @ frame.basis
        series = lyapunov(math.sqrt(1 - p) * both.T, np.tile(metric, (2, 2)))
        silence = np.linalg.matrix_power(both, self._horizon)
        weights = silence.T @ series @ silence
        noise, spread = (1 - p) * np.trace(weights[n:, n:] @ sigma), sigma
        for _ in range(self._horizon):
            noise += np.vdot(metric, spread)
            spread = a @ spread @ a.T
        return weights, float(noise)

    def _norm_terms(self, problem: Problem) -> tuple[Array, float]:
        """The quadratic form in (‖x‖, ‖e‖), and the noise's share."""
        s = self._symbols
        _require_convergence("‖A‖", s.a, s.p)
        _require_convergence("‖Ā‖", s.abar, s.p)
        closed, mixed, opened = (s.g(b, self._horizon) for b in (s.abar**2, s.a * s.abar, s.a**2))
        weights = [[closed, mixed + closed], [mixed + closed, opened + 2 * mixed + closed]]
        return np.array(weights), float(s.spread_at_reception(self._horizon))

    def __call__(
        self, x: Array, e: Array, z: Array, bound: Array, sign_only: bool = False
    ) -> Array:
        """The criterion for x and e of shape (n, count), or with ``sign_only`` a value of its sign.

        ``bound`` is B in the units of the other arguments, so that scaled observations can go
        in as they are.
        """
        s = self._symbols
        parts = np.concatenate([x - e, e]) if self._exact else np.sqrt([_dot(x, x), _dot(e, e)])
        if self._frame is not None:
            parts = self._frame.into(parts)
        value = _dot(self._weights @ parts, parts)
        constants = (self._noise / s.bound, s.c**2, s.p, self._mean_decay, float(self._horizon))
        _add_noise_less_envelope(value, z, bound, constants, sign_only)
        return value


@compiled
def _add_noise_less_envelope(
    value: Array, z: Array, bound: Array, constants: tuple[float, ...], sign_only: bool
) -> None:
    """Add the noise's share, and take off the mean of max(c^{2s} z, B) at the next reception."""
    noise, decay, p, mean_decay, horizon = constants
    first_decay = decay**horizon
    for j in range(len(value)):
        moment, decaying = value[j] + noise * bound[j], mean_decay * z[j]
        # The mean lies between these two, and mostly that settles the sign without a logarithm.
        least, most = max(decaying, bound[j]), max(first_decay * z[j], bound[j])
        if (moment - least) * (moment - most) <= 0 if sign_only else most > bound[j]:
            # After this many losses, B is the larger.
            excess = math.log(max(z[j] / (bound[j] + _TINY), 1.0))
            tries = max(np.ceil(excess / -math.log(decay)) - horizon, 0.0)
            least = decaying + (bound[j] - decay**tries * decaying) * (1 - p) ** tries
        value[j] = moment - least


def _squared_norms(name: str, value: Any) -> Array:
    array = checks.real_array(name, value)
    if (array < 0).any():
        raise ValueError(f"{name} is a squared norm and must be zero or more; got {array.min():g}")
    return array


def _evaluate(problem: Problem, x: Any, e: Any, z: Any, horizon: int, exact: bool) -> Array:
    n = problem.dimension
    x, e = (np.atleast_1d(checks.real_array(*named)) for named in (("x", x), ("e", e)))
    z = _squared_norms("z", z)
    if x.shape[-1] != n or e.shape[-1] != n:
        raise ValueError(f"x and e must have shape (..., {n}); got {x.shape} and {e.shape}")
    shape = np.broadcast_shapes(x.shape[:-1], e.shape[:-1], z.shape)
    x, e = (np.broadcast_to(part, (*shape, n)).reshape(-1, n).T for part in (x, e))
    criterion = Criterion(problem, checks.integer("horizon", horizon, 0), exact)
    z = np.broadcast_to(z, shape).flatten()
    return criterion(x, e, z, np.full_like(z, problem.basic.bound)).reshape(shape)[()]


def lookahead(
    problem: ProblemLike, x: ArrayLike, e: ArrayLike, z: ArrayLike, horizon: int = 1
) -> Array:
    """The paper's criterion G: the expected performance function h at the next reception.

    It is exact for any number of states. The rule sends when G ≥ 0. ``help(analysis)`` explains the
    symbols.

    The sensor stays silent for D = ``horizon`` steps and then sends until a packet arrives::

        G = Σ_{s ≥ D} p (1−p)^{s−D} ( E‖Ā^s x̂ + A^s e + noise‖² − max(c^{2s} z, B) )

    One discrete Lyapunov solve sums the series. For n = 1 this is the paper's closed form.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    x, e : (..., n) array_like
        The state, and the error x − x̂, in the observation's coordinates but not scaled.
    z : (...) array_like
        c^{2(k−R_k)} ‖x_{R_k}‖², where R_k is the last reception.
    horizon : int
        The look-ahead horizon D: how many silent steps the rule looks ahead.

    Returns
    -------
    ndarray
        G, with the shape that the arguments broadcast to.

    Raises
    ------
    ValueError
        If ρ(A)²(1−p) ≥ 1, where the series diverges.

    Examples
    --------
    >>> from ett_gym import presets
    >>> round(float(lookahead(presets.scalar(), [2.0], [1.0], 4.0)), 4)
    -9.8054
    """
    return _evaluate(resolve_loop(problem), x, e, z, horizon, exact=True)


def lookahead_bound(
    problem: ProblemLike, x: ArrayLike, e: ArrayLike, z: ArrayLike, horizon: int = 1
) -> Array:
    """The upper bound Ḡ on :func:`lookahead` that the paper uses for a plant with several states.

    It is G's series with ‖Ā^s x̂ + A^s e‖ replaced by ā^s ‖x‖ + (a^s + ā^s) ‖e‖, and with noise
    that grows like a^{2s}. It needs a²(1−p) < 1 and ā²(1−p) < 1.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    x : (..., n) array_like
        The state, in the observation's coordinates but not scaled.
    e : (..., n) array_like
        The error x − x̂, likewise.
    z : (...) array_like
        c^{2(k−R_k)} ‖x_{R_k}‖², where R_k is the last reception.
    horizon : int
        D, the steps of silence that the rule looks ahead.

    Returns
    -------
    ndarray
        Ḡ, with the shape that the arguments broadcast to.
    """
    return _evaluate(resolve_loop(problem), x, e, z, horizon, exact=False)


def reception_performance(problem: ProblemLike, y: ArrayLike, horizon: int = 1) -> Array:
    """The paper's J, which is :func:`lookahead` straight after a reception at which ‖x‖² = y.

    ``J = Σ_{s ≥ D} p (1−p)^{s−D} H(s, y)``. For a vector plant this is the paper's bound J̄.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    y : array_like
        ‖x‖² at the last reception.
    horizon : int
        D, the steps of silence that the rule looks ahead.

    Returns
    -------
    ndarray
        J, with the shape of ``y``.
    """
    problem = resolve_loop(problem)
    y = _squared_norms("y", y)
    x = np.sqrt(y)[..., None] * np.eye(problem.dimension)[0]
    return lookahead_bound(problem, x, np.zeros_like(x), y, horizon)
