"""Coordinates in which a plant's second moments can be computed without losing their digits.

A companion form can magnify a rounding error 10⁸-fold, and a second moment squares that. In
coordinates where the state's covariance is near I, nothing is magnified. The change of coordinates
is itself ill-conditioned, so it is made in decimal arithmetic and rounded once.
"""

import dataclasses
import decimal
import functools
from collections.abc import Hashable, Iterator

import numpy as np

from ett_gym._support import Array, spectral_radius
from ett_gym.problem import Problem, error_dynamics

EPSILON = 2.0**-53
_MOST_STATES = 64
"""Past this, decimal arithmetic takes too long."""
_DIGITS, _ROUNDS = 80, 6


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """``problem.basic`` in the coordinates T⁻¹x."""

    basis: Array
    """T."""
    inverse: Array
    unheard: Array
    """F₀ = [[M, 0], [Ā − M, A]]."""
    unheard_doubt: Array
    """Bounds what earlier rounding, as of A + QL, may have done to each entry."""
    closed_loop: Array
    noise: Array
    noise_doubt: float
    """Bounds the same for the norm of Σ."""
    start: Array
    predicts: bool

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return not np.tril(self.basis, -1).any()

    @property
    def magnification(self) -> float:
        """Of a relative error in each entry of x, into one in the norm of T⁻¹x."""
        return float(np.linalg.norm(np.abs(self.inverse) @ np.abs(self.basis), 2))

    def into(self, pair: Array) -> Array:
        """Columns of x̂ above e, in these coordinates."""
        if self.is_diagonal:
            return pair * np.tile(np.diag(self.inverse), 2)[:, None]
        return (self.inverse @ pair.reshape(2, len(self.basis), -1)).reshape(pair.shape)


@dataclasses.dataclass(frozen=True)
class Unspecified:
    """A problem as a key for what does not depend on its link, bound, rate and overshoot."""

    key: Hashable
    problem: Problem = dataclasses.field(compare=False)

    @classmethod
    def of(cls, problem: Problem) -> "Unspecified":
        basic = problem.basic
        arrays = basic.state_matrix, basic.input_matrix, basic.gain, basic.noise_cov
        parts = (array.tobytes() for array in (*arrays, basic.estimate_map, problem.start))
        return cls((*parts, problem.delay, problem.offset, basic is problem), problem)


def _exact(array: Array) -> np.ndarray:
    return np.asarray(np.frompyfunc(decimal.Decimal, 1, 1)(array))


def _exact_inverse(basis: np.ndarray) -> np.ndarray:
    inverse = _exact(np.eye(len(basis)))
    for i in range(len(basis)):
        inverse[i] = (inverse[i] - basis[i, :i] @ inverse[:i]) / basis[i, i]
    return inverse


def _plant(problem: Problem) -> Array:
    return error_dynamics(problem) if problem.predicts else problem.basic.state_matrix


def _doubts(problem: Problem) -> tuple[Array, Array, Array]:
    """What rounding may have done to each entry of A, Ā and Σ on their way from the user's."""
    basic, n = problem.basic, problem.dimension
    a, q, gain, noise = basic.state_matrix, basic.input_matrix, basic.gain, basic.noise_cov
    size = np.abs(a) + np.abs(q) @ np.abs(gain)
    if n <= 16:
        with decimal.localcontext(prec=_DIGITS):
            exact = _exact(a) + _exact(q) @ _exact(gain)
            closed = np.abs(exact - _exact(basic.closed_loop)).astype(np.float64)
    else:
        closed = (len(gain) + 1) * EPSILON * size
    plant = np.zeros((n, n))
    if problem.norm_weight is not None:
        spread = np.abs(problem.reduction.root) @ np.abs(problem.reduction.inverse_root)
        plant = 4 * n * EPSILON * spread @ size @ spread
    roots = np.sqrt(np.abs(np.diag(noise)))
    is_given = basic is problem and not np.tril(noise, -1).any()
    rounding = 0.0 if is_given else 4 * n * (1 + problem.delay) * EPSILON
    return plant * (_plant(problem) != 0), closed + plant, rounding * np.outer(roots, roots)


def _frame(problem: Problem, basis: Array) -> Frame:
    basic = problem.basic
    given = [basis, _plant(problem), basic.closed_loop, basic.estimate_map, basic.noise_cov]
    with decimal.localcontext(prec=_DIGITS):
        if np.tril(basis, -1).any():
            t, a, closed, model, noise, start = map(_exact, (*given, problem.start))
            back = _exact_inverse(t)
        else:  # Powers of two round nothing.
            t, a, closed, model, noise, start = *given, problem.start
            back = np.diag(1 / np.diag(basis))
        moved = [back @ matrix @ t for matrix in (a, closed, model, closed - model)]
        inverse, a, closed, model, mismatch, noise, start = (
            array.astype(np.float64)
            for array in (back, *moved, back @ noise @ back.T, back @ start)
        )
    of_plant, of_closed, of_noise = (np.abs(inverse) @ doubt for doubt in _doubts(problem))
    of_plant, of_closed, zero = of_plant @ np.abs(basis), of_closed @ np.abs(basis), 0 * a
    return Frame(
        basis,
        inverse,
        np.block([[model, zero], [mismatch, a]]),
        np.block([[of_closed, zero], [zero if problem.predicts else of_closed, of_plant]]),
        closed,
        (noise + noise.T) / 2,
        float(np.linalg.norm(of_noise @ np.abs(inverse).T)),
        start,
        problem.predicts,
    )


def _spread(frame: Frame, matrix: Array, growth: float) -> Array:
    """The covariance that the noise and x_0 build up under a matrix, for as many steps as its
    powers stay below ``growth``."""
    plant = frame.unheard[len(matrix) :, len(matrix) :]
    total = frame.noise + plant @ frame.noise @ plant.T
    if not total.any():
        starts = frame.start.reshape(len(matrix), -1)
        total = starts @ starts.T if starts.any() else np.eye(len(matrix))
    for _ in range(30):
        if not 1e-9 < np.abs(matrix).max() < growth:
            break
        total, matrix = total + matrix @ total @ matrix.T, matrix @ matrix
    return total


def _natural_units(plain: Frame) -> Array:
    """For each state, a power of two near its size under noise, against the largest state's."""
    import scipy.linalg

    _, (scales, _) = scipy.linalg.matrix_balance(plain.closed_loop, permute=False, separate=True)
    growth = 1e4 * scales.max() / scales.min() * max(np.abs(plain.closed_loop).max(), 1.0)
    variances = np.diag(_spread(plain, plain.closed_loop, growth))
    shares = np.divide(variances, variances.max(), out=np.ones(len(scales)), where=variances > 0)
    return np.diag(np.exp2(np.round(np.log2(np.nan_to_num(shares, nan=1).clip(1e-60)) / 2)))


def _whitened(problem: Problem, frame: Frame, open_loop: bool) -> Frame:
    """Each round resolves the directions that are up to 10⁴ times narrower than the last's."""
    n = problem.dimension
    for _ in range(_ROUNDS):
        matrix = frame.unheard[n:, n:] if open_loop else frame.closed_loop
        spread = _spread(frame, matrix / max(1.0, open_loop * 1.02 * spectral_radius(matrix)), 1e4)
        spread /= spread.trace() / n
        least = np.linalg.eigvalsh(spread)[0]
        root = np.linalg.cholesky(spread + (1e-8 - 2 * min(least, 0)) * np.eye(n))
        finer = _frame(problem, frame.basis @ root)
        if finer.magnification > 1e14:
            break
        frame = finer
        if least > 1e-2:
            break
    return frame


@functools.lru_cache(maxsize=64)
def _candidate(plant: Unspecified, number: int) -> Frame | None:
    problem = plant.problem
    if number == 0:
        return _frame(problem, np.eye(problem.dimension))
    with np.errstate(all="ignore"):
        first = _candidate(plant, 0 if number == 1 else 1)
        assert first is not None
        if number == 1:
            return _frame(problem, _natural_units(first))
        try:
            return _whitened(problem, first, open_loop=number == 3)
        except (np.linalg.LinAlgError, ArithmeticError):
            return None


def frames(problem: Problem) -> Iterator[Frame]:
    """Frames to try, the cheapest first: natural units, then those made for Ā and for A."""
    plant = Unspecified.of(problem)
    for number in (1, 2, 3) if 1 < problem.dimension <= _MOST_STATES else (1,):
        frame = _candidate(plant, number)
        if frame is not None:
            yield frame
