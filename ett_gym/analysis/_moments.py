"""Exact second moments under schedules that ignore the state.

Under such a schedule the error e is the noise since the last reception, so it has mean zero and
is uncorrelated with x̂. Then E‖x_k‖² = ‖Ā^k x_0‖² + N_k, where N_k is the noise's share. N_k
follows a linear recursion that keeps matrices positive semi-definite and starts from zero, so at
each phase of the period it rises to its limit. That is what lets a finite check cover every k.

The recursion runs on ``problem.basic``. A delay d moves its shares d steps later, and the floor F
joins the error's share.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ett_gym._support import Array, checks
from ett_gym.analysis._series import carry, lyapunov, series
from ett_gym.problem import (
    Problem,
    burst_growth,
    driven_radius,
    error_dynamics,
    loss_rate,
)

ROUNDING = 1e-9
"""Relative differences below this decide nothing."""

LONGEST_PERIOD = 32

_BLOCK = 256


class Schedule(NamedTuple):
    """Send where k mod ``period`` is ``phase``, each time with probability ``send_prob``."""

    period: int = 1
    send_prob: float = 1.0
    phase: int = 0


ALWAYS, NEVER = Schedule(), Schedule(send_prob=0.0)


class Shares(NamedTuple):
    """The noise's share of E‖x‖², in the estimate and in the error."""

    estimate: float
    error: float


class _Recursion:
    """Moves the covariance of x̂, and that of e in each of the link's states, by one step."""

    def __init__(self, problem: Problem, send_prob: float) -> None:
        self.floor, problem = problem.floor, problem.basic
        self.plant, self.closed_loop = error_dynamics(problem), problem.closed_loop
        self.transition, success, stationary = problem.channel.chain()
        self.success = send_prob * success
        self.noise = stationary[:, None, None] * problem.noise_cov
        self.zero = np.zeros_like(self.plant), np.zeros_like(self.noise)

    def step(self, estimate: Array, errors: Array, sends: bool) -> tuple[Array, Array]:
        if sends:
            delivered = self.success[:, None, None] * errors
            estimate, errors = estimate + delivered.sum(axis=0), errors - delivered
        return (
            self.closed_loop @ estimate @ self.closed_loop.T,
            carry(self.transition, self.plant, errors) + self.noise,
        )

    def cycle(self, estimate: Array, errors: Array, period: int) -> Iterator[tuple[Array, Array]]:
        """The covariances after a sending step, and after each silent one up to the next."""
        for phase in range(period):
            estimate, errors = self.step(estimate, errors, sends=phase == 0)
            yield estimate, errors

    def shares(self, estimate: Array, errors: Array) -> Shares:
        return Shares(float(estimate.trace()), float(errors.sum(axis=0).trace()) + self.floor)


def noise_shares(problem: Problem, schedule: Schedule) -> Iterator[Shares]:
    """The shares at k = 0, 1, …. They are inf from the step at which they overflow."""
    recursion = _Recursion(problem, schedule.send_prob)
    covariances = recursion.zero
    for k in range(problem.delay):
        yield Shares(0.0, problem.reduction.floors[k])
    for k in itertools.count():
        if not math.isfinite(sum(shares := recursion.shares(*covariances))):
            break
        yield shares
        with np.errstate(over="ignore", invalid="ignore"):
            covariances = recursion.step(*covariances, k % schedule.period == schedule.phase)
    yield from itertools.repeat(Shares(math.inf, math.inf))


def limit_shares(problem: Problem, schedule: Schedule) -> list[Shares]:
    """The limit of the shares at each phase of the period."""
    unbounded = [Shares(math.inf, math.inf)]
    if burst_growth(problem, 2, schedule.period, schedule.send_prob) >= 1:
        return unbounded
    recursion, period = _Recursion(problem, schedule.send_prob), schedule.period
    with np.errstate(over="ignore", invalid="ignore"):
        power = np.linalg.matrix_power
        lost = (1 - recursion.success)[:, None] * power(recursion.transition, period)
        *_, (_, fresh) = recursion.cycle(*recursion.zero, period)
        errors = series(lost, power(recursion.plant, period), fresh)
        *_, (learned, _) = recursion.cycle(recursion.zero[0], errors, period)
        estimate = lyapunov(power(recursion.closed_loop, period), learned)
        shares = [
            recursion.shares(*covariances)
            for covariances in recursion.cycle(estimate, errors, period)
        ]
    return shares if np.isfinite(shares).all() else unbounded


def mean_path(problem: Problem) -> Iterator[Array]:
    """Ā^k x_0 for k = 0, 1, …, in blocks of rows."""
    closed_loop = problem.basic.closed_loop
    block = problem.start[None]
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


def periodic(period: int | None) -> Schedule:
    """The schedule that the public functions' ``period`` stands for."""
    return NEVER if period is None else Schedule(checks.integer("period", period))


@functools.lru_cache(maxsize=64)
def schedule_moments(problem: Problem, steps: int, schedule: Schedule) -> Array:
    """E‖x_k‖² for k = 0 … ``steps``, as a read-only array."""
    shares = itertools.islice(noise_shares(problem, schedule), steps + 1)
    moments = mean_shares(problem, steps + 1) + np.array(list(shares)).sum(axis=1)
    moments.flags.writeable = False
    return moments


def second_moments(problem: Problem, steps: int, period: int | None = 1) -> Array:
    """E‖x_k‖² for k = 0 … ``steps``, exactly, if the sensor sends at the multiples of ``period``.

    ``period=1`` always transmits and ``period=None`` never does. Bursts count in full, and the
    noise law matters only through its covariance. A trace counts as its fitted model.
    """
    return schedule_moments(problem, checks.integer("steps", steps, 0), periodic(period)).copy()


def limit_second_moment(problem: Problem, period: int | None = 1) -> float:
    """The limit of :func:`second_moments` at the worst phase of the period, or inf.

    A state counts as reached by the noise unless the zeros of Σ and A rule that out.

    Examples
    --------
    >>> from ett_gym import presets
    >>> round(limit_second_moment(presets.scalar()), 4)
    8.7714
    """
    return max(sum(shares) for shares in limit_shares(problem, periodic(period)))


def error_share(problem: Problem, period: int) -> float:
    """The limit of E‖e‖² at the worst phase of the period."""
    return max(shares.error for shares in limit_shares(problem, periodic(period))) - problem.floor


def step_budget(problem: Problem) -> int:
    """How many steps of the recursion a check may take: a few seconds' worth."""
    return max(1000, min(50_000, int(3e9 / problem.dimension**3)))


def later_means(problem: Problem) -> Iterator[tuple[Array, float]]:
    """‖Ā^k x_0‖² in blocks, each with a bound on all the values after it."""
    # x'Px is the sum of all later ‖Ā^j x‖², and so bounds each of them.
    remainder = lyapunov(problem.basic.closed_loop.T, np.eye(problem.dimension))
    for block in mean_path(problem):
        yield (block**2).sum(axis=1), float(block[-1] @ remainder @ block[-1])


def _first_excess(problem: Problem, schedule: Schedule, last: int) -> str | None:
    room, means = problem.envelope(np.arange(last + 1)), mean_shares(problem, last + 1)
    for k, shares in zip(range(last + 1), noise_shares(problem, schedule), strict=False):
        if k and (moment := means[k] + sum(shares)) > room[k] * (1 + ROUNDING):
            return f"E‖x‖² is {moment:.6g} at k = {k}, above the envelope's {room[k]:.6g}"
    return None


@functools.lru_cache(maxsize=512)
def schedule_outcome(problem: Problem, schedule: Schedule) -> tuple[bool | None, str]:
    """Whether the schedule meets the objective for every k (None if undecided), and why."""
    limit, bound = max(map(sum, limit_shares(problem, schedule))), problem.bound
    budget, doubtful, settled = step_budget(problem), 0, False
    if math.isinf(limit):
        if (
            driven_radius(problem) ** 2
            * loss_rate(problem.channel, schedule.period, schedule.send_prob)
            >= 1
        ):
            return False, "E‖x‖² grows without limit"
        if excess := _first_excess(problem, schedule, budget // 10):
            return False, excess
        return None, "the noise may just miss a mode that would grow without limit"
    if limit > bound * (1 + ROUNDING):
        return False, f"E‖x‖² tends to {limit:.6g}, above B = {bound:.6g}"

    for index, (means, rest) in enumerate(itertools.islice(later_means(problem), budget // 4)):
        times = index * _BLOCK + np.arange(_BLOCK)
        over = means + limit > problem.envelope(times) * (1 + ROUNDING)
        doubtful = int(times[over].max(initial=doubtful))
        settled = rest + limit <= bound * (1 + ROUNDING)
        if settled or doubtful > budget:
            break

    # Past the last doubtful step, the limit in place of N_k already fits under the envelope.
    if excess := _first_excess(problem, schedule, min(doubtful, budget)):
        return False, excess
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
    return schedule_outcome(problem, periodic(period))[0]


def longest_passing(passes: Callable[[int], bool | None], least: int, limit: int) -> int | None:
    """Try each period from 32 down. If that one passes, go on up to ``limit`` by bisection."""
    top = max(least, min(limit, LONGEST_PERIOD))
    found = next(filter(passes, range(top, least - 1, -1)), None)
    failing = limit + 1
    while found is not None and top <= found < failing - 1:
        tried = min(2 * found, (found + failing) // 2)
        found, failing = (tried, failing) if passes(tried) else (found, tried)
    return found


def longest_period(problem: Problem, limit: int = LONGEST_PERIOD) -> int | None:
    """The longest period up to ``limit`` for which :func:`schedule_meets` holds, or None.

    Past 32 it is found by bisection, so the next period fails but a later one might not.
    """
    meets = functools.partial(schedule_meets, problem)
    return longest_passing(meets, 1, checks.integer("limit", limit))
