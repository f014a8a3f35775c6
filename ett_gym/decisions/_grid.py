"""A scalar basic problem on an (x̂, e) grid, for dynamic programming. Lengths are in units of √B.

Under a predictor a silent step moves x̂ and e independently, so it is one matrix product along each
axis. Otherwise x̂ also shifts e, which takes one more, sparse, product. Values also depend on a
mode, which is what the sensor knows about the link.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ett_gym._support import Array
from ett_gym.channels import Channel
from ett_gym.problem import LAWS, Problem

_SPARSE_FROM = 50
"""From this many points on each side of 0, a sparse product along x̂ is the quicker."""


class Knowledge(NamedTuple):
    """The chance of each next mode, by present mode, jointly with what happens to the packet."""

    silent: Array
    delivered: Array
    lost: Array
    start: Array


def knows_last_state(channel: Channel) -> Knowledge:
    """A sensor told the link's previous state. It knows more than any real one does."""
    transition, success, stationary = channel.chain()
    return Knowledge(transition, transition * success, transition * (1 - success), stationary)


def knows_last_drop(channel: Channel) -> Knowledge:
    """A sensor whose mode is the ``dropped`` flag. On a Bernoulli link the flag tells nothing."""
    transition, success, stationary = channel.chain()
    losses = stationary * (1 - success)
    if len(success) == 1 or not losses.any():
        p = channel.mean_success
        return Knowledge(np.ones((1, 1)), np.array([[p]]), np.array([[1 - p]]), np.ones(1))
    chance = np.array([channel.mean_success, losses @ transition @ success / losses.sum()])
    clear, dropped = np.eye(2)
    return Knowledge(
        np.array([clear, clear]), np.outer(chance, clear), np.outer(1 - chance, dropped), clear
    )


class Axis:
    """Points spaced evenly in asinh: close together near 0 and in proportion further out."""

    def __init__(self, reach: float, scale: float, half: int, keeps_mean: bool) -> None:
        self._scale, self._half, self._keeps_mean = scale, half, keeps_mean
        self._spacing = np.arcsinh(reach / scale) / half
        self.points = scale * np.sinh(self._spacing * np.arange(-half, half + 1))

    def nearest(self, values: np.ndarray) -> np.ndarray:
        size = np.abs(values) / self._scale
        arcsinh = np.log(size + np.sqrt(size * size + 1))  # Several times quicker than NumPy's own.
        position = np.minimum(np.rint(arcsinh / self._spacing), self._half)
        return np.copysign(position, values).astype(np.intp) + self._half

    def split(self, values: Array) -> "scipy.sparse.csr_array":
        """One row per value, which shares it between its two neighbours on the axis.

        The shares keep the value's square, not its mean, so the grid adds no second moment. Where
        x̂ and e are correlated the mean matters too, and keeping both takes a third neighbour.
        """
        points = self.points
        values = np.clip(values.ravel(), points[0], points[-1])
        if self._keeps_mean:
            columns = self.nearest(values).clip(1, len(points) - 2) + np.arange(-1, 2)[:, None]
            near = points[columns]
            one, other = np.roll(near, 1, axis=0), np.roll(near, 2, axis=0)
            shares = (values - one) * (values - other) / ((near - one) * (near - other))
            rows = np.tile(np.arange(len(values)), 3)
            return scipy.sparse.csr_array(
                (shares.ravel(), (rows, columns.ravel())), shape=(len(values), len(points))
            )
        left = np.clip(np.searchsorted(points, values) - 1, 0, len(points) - 2)
        share = (values**2 - points[left] ** 2) / (points[left + 1] ** 2 - points[left] ** 2)
        rows = np.tile(np.arange(len(values)), 2)
        return scipy.sparse.csr_array(
            (np.concatenate([1 - share, share]), (rows, np.concatenate([left, left + 1]))),
            shape=(len(values), len(points)),
        )


class Grid:
    """Arrays over the grid have shape (modes, x̂ points, e points)."""

    def __init__(self, problem: Problem, knowledge: Knowledge, half: int) -> None:
        if problem.dimension != 1:
            raise ValueError(
                f"dynamic programming needs a scalar plant; got {problem.dimension} states"
            )
        unit, problem = np.sqrt(problem.bound), problem.basic
        start = problem.initial_state.item() / unit
        sigma = np.sqrt(problem.noise_cov.item()) / unit
        a, abar = problem.state_matrix.item(), problem.closed_loop.item()
        model = problem.estimate_map.item()
        reach = max(30.0, 4 * abs(start), 30 * sigma)
        self.estimates = Axis(reach, 0.5, half, not problem.predicts)
        self.errors = Axis(reach, float(np.clip(2 * sigma, 1e-3, 0.5)), half, not problem.predicts)
        estimates, errors = self.estimates.points, self.errors.points
        states = estimates[:, None] + errors
        self.squares = states**2
        self._knowledge, self._zero_error = knowledge, half

        law = LAWS[problem.noise]
        nodes = np.linspace(-law.reach, law.reach, 401)
        weights = law.density(nodes) / law.density(nodes).sum()
        nodes *= sigma / np.sqrt(weights @ nodes**2)
        average = scipy.sparse.kron(scipy.sparse.identity(len(errors)), weights[None], "csr")
        self._shift = None
        if not problem.predicts:
            shifted = self.errors.split(a * errors + (abar - model) * estimates[:, None]).tocoo()
            columns = shifted.row // len(errors) * len(errors) + shifted.col
            self._shift = scipy.sparse.csr_array(
                (shifted.data, (shifted.row, columns)), shape=(states.size,) * 2
            )
        growth = a if self._shift is None else 1.0
        self._move_error = (average @ self.errors.split(growth * errors[:, None] + nodes)).toarray()
        moved = self.estimates.split(model * estimates)
        self._move_estimate = moved if half >= _SPARSE_FROM else moved.toarray()
        self._move_upper_half = self._move_estimate[half:]
        self._receive = self.estimates.split(states)
        self._received_from = self._receive.T.tocsr()
        first_estimate = self.estimates.split(np.array(model * start)).toarray()[0]
        first_error = self.errors.split(np.array((abar - model) * start)) @ self._move_error
        self.start = np.einsum("m,x,e->mxe", knowledge.start, first_estimate, first_error[0])
        """The distribution at k = 1."""

    def choices(self, later: Array) -> tuple[Array, Array]:
        """The mean of ``later``, a function of the next step's state, after silence and a send.

        ``later`` must not change when (x̂, e) changes sign. The noise is symmetric, so neither does
        its mean, and the rows with x̂ < 0 are a mirror image.
        """
        known, half = self._knowledge, self._zero_error
        unheard = np.empty_like(later)
        for mode, out in zip(later, unheard, strict=True):
            np.dot(self._move_upper_half @ mode, self._move_error.T, out[half:])
            out[:half] = out[:half:-1, ::-1]
        if self._shift is not None:
            unheard = _applied(self._shift, unheard)
        heard = np.array([self._receive @ mode[:, self._zero_error] for mode in unheard])
        sending = _mix(known.delivered, heard.reshape(unheard.shape)) + _mix(known.lost, unheard)
        return _mix(known.silent, unheard), sending

    def push(self, silent: Array, sending: Array) -> Array:
        """The next step's distribution, from the mass that stays silent and the mass that sends."""
        known = self._knowledge
        mass = _mix(known.silent.T, silent) + _mix(known.lost.T, sending)
        for mode, heard in zip(mass, _mix(known.delivered.T, sending), strict=True):
            mode[:, self._zero_error] += self._received_from @ heard.ravel()
        if self._shift is not None:
            mass = _applied(self._shift.T, mass)
        return np.array([self._move_estimate.T @ mode for mode in mass]) @ self._move_error


def _applied(matrix: "scipy.sparse.sparray", values: Array) -> Array:
    return np.array([matrix @ mode.ravel() for mode in values]).reshape(values.shape)


def _mix(weights: Array, values: Array) -> Array:
    if len(weights) == 1:
        return values if weights.item() == 1 else weights.item() * values
    return (weights @ values.reshape(len(weights), -1)).reshape(values.shape)
