"""Exact second moments under schedules that ignore the state.

Under such a schedule the error e is the noise since the last reception, so it has mean zero and
is uncorrelated with x̂. Then E‖x_k‖² = ‖Ā^k x_0‖² + N_k, where N_k is the noise's share. N_k
follows a linear recursion that keeps matrices positive semi-definite and starts from zero, so at
each phase of the period it rises to its limit. That is what lets a finite check cover every k.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ett_gym._support import Array, checks
from ett_gym.problem import Problem, burst_growth, error_radius, noisy_states

ROUNDING = 1e-9
"""Relative differences below this decide nothing."""

LONGEST_PERIOD = 32

_BLOCK = 256


class Schedule(NamedTuple):
    """Send at the multiples of ``period``, each time with probability ``send_prob``."""

    period: int = 1
    send_prob: float = 1.0


class Shares(NamedTuple):
    """The noise's share of E‖x‖², in the estimate and in the error."""

    estimate: float
    error: float


class _Recursion:
    """Moves the covariance of x̂, and that of e in each of the link's states, by one step."""

    def __init__(self, problem: Problem) -> None:
        reached = noisy_states(problem)
        # The error never enters the other states, whose modes must not spoil the limit.
        self.plant = problem.state_matrix * np.outer(reached, reached)
        self.closed_loop = problem.closed_loop
        self.transition, self.success, stationary = problem.channel.chain()
        self.noise = stationary[:, None, None] * problem.noise_cov
        self.zero = np.zeros_like(self.plant), np.zeros_like(self.noise)

    def step(self, estimate: Array, errors: Array, sends: bool) -> tuple[Array, Array]:
        if sends:
            delivered = self.success[:, None, None] * errors
            estimate, errors = estimate + delivered.sum(axis=0), errors - delivered
        return (
            self.closed_loop @ estimate @ self.closed_loop.T,
            _carry(self.transition, self.plant, errors) + self.noise,
        )

    def cycle(self, estimate: Array, errors: Array, period: int) -> Iterator[tuple[Array, Array]]:
        """The covariances after a sending step, and after each silent one up to the next."""
        for phase in range(period):
            estimate, errors = self.step(estimate, errors, sends=phase == 0)
            yield estimate, errors


def _carry(weights: Array, plant: Array, errors: Array) -> Array:
    return np.einsum("ij,ikl->jkl", weights, plant @ errors @ plant.T)


def _shares(estimate: Array, errors: Array) -> Shares:
    return Shares(float(estimate.trace()), float(errors.sum(axis=0).trace()))


def noise_shares(problem: Problem, period: int | None) -> Iterator[Shares]:
    """The shares at k = 0, 1, …. They are inf from the step at which they overflow."""
    recursion = _Recursion(problem)
    covariances = recursion.zero
    for k in itertools.count():
        if not math.isfinite(sum(shares := _shares(*covariances))):
            break
        yield shares
        with np.errstate(over="ignore", invalid="ignore"):
            covariances = recursion.step(*covariances, period is not None and k % period == 0)
    yield from itertools.repeat(Shares(math.inf, math.inf))


def _series(weights: Array, plant: Array, first: Array) -> Array:
    """The sum of ``first`` carried 0, 1, 2, … times. Each pass doubles the number of terms.

    SciPy solves one Lyapunov equation, but a bursty link couples one for each of its states.
    """
    total = first
    for _ in range(100):
        if not ((size := np.abs(plant).max()) and weights.any()):
            return total
        plant, weights = plant / size, weights * size**2
        total = total + _carry(weights, plant, total)
        if np.abs(weights).max() * len(plant) ** 2 < 1e-17:
            return total
        plant, weights = plant @ plant, weights @ weights
    return np.full_like(total, np.inf)


def _lyapunov(plant: Array, first: Array) -> Array:
    return _series(np.ones((1, 1)), plant, first[None])[0]


def limit_shares(problem: Problem, period: int | None) -> list[Shares]:
    """The limit of the shares at each phase of the period."""
    unbounded = [Shares(math.inf, math.inf)]
    recursion = _Recursion(problem)
    with np.errstate(over="ignore", invalid="ignore"):
        if period is None:
            if error_radius(problem) >= 1:
                return unbounded
            errors = _lyapunov(recursion.plant, problem.noise_cov)[None]
            return [_shares(recursion.zero[0], errors)]
        if burst_growth(problem, 2, period) >= 1:
            return unbounded
        power = np.linalg.matrix_power
        lost = (1 - recursion.success)[:, None] * power(recursion.transition, period)
        *_, (_, fresh) = recursion.cycle(*recursion.zero, period)
        errors = _series(lost, power(recursion.plant, period), fresh)
        *_, (learned, _) = recursion.cycle(recursion.zero[0], errors, period)
        estimate = _lyapunov(power(recursion.closed_loop, period), learned)
        shares = [
            _shares(*covariances) for covariances in recursion.cycle(estimate, errors, period)
        ]
    return shares if np.isfinite(shares).all() else unbounded


def mean_path(problem: Problem) -> Iterator[Array]:
    """Ā^k x_0 for k = 0, 1, …, in blocks of rows."""
    closed_loop = problem.closed_loop
    block = problem.initial_state[None]
    while len(block) < _BLOCK:
        block = np.vstack([block, block @ closed_loop.T])
        closed_loop = closed_loop @ closed_loop
    while True:
        yield block
        block = block @ closed_loop.T


def mean_shares(problem: Problem, count: int) -> Array:
    """‖Ā^k x_0‖² for k < count."""
    blocks = itertools.islice(mean_path(problem), count // _BLOCK + 1)
    return np.concatenate([(block**2).sum(axis=1) for block in blocks])[:count]


def _checked(period: int | None) -> int | None:
    return None if period is None else checks.integer("period", period)


def second_moments(problem: Problem, steps: int, period: int | None = 1) -> Array:
    """E‖x_k‖² for k = 0 … ``steps``, exactly, if the sensor sends at the multiples of ``period``.

    ``period=1`` always transmits and ``period=None`` never does. Bursts count in full, and the
    noise law matters only through its covariance.
    """
    count = checks.integer("steps", steps, 0) + 1
    shares = itertools.islice(noise_shares(problem, _checked(period)), count)
    return mean_shares(problem, count) + np.array(list(shares)).sum(axis=1)


def limit_second_moment(problem: Problem, period: int | None = 1) -> float:
    """The limit of :func:`second_moments` at the worst phase of the period, or inf.

    A state counts as reached by the noise unless the zeros of Σ and A rule that out.

    Examples
    --------
    >>> from ett_gym import presets
    >>> round(limit_second_moment(presets.scalar()), 4)
    8.7714
    """
    return max(sum(shares) for shares in limit_shares(problem, _checked(period)))


def step_budget(problem: Problem) -> int:
    """How many steps of the recursion a check may take: a few seconds' worth."""
    return max(1000, min(50_000, int(3e9 / problem.dimension**3)))


def schedule_outcome(problem: Problem, period: int | None) -> tuple[bool | None, str]:
    """Whether the schedule meets the objective for every k (None if undecided), and why."""
    limit, bound = limit_second_moment(problem, period), problem.bound
    if limit > bound * (1 + ROUNDING):
        return False, f"E‖x‖² tends to {limit:.6g}, above B = {bound:.6g}"

    # x'Px is the sum of all later ‖Ā^j x‖², and so bounds each of them.
    remainder = _lyapunov(problem.closed_loop.T, np.eye(problem.dimension))
    budget, doubtful, settled = step_budget(problem), 0, False
    for index, block in enumerate(itertools.islice(mean_path(problem), budget // 4)):
        times = index * _BLOCK + np.arange(_BLOCK)
        over = (block**2).sum(axis=1) + limit > problem.envelope(times) * (1 + ROUNDING)
        doubtful = int(times[over].max(initial=doubtful))
        settled = block[-1] @ remainder @ block[-1] + limit <= bound * (1 + ROUNDING)
        if settled or doubtful > budget:
            break

    # Past the last doubtful step, the limit in place of N_k already fits under the envelope.
    last = min(doubtful, budget)
    room = problem.envelope(np.arange(last + 1))
    means = mean_shares(problem, last + 1)
    for k, shares in zip(range(last + 1), noise_shares(problem, period), strict=False):
        if k and (moment := means[k] + sum(shares)) > room[k] * (1 + ROUNDING):
            return False, f"E‖x‖² is {moment:.6g} at k = {k}, above the envelope's {room[k]:.6g}"
    if not settled or doubtful > budget:
        return None, "the transient is too slow to follow to its end"
    return (
        True,
        f"E‖x‖² stays under the envelope for all k and tends to {limit:.6g} ≤ B = {bound:.6g}",
    )


def schedule_meets(problem: Problem, period: int | None = 1) -> bool | None:
    """Whether :func:`second_moments` stay under the envelope for every k ≥ 1.

    The limit and a bound on what is left of the transient cover all k, not only a prefix. The
    answer is None in the rare case of a transient too slow to follow to its end.
    """
    return schedule_outcome(problem, _checked(period))[0]


def longest_period(problem: Problem) -> int | None:
    """The longest period, up to 32, for which :func:`schedule_meets` holds. None if none does."""
    periods = range(LONGEST_PERIOD, 0, -1)
    return next((period for period in periods if schedule_meets(problem, period)), None)
