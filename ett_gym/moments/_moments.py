"""Exact second moments under schedules that ignore the state.

E‖x_k‖² is the share of x_0 plus N_k, the share of the noise. N_k follows a linear recursion that
keeps matrices positive semi-definite and starts from zero, so at each phase of the period it rises
to its limit. The sum of all later values bounds what is left of the first share. That is what lets
a finite check cover every k.

The recursion runs on ``problem.basic``. A delay d moves its shares d steps later, and the offset F
joins the error's share.
"""

from __future__ import annotations

import functools
import math
import warnings
from typing import NamedTuple

import numpy as np

from ett_gym._defaults import MOST_STEPS
from ett_gym._support import Array, checks, lyapunov, spectral_radius
from ett_gym.channels import Channel
from ett_gym.moments._dynamics import ALWAYS, NEVER, Cycle, Dynamics, Schedule
from ett_gym.moments._frames import Frame, Unspecified, frames
from ett_gym.moments._limits import Limit, Trajectory, certified_limit, trajectory
from ett_gym.moments._modes import sure_radii
from ett_gym.presets import ProblemLike, resolve_loop
from ett_gym.problem import Problem, burst_growth, first_steps, loss_rate

ILL_CONDITIONED = (
    "the plant is too ill-conditioned for exact moments. Give it in other coordinates, such as a "
    "balanced or a modal form"
)

_GOOD, _USABLE = 1e-6, 1e-3
"""Bounds on the relative error: below the first no other frame is tried, and above the second a
number counts as unknown. The true error is nearly always a thousand times smaller."""
_BLOCK, _LONGEST_PATH = 256, 2**22


class Shares(NamedTuple):
    """A part of E‖x_k‖² for k = 0, 1, …, and bounds on its error."""

    values: Array
    doubts: Array


def step_budget(problem: Problem) -> int:
    """How many steps of the recursion a check may take: a few seconds' worth."""
    return max(1000, min(2**15, int(5e8 / problem.dimension**3)))


def _accuracy(found: Trajectory) -> float:
    with np.errstate(invalid="ignore"):
        shares = found.doubts / (np.maximum.accumulate(np.abs(found.totals)) + 1e-150)
    return float(np.nan_to_num(shares, nan=np.inf).max())


class Moments:
    """What is known of one schedule on one plant and link, whatever the specification."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self._problem, self._schedule = problem, schedule
        self._trajectories: dict[bool, Trajectory] = {}
        self._limit: Limit | None = None
        self.dynamics = Dynamics(next(frames(problem)), problem.channel)
        """In the frame that gave the limit, or else in natural units."""
        losses = loss_rate(problem.channel, schedule.period, schedule.send_prob)
        growth = burst_growth(problem, 2, schedule.period, schedule.send_prob)
        self._diverges = (
            growth >= 1 - 1e-9 and sure_radii(problem).reached ** 2 * losses >= 1 - 1e-7
        )
        for frame in () if self._diverges else frames(problem):
            dynamics = Dynamics(frame, problem.channel)
            found = certified_limit(dynamics, schedule)
            if found is None and not problem.predicts and self._is_unstable(dynamics):
                self._diverges = self._limit is None
                break
            if found and found.accuracy <= (self._limit.accuracy if self._limit else _USABLE):
                self._limit, self.dynamics = found, dynamics
                if found.accuracy <= _GOOD:
                    break

    def _is_unstable(self, dynamics: Dynamics) -> bool:
        """Whether the radius is 1 or more, in a frame that keeps the digits to tell."""
        with np.errstate(all="ignore"):
            if Cycle(dynamics, self._schedule).radius() < 1 - 1e-9:
                return False
        return (
            _accuracy(trajectory(dynamics, self._schedule, 64 + 2 * self._schedule.period)) <= _GOOD
        )

    @property
    def is_known(self) -> bool:
        """Whether the limit is finite and has been computed accurately."""
        return self._limit is not None

    @property
    def accuracy(self) -> float:
        return math.inf if self._limit is None else self._limit.accuracy

    @property
    def doubt(self) -> float:
        """Bounds the error of each limit."""
        return 0.0 if self._limit is None else self._limit.doubt

    @property
    def mean_after_reception(self) -> Array:
        """The limit of the moments of (x̂⁺, e⁺), as the mean over a period. It must be known."""
        assert self._limit is not None
        return self._limit.heard

    @property
    def limits(self) -> Array:
        """Of E‖x‖² at each phase of the period: inf if there is none, and NaN if it is unknown."""
        if self._limit is not None:
            return self._limit.totals + self._problem.offset
        if not self._schedule.send_prob and not self._problem.predicts:
            return np.array([self._silent_limit()])
        return np.array([math.inf if self._diverges else math.nan])

    @np.errstate(all="ignore")
    def _silent_limit(self) -> float:
        """If nothing is sent, no noise reaches x̂. So a hold's eigenvalue of 1 need not diverge."""
        noise = moments_of(self._problem.replace(between_packets="predict"), NEVER).limit
        if not self._problem.start.any():
            return noise
        frame = self.dynamics.frame
        states = [np.concatenate([self._delayed_start(frame)[1], np.zeros_like(frame.start)])]
        far = np.linalg.matrix_power(frame.unheard, 2**30)
        states += [far @ states[0], far @ frame.unheard @ far @ states[0]]
        _, late, later = (np.vdot(y, self.dynamics.squared_norm @ y) for y in states)
        if math.isclose(late, later, rel_tol=_GOOD):
            return noise + float(later)
        return math.inf if not later < 2 * late else math.nan

    @property
    def limit(self) -> float:
        """At the worst phase."""
        return float(self.limits.max())

    @property
    def error_limit(self) -> float:
        """Likewise of E‖e‖², with the offset F."""
        if self._limit is None:
            return math.inf if self._diverges else math.nan
        return float(self._limit.errors.max()) + self._problem.offset

    def _delayed_start(self, frame: Frame) -> tuple[Array, Array]:
        """‖x_k‖² for the first d steps, which no packet reaches, and the state that follows."""
        if not self._problem.delay:
            return np.zeros(0), frame.start
        path, _ = first_steps(frame.unheard, frame.start, self._problem.delay)
        return ((path @ frame.basis.T) ** 2).sum(axis=1)[:-1], path[-1]

    def _trajectory(self, count: int, noisy: bool) -> Trajectory:
        """Of the basic problem, for at least ``count`` steps."""
        best = self._trajectories.get(noisy)
        if best is not None and len(best.totals) >= count:
            return best
        best = None
        for frame in [self.dynamics.frame] if self.is_known else frames(self._problem):
            found = trajectory(
                Dynamics(frame, self._problem.channel),
                self._schedule,
                count,
                None if noisy else self._delayed_start(frame)[1],
                self._limit if noisy else None,
            )
            if best is None or _accuracy(found) < _accuracy(best):
                best = found
            if _accuracy(found) <= _GOOD:
                break
        assert best is not None
        self._trajectories[noisy] = best
        return best

    def noise(self, count: int, error_only: bool = False) -> Shares:
        """N_k for k < ``count``, or only the part of it that is in e."""
        problem, found = self._problem, self._trajectory(count, noisy=True)
        early = problem.reduction.offsets[:-1] if problem.delay else ()
        values = (found.errors if error_only else found.totals) + problem.offset
        return Shares(
            np.append(early, values)[:count], np.append(np.zeros(len(early)), found.doubts)[:count]
        )

    @property
    def _has_a_path(self) -> bool:
        """Under a predictor, x_0's share is that of the one path Ā^k x_0."""
        return self._problem.predicts and self.is_known and self._problem.start.ndim == 1

    def _path(self, count: int) -> tuple[Array, Array]:
        """‖Ā^k x_0‖² for at least ``count`` steps, and the last of those states."""
        frame, values = self.dynamics.frame, []
        block, power = frame.start[None], frame.closed_loop
        while len(block) < _BLOCK:
            block, power = np.vstack([block, block @ power.T]), power @ power
        while True:
            values.append(((block @ frame.basis.T) ** 2).sum(axis=1))
            if len(values) * _BLOCK >= count:
                return np.concatenate(values), block[-1]
            block = block @ power.T

    def start(self, count: int) -> Shares:
        """The share of x_0 for k < ``count``."""
        if not self._problem.start.any():
            return Shares(np.zeros(count), np.zeros(count))
        if self._has_a_path:
            values = self._path(count)[0][:count]
            return Shares(values, self.accuracy * values)
        early = self._delayed_start(self.dynamics.frame)[0]
        found = self._trajectory(count, noisy=False)
        return Shares(
            np.append(early, found.totals)[:count], np.append(0 * early, found.doubts)[:count]
        )

    def _rest(self, count: int) -> tuple[int, float]:
        """A number of steps, at least ``count``, and twice the sum of x_0's share from there on."""
        dynamics, schedule = self.dynamics, self._schedule
        if not self._problem.start.any():
            return count, 0.0
        if self._has_a_path:
            values, state = self._path(count)
            later = lyapunov(dynamics.frame.closed_loop, np.outer(state, state))
            return len(values), 2 * float(
                (later * dynamics.squared_norm[: len(later), : len(later)]).sum()
            )
        found = self._trajectory(count, noisy=False)
        moments, k, total = found.last, len(found.totals), 0.0
        for offset in range(2 * schedule.period):
            sends = (k + offset) % schedule.period == schedule.phase
            if sends and offset < schedule.period:
                moments = Cycle(dynamics, schedule).total(moments)
            total += float(dynamics.norms(moments))
            moments = dynamics.step(moments, schedule.send_prob * sends)
        return k + self._problem.delay, 2 * total

    def transient(self, enough: float, least: int = 0) -> tuple[Array, float]:
        """Upper bounds on x_0's share for ``least`` steps or more, and one on all later values.

        It goes on until that is at most ``enough``, if it can afford to. The limit must be known.
        """
        is_cheap = self._has_a_path or not self._problem.start.any()
        budget = step_budget(self._problem)
        longest = min(_LONGEST_PATH, 2**10 * budget) if is_cheap else budget
        count, rest = self._rest(min(max(least, _BLOCK), longest))
        while rest > enough and count < longest:
            count, rest = self._rest(min((4 if is_cheap else 2) * count, longest))
        return np.add(*self.start(count)), rest

    def whole(self, count: int) -> Shares:
        """E‖x_k‖² for k < ``count``."""
        return Shares(*np.add(self.noise(count), self.start(count)))

    def curve(self, count: int) -> Array:
        """The same, with NaN where it is unknown."""
        values, doubts = self.whole(count)
        is_sure = doubts <= _USABLE * np.maximum.accumulate(np.abs(values)) + 1e-150
        return np.where(self.is_known | (is_sure & np.isfinite(doubts)), values, np.nan)


@functools.lru_cache(maxsize=256)
def _cached(plant: Unspecified, channel: Channel, schedule: Schedule) -> Moments:
    return Moments(plant.problem, schedule)


def moments_of(problem: Problem, schedule: Schedule = ALWAYS) -> Moments:
    return _cached(Unspecified.of(problem), problem.channel, schedule)


def dynamics_of(problem: Problem) -> Dynamics:
    """In the frame that suits always transmitting."""
    return moments_of(problem).dynamics


@functools.lru_cache(maxsize=256)
def moment_radius(problem: Problem, send_prob: float = 1.0) -> float:
    """The factor by which the second moment decays in a step, if each sends with this chance."""
    if problem.predicts:
        closed_loop = dynamics_of(problem).frame.closed_loop
        return max(spectral_radius(closed_loop) ** 2, burst_growth(problem, 2, send_prob=send_prob))
    return Cycle(dynamics_of(problem), Schedule(send_prob=send_prob)).radius()


def has_finite_moment(problem: Problem, power: int) -> bool:
    """Whether E‖x‖^power is known to stay bounded under always-transmit, for a power above 2.

    Without a predictor that would take the radius of a map on tensors, so it is never known.
    """
    return problem.predicts and burst_growth(problem, power) < 1


def periodic(period: int | None) -> Schedule:
    """The schedule that the public functions' ``period`` stands for."""
    return NEVER if period is None else Schedule(checks.integer("period", period, 1, MOST_STEPS))


def schedule_moments(problem: Problem, steps: int, schedule: Schedule) -> Array:
    """E‖x_k‖² for k = 0 … ``steps``, with NaN where it is unknown."""
    return moments_of(problem, schedule).curve(steps + 1)


def _warn_if_unknown(values: Array | float) -> None:
    if np.isnan(values).any():
        warnings.warn(f"NaN stands for what is unknown: {ILL_CONDITIONED}.", stacklevel=3)


def second_moments(problem: ProblemLike, steps: int, period: int | None = 1) -> Array:
    """E‖x_k‖² for k = 0 … ``steps``, exactly, if the sensor sends at the multiples of ``period``.

    ``period=1`` always transmits and ``period=None`` never does. Bursts count in full, and the
    noise's distribution matters only through its covariance. A trace counts as its fitted model. A
    value that rounding may have moved by a thousandth is NaN, with a warning.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    steps : int
        The last step k to compute.
    period : int or None
        The sensor sends at its multiples. 1 always transmits, and None never does.

    Returns
    -------
    ndarray
        Of length ``steps`` + 1.

    Examples
    --------
    >>> second_moments("scalar", 2).round(1)
    array([24025. , 20824.9, 18051.3])
    """
    problem = resolve_loop(problem)
    moments = schedule_moments(
        problem, checks.integer("steps", steps, 0, MOST_STEPS), periodic(period)
    )
    _warn_if_unknown(moments)
    return moments


def limit_second_moment(problem: ProblemLike, period: int | None = 1) -> float:
    """The value that E‖x‖² tends to under a periodic schedule, at the worst step of the period.

    It is inf if the second moment grows without limit, and NaN if rounding leaves it unknown.

    A state counts as reached by the noise unless the zeros of Σ and A rule that out.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    period : int or None
        The sensor sends at its multiples. 1 always transmits, and None never does.

    Returns
    -------
    float

    Examples
    --------
    >>> from ett_gym import presets
    >>> round(limit_second_moment(presets.scalar()), 4)
    8.7714
    """
    limit = moments_of(resolve_loop(problem), periodic(period)).limit
    _warn_if_unknown(limit)
    return limit


def error_share(problem: Problem, period: int) -> float:
    """The limit of E‖e‖² at the worst phase of the period."""
    return moments_of(problem, periodic(period)).error_limit - problem.offset
