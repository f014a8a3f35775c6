"""The conditional (Rao-Blackwellised) estimate of the second moment.

It is always-transmit's exact second moment, plus what a batch's silences add to that.

Each group of episodes carries Z, the difference that its silences have made to the second moment
of y = (x̂, e), and gives one value of E‖x‖² at each step (docs/statistics.md).
"""

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.decisions import LinkFilter
from ett_gym.moments import dynamics_of, moments_of, step_form
from ett_gym.problem import Problem, Weights
from ett_gym.simulation import BLAS_FROM

_FLAT = 128
"""Up to this many numbers in a Z, one product with the written-out step is quickest."""


@compiled
def _gather(
    pair: Array, actions: np.ndarray, with_estimate: bool, silent: Array, sizes: Array
) -> None:
    n = len(pair) // 2
    sizes[:] = 0.0
    for a in range(2 * n):
        row = sizes[a // n]
        for j in range(len(actions)):
            value = pair[a, j]
            value = value if actions[j] == 0 else 0.0
            silent[a, j] = value
            row[j] += value * value
    if with_estimate:
        for j in range(len(actions)):
            sizes[1, j] = np.sqrt(sizes[1, j] * (sizes[0, j] + sizes[1, j]))


@compiled
def _sum_by_group(pairs: Array, errors: Array, out: Array) -> None:
    """out[a, b, g] = Σ_r pairs[a, r, g] errors[b, r, g]."""
    n, rows, groups = errors.shape
    for a in range(2 * n):
        for b in range(n):
            for g in range(groups):
                out[a, b, g] = 0.0
            for r in range(rows):
                for g in range(groups):
                    out[a, b, g] += pairs[a, r, g] * errors[b, r, g]


class ConditionalEstimate:
    """For ``count`` episodes. Episode j belongs to group j mod ``groups``."""

    def __init__(
        self, problem: Problem, count: int, groups: int, weights: Weights | None = None
    ) -> None:
        self._dynamics = dynamics = dynamics_of(problem)
        self._cost_form = None if weights is None else step_form(dynamics, weights)
        n = dynamics.n
        states = len(dynamics.success)
        rows = -(-count // groups)
        # The silent episodes' y, padded with zeros to a whole number of episodes in each group.
        self._silent = np.zeros((2 * n, rows * groups))
        self._shape = (-1, rows, groups)
        self._sums = np.zeros((states, 2 * n, n, groups))
        self._moments = np.zeros((groups, *dynamics.shape))
        self._units = np.ones((2 * n, n))
        if dynamics.frame.is_diagonal:
            units = np.diag(dynamics.frame.inverse)
            self._units = np.outer(np.tile(units, 2), units)
        self._flat = self._written_out() if self._moments[0].size <= _FLAT else None
        # Without always-transmit's exact moments, only the sizes of the silences are of use.
        self._is_read = problem.channel.is_exact and moments_of(problem).is_known
        self._filter = LinkFilter(problem.channel)
        self._belief = self._filter.start(count)
        self._sizes = np.zeros((2, count))
        self.excess = np.zeros(groups)
        """Each group's sum of what silence has added to E‖x‖² at the next step."""
        self.excess_cost = np.zeros(groups)
        """The same for the control cost with these ``weights``, at the present step."""
        self.silent_error = self._sizes[1]
        """The size of each episode's last silence: 0 if it sent, else ‖e‖², or without a predictor
        ‖e‖‖y‖."""

    def _written_out(self) -> tuple[Array, Array, Array]:
        """The step as matrices on a column of Z and on one of the sums, and E‖x‖² as a row."""
        dynamics, size, sums = self._dynamics, self._moments[0].size, self._sums[..., 0]
        each = np.eye(size).reshape(size, *dynamics.shape)
        withheld = np.eye(sums.size).reshape(-1, *sums.shape) * self._units
        added = dynamics.step(np.zeros((sums.size, *dynamics.shape)), 1.0, withheld)
        self._moments = np.zeros((size, len(self._moments)))
        if self._cost_form is not None:
            nothing = np.zeros((sums.size, *dynamics.shape))
            self._cost_rows = self._costs(each, None), self._costs(nothing, withheld)
        return (
            dynamics.step(each, 1.0).reshape(size, size).T.copy(),
            added.reshape(-1, size).T.copy(),
            dynamics.norms(each),
        )

    def _costs(self, moments: Array, withheld: Array | None) -> Array:
        assert self._cost_form is not None
        heard = self._dynamics.after_reception(moments, 1.0, withheld)
        return (heard * self._cost_form).sum(axis=(-3, -2, -1))

    def record(self, pair: Array, actions: np.ndarray) -> None:
        """Enter the decisions taken at (x̂, e) = the columns of ``pair``."""
        dynamics, frame, n = self._dynamics, self._dynamics.frame, self._dynamics.n
        _gather(pair, actions, not frame.predicts, self._silent, self._sizes)
        if not self._is_read:
            return
        silent = self._silent if frame.is_diagonal else frame.into(self._silent)
        pairs = silent.reshape(self._shape)
        for belief, sums in zip(self._belief, self._sums, strict=True):
            errors = pairs[n:]
            if len(self._sums) > 1:
                errors = errors.copy()
                errors.reshape(n, -1)[:, : len(belief)] *= belief
            if n < BLAS_FROM:
                _sum_by_group(pairs, errors, sums)
            else:
                each = pairs.transpose(2, 0, 1).copy() @ errors.transpose(2, 1, 0).copy()
                sums[:] = each.transpose(1, 2, 0)
        if self._flat is None:
            withheld = self._sums.transpose(3, 0, 1, 2) * self._units
            if self._cost_form is not None:
                self.excess_cost[:] = self._costs(self._moments, withheld)
            self._moments = dynamics.step(self._moments, 1.0, withheld)
            self.excess[:] = dynamics.norms(self._moments)
        else:
            step, adding, norms = self._flat
            silences = self._sums.reshape(-1, len(self.excess))
            if self._cost_form is not None:
                of_moments, of_silences = self._cost_rows
                self.excess_cost[:] = of_moments @ self._moments + of_silences @ silences
            self._moments = step.dot(self._moments)
            self._moments += adding.dot(silences)
            norms.dot(self._moments, self.excess)

    def acknowledge(self, attempted: np.ndarray, received: np.ndarray) -> None:
        """A packet that collided was not attempted, and tells nothing about the loop's link."""
        if len(self._belief) > 1:
            self._belief = self._filter.after(self._belief, (attempted != 0) & ~received, received)
