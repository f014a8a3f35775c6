"""The linear recursions of docs/proofs.md, for any controller, in terms of F₀ and F₁.

F₁ = F₀J, where J moves e into x̂. Second moments Z of y = (x̂, e) run forwards and quadratic forms
W run backwards. Both have the shape (..., states of the link, 2n, 2n).
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy  # Which loads its parts on first use.

from ett_gym._support import Array, lyapunov, mixed, series, spectral_radius
from ett_gym.channels import Channel
from ett_gym.moments._frames import EPSILON, Frame

_DENSE = 600
"""The most unknowns for which a cycle is written out as one matrix."""


class Schedule(NamedTuple):
    """Send where k mod ``period`` is ``phase``, each time with probability ``send_prob``."""

    period: int = 1
    send_prob: float = 1.0
    phase: int = 0


ALWAYS, NEVER = Schedule(), Schedule(send_prob=0.0)


def received(moments: Array, moved: Array) -> Array:
    """Z + JXJᵀ − X, where ``moved`` is the last n columns of X, the part of Z that is delivered."""
    n, after = moved.shape[-1], moments.copy()
    cross, error = moved[..., :n, :], moved[..., n:, :]
    after[..., :n, :n] += cross + cross.swapaxes(-1, -2) + error
    after[..., n:] -= moved
    after[..., n:, :n] -= cross.swapaxes(-1, -2)
    # Nothing damps an asymmetry that rounding has left, so it is taken out.
    return (after + after.swapaxes(-1, -2)) / 2


def silence_gap(forms: Array) -> Array:
    """U − JᵀUJ. Its x̂x̂ block is zero, as a packet changes nothing where e = 0."""
    n = forms.shape[-1] // 2
    return forms - np.tile(forms[..., :n, :n], (2, 2))


class Dynamics:
    """One plant, in one frame, on one link."""

    def __init__(self, frame: Frame, channel: Channel) -> None:
        self.frame, self.unheard, self.n = frame, frame.unheard, len(frame.basis)
        self.transition, self.success, self.stationary = channel.chain()
        self.shape = len(self.success), 2 * self.n, 2 * self.n
        self.rounding = 2 * self.n * (4 * self.n + 12) * EPSILON
        """Bounds the rounding of one step, as a share of the diagonal."""

    def _in_each_state(self, block: Array, first: int) -> Array:
        moments = np.zeros(self.shape)
        moments[:, first : first + self.n, first : first + self.n] = block
        return moments * self.stationary[:, None, None]

    @property
    def noise(self) -> Array:
        """What a step adds to Z."""
        return self._in_each_state(self.frame.noise, self.n)

    def known(self, state: Array) -> Array:
        """Z where x̂ is this state and e is zero. Further columns are independent random parts."""
        columns = state.reshape(self.n, -1)
        return self._in_each_state(columns @ columns.T, 0)

    @functools.cached_property
    def squared_norm(self) -> Array:
        """The form ‖x̂ + e‖², of shape (2n, 2n)."""
        return np.tile(self.frame.basis.T @ self.frame.basis, (2, 2))

    @property
    def heard(self) -> Array:
        """F₁."""
        return np.tile(self.unheard[:, : self.n], 2)

    def norms(self, moments: Array) -> Array:
        """E‖x‖² for each Z."""
        flat = moments.reshape(*moments.shape[:-2], -1)
        return (flat @ self.squared_norm.ravel()).sum(axis=-1)

    def errors(self, moments: Array) -> float:
        """E‖e‖² for one Z."""
        n = self.n
        return float((moments[:, n:, n:] * self.squared_norm[:n, :n]).sum())

    def after_reception(
        self, moments: Array, send_prob: float, withheld: Array | None = None
    ) -> Array:
        """The moments of (x̂⁺, e⁺). ``withheld`` is the part of E yeᵀ that stays silent."""
        if not send_prob:
            return moments
        sent = moments[..., self.n :] if withheld is None else moments[..., self.n :] - withheld
        return received(moments, (send_prob * self.success)[:, None, None] * sent)

    def step(self, moments: Array, send_prob: float, withheld: Array | None = None) -> Array:
        """The next Z, without the noise."""
        heard = self.after_reception(moments, send_prob, withheld)
        return mixed(self.transition, self.unheard @ heard @ self.unheard.T)

    def step_errors(self, moments: Array, noisy: Array, least: float = 0.0) -> Array:
        """For each Z, a diagonal E with −E ⪯ the error in its next step ⪯ E.

        ``noisy`` is 1 for a Z to which the noise is added, and otherwise 0. ``least`` keeps E
        definite where Z is zero.
        """
        n, roots = self.n, np.sqrt(np.abs(np.diagonal(moments, 0, -1, -2)))
        roots[..., :n] += roots[..., n:]
        doubt = roots @ self.frame.unheard_doubt.T
        # Under a predictor the two blocks are solved apart, so each keeps its own scale.
        blocks = (*roots.shape[:-1], 1 + self.frame.predicts, -1)
        sizes = (roots @ np.abs(self.unheard).T + doubt).reshape(blocks)
        sizes = (sizes + 0.01 * sizes.max(axis=-1, keepdims=True) + least).reshape(roots.shape)
        share = self.rounding + 6 * n * (doubt / (sizes + 1e-300)).max(axis=-1, keepdims=True)
        diagonal = self.transition.T @ (share * sizes**2)
        noise = self.rounding * np.abs(np.diag(self.frame.noise)).max() + self.frame.noise_doubt
        diagonal[..., n:] += (noisy[..., None] * self.stationary)[..., None] * noise
        return diagonal[..., None] * np.eye(2 * n)


class Cycle:
    """One period of a schedule, from a sending step to the next, as a linear map.

    It moves Z, or with ``backwards`` W, and multiplies by ``factor``.
    """

    def __init__(
        self, dynamics: Dynamics, schedule: Schedule, backwards: bool = False, factor: float = 1.0
    ) -> None:
        power, self._backwards = np.linalg.matrix_power, backwards
        self._n, self._shape, self._dynamics = dynamics.n, dynamics.shape, dynamics
        self._unheard = power(dynamics.unheard, schedule.period)
        self._transition = factor * power(dynamics.transition, schedule.period)
        self._rows, self._columns = np.triu_indices(2 * self._n)
        self._chances = schedule.send_prob * dynamics.success[:, None, None]

    def __call__(self, matrices: Array) -> Array:
        unheard = self._unheard
        if self._backwards:
            silent = unheard.T @ mixed(self._transition.T, matrices) @ unheard
            return silent - self._chances * silence_gap(silent)
        heard = received(matrices, self._chances * matrices[..., self._n :])
        return mixed(self._transition, unheard @ heard @ unheard.T)

    def total(self, first: Array) -> Array:
        """The sum of ``first`` moved by 0, 1, 2, … periods. It is nonsense if that diverges."""
        if self._dynamics.frame.predicts:
            return self._by_blocks(first)
        packed = self._packed(first).reshape(-1, self._size)
        if self._size <= _DENSE:
            found = packed @ self._inverse
        else:
            found = np.array([self._iterated(row) for row in packed])
        return self._unpacked(found).reshape(first.shape)

    def _by_blocks(self, first: Array) -> Array:
        """With a predictor F₀ is block diagonal, so each block needs only those before it."""
        hat, error = slice(self._n), slice(self._n, None)
        order, total = [(error, error), (hat, error), (hat, hat)], np.zeros_like(first)
        for rows, columns in reversed(order) if self._backwards else order:
            weights = self._transition * (1 - self._chances[:, 0] * (columns == error))
            left, right = self._unheard[rows, rows], self._unheard[columns, columns]
            if self._backwards:
                weights, left, right = weights.T, left.T, right.T
            block = series(weights, left, (first + self(total))[..., rows, columns], right)
            total[..., columns, rows] = block.swapaxes(-1, -2)
            total[..., rows, columns] = block
        return total

    @property
    def _size(self) -> int:
        return self._shape[0] * self._n * (2 * self._n + 1)

    def _packed(self, matrices: Array) -> Array:
        return matrices[..., self._rows, self._columns].reshape(*matrices.shape[:-3], -1)

    def _unpacked(self, rows: Array) -> Array:
        matrices = np.empty((*rows.shape[:-1], *self._shape))
        entries = rows.reshape(*rows.shape[:-1], self._shape[0], -1)
        matrices[..., self._rows, self._columns] = entries
        matrices[..., self._columns, self._rows] = entries
        return matrices

    def _moved(self, rows: Array) -> Array:
        return self._packed(self(self._unpacked(rows)))

    @functools.cached_property
    def _inverse(self) -> Array:
        identity = np.eye(self._size)
        return np.asarray(np.linalg.inv(identity - self._moved(identity)), np.float64)

    def _iterated(self, first: Array) -> Array:
        """GMRES, helped by the Lyapunov equation of the mean of F₀ and F₁."""
        chance = float(self._dynamics.stationary @ self._chances.ravel())
        mean = (1 - chance) * self._unheard + chance * np.tile(self._unheard[:, : self._n], 2)
        mean = (mean.T if self._backwards else mean) * np.sqrt(self._transition[0].sum())
        mean /= max(1.0, (1 + 1e-9) * spectral_radius(mean))
        weights = self._dynamics.stationary[:, None, None]

        def eased(row: Array) -> Array:
            each = self._unpacked(row)
            common = (each * weights if self._backwards else each).sum(axis=0)
            later = lyapunov(mean, common) - common
            return self._packed(each + (later if self._backwards else later * weights))

        def residual(row: Array) -> Array:
            row = eased(row)
            return row - self._moved(row)

        scale = np.abs(first).max()
        if not scale or not np.isfinite(scale):
            return first
        operator = scipy.sparse.linalg.LinearOperator((self._size,) * 2, residual, dtype=float)
        found, _ = scipy.sparse.linalg.gmres(
            operator, first / scale, rtol=1e-12, restart=60, maxiter=3
        )
        return scale * eased(found)

    def radius(self) -> float:
        """The factor by which a period multiplies the second moment in the long run."""
        if not np.isfinite(self._unheard).all():
            return np.inf
        if self._size <= 200:
            return spectral_radius(self._moved(np.eye(self._size)))
        start = self._packed(np.broadcast_to(np.eye(2 * self._n), self._shape))
        operator = scipy.sparse.linalg.LinearOperator((self._size,) * 2, self._moved, dtype=float)
        try:
            values = scipy.sparse.linalg.eigs(
                operator, 1, which="LR", v0=start, ncv=40, maxiter=50, tol=1e-9
            )[0]
            return float(np.abs(values).max())
        except scipy.sparse.linalg.ArpackError:  # Crowded eigenvalues: plain powers will do.
            logs = []
            for _ in range(2000):
                start = self._moved(start)
                size = np.abs(start).max()
                logs.append(np.log(size))
                start /= size
            return float(np.exp(np.mean(logs[1000:])))
