"""The edge of a family of policies: the laziest member that meets the objective."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from ett_gym import scoring
from ett_gym._support import Array
from ett_gym.checker import infeasibility_proofs
from ett_gym.moments import ALWAYS, needed_steps, schedule_moments
from ett_gym.problem import Problem, Task, loops_in, system_of
from ett_gym.scoring import Code, Effort, Evaluation, Progress
from ett_gym.tuning._sizes import USUAL, Sizes

HEADROOM = 1.8
"""A chosen policy must fit under the envelope with its band this much wider, so that fresh
episodes will very likely say "met" too."""

INFEASIBLE = "no policy can meet the objective, not even always transmitting"

LEVELS = 2.0**-14, 2.0**12
"""The range of a threshold."""

_PILOT_TRIALS, _FULL_TRIALS = 14, 12
_CLOSE_MISS = 0.05
_SMOOTHED = 9
"""A link's pilot is averaged over its equal loops, and over so many steps."""


def padded_ratios(result: Evaluation, episodes: int | None = None) -> Array:
    """The top of the widened band over the envelope, by k, as ``episodes`` would give it."""
    moment = result.second_moment
    widening = HEADROOM * math.sqrt(result.episodes / (episodes or result.episodes))
    return (moment + widening * (result.band_high - moment)) / result.envelope


def meets_with_headroom(result: Evaluation) -> bool:
    if result.loops or result.members:
        return all(map(meets_with_headroom, result.parts))
    proved = result.basis != "simulation"
    return result.verdict == "met" and (proved or padded_ratios(result)[1:].max() <= 1)


def is_too_close(result: Evaluation) -> bool:
    """Whether a miss lies under the envelope, so that only more episodes are lacking."""
    return result.peak_ratio < 1 and (result.verdict == "met" or result.has(Code.WIDE_BAND))


def advice(result: Evaluation) -> str:
    """What to do about a nearest miss that lacks the headroom."""
    if is_too_close(result):
        return (
            f"The nearest miss peaks at {result.peak_ratio:.3f} of it, too close to tell with "
            f"{result.episodes:,} episodes. Run again with more (--episodes)"
        )
    if result.has(Code.HEAVY_TAIL):
        return (
            f"The nearest miss is {result.verdict}: {result.reason}. A looser specification would "
            "not help. Use a policy that sends at every large error, as calibrated:NAME does"
        )
    return (
        f"The nearest miss is {result.verdict}: {result.reason}. Loosen the specification, or give "
        "the policy a setting to see its scores"
    )


def slack_used(problem: Problem, ratios: Array) -> Array:
    """For k ≥ 1, the share of the slack above always-transmit that these ratios take up.

    Unlike the ratio itself, this answers to the policy at every k, and is 1 at the envelope.
    """
    moments = schedule_moments(problem, len(ratios) - 1, ALWAYS)
    always = (moments / problem.envelope(np.arange(len(ratios))))[1:]
    unavoidable = always if always.max() < 1 else 0.0  # Also where it is unknown.
    return (ratios[1:] - unavoidable) / (1 - unavoidable)


def require_tunable(task: Task, effort: Effort) -> None:
    """Raise at once where no search could show anything to be met."""
    proofs = infeasibility_proofs(task)
    for loop in dict.fromkeys(loops_in(task)):
        is_short = effort.steps is not None and effort.steps < needed_steps(loop)
        if proofs and not is_short:
            raise ValueError(f"{INFEASIBLE}: {proofs[0]}" if task.is_set else INFEASIBLE)
        if effort.steps is None and (findings := scoring.cut_short(loop)):
            raise ValueError(scoring.prose(findings))


def undelayed(loop: Problem, used: Array) -> Array:
    """By the step of the basic problem, whose state lies ``delay`` steps ahead."""
    return used[min(loop.delay, len(used) - 1) :]


def simplest(task: Task) -> Task:
    """A set of one problem is tuned as that problem is."""
    return task.systems[0] if len(set(task.systems)) == 1 else task


def decay_steps(task: Task, effort: Effort) -> list[int]:
    """The steps of the envelope's decay in a run, for each distinct loop or a set's clock."""
    steps = [loop.settling_time for loop in system_of(task).distinct_loops]
    return steps if task.is_set else [min(count, effort.length(task) + 1) for count in steps]


class Trial(NamedTuple):
    setting: float
    passes: bool
    saturated: bool
    """Whether it uses nearly all that the link has, so that a lower setting cannot help."""
    miss: float
    """The log of the largest share of the slack used. It is inf where that tells nothing."""
    sent: float


class _Bracket:
    """What the trials so far say of the edge."""

    def __init__(self) -> None:
        self.passing: Trial | None = None
        """The latest trial that passed, which lies below the edge."""
        self.failing: Trial | None = None
        self.last: Trial | None = None

    def add(self, trial: Trial) -> None:
        self.last = trial
        if trial.passes:
            self.passing = trial
        else:
            self.failing = trial


class Search:
    """Closes in on the edge with a tenth of the episodes, and then confirms it with all of them.

    ``build`` makes the member for a positive setting, and a higher setting sends less. ``work``
    is the expected effort in whole evaluations, for ``progress``. With ``stress_tests``, a trial
    on all the episodes must pass those of a report too.
    """

    def __init__(
        self,
        problem: Task,
        effort: Effort,
        build: Callable[[Any], Any],
        limits: tuple[float, float],
        *,
        whole: bool = False,
        work: int = 3,
        stress_tests: bool = False,
        sizes: Sizes = USUAL,
        progress: Progress | None = None,
    ) -> None:
        self._problem, self._effort, self._build = problem, effort, build
        self._limits, self._whole, self._progress = limits, whole, progress
        self._sizes, self._pilot_steps = sizes, effort.steps
        if sizes.is_brief:
            length = effort.length(problem)
            corner = max(loop.settling_time for loop in loops_in(problem))
            self._pilot_steps = min((corner + length) // 2, length)
        self._system = system = system_of(problem)
        # Equal loops of a link tell about each other, so fewer episodes do for them.
        share = sizes.pilot_divisor * math.sqrt(min(map(len, system.distinct_loops.values())))
        self._pilot = min(
            effort.episodes, max(int(effort.episodes / share), 2 * scoring.LEAST_EPISODES)
        )
        self.results: dict[float, Evaluation] = {}
        """Of the settings that were tried on all the episodes."""
        self.pilots: dict[float, Evaluation] = {}
        """Of those that were tried on the pilot's."""
        self.passed: list[float] = []
        """The settings that passed a trial of either size."""
        self._stress_tests = stress_tests
        self._is_link = len(system.loops) > 1
        self._slope = 1.0
        self._spent = 0
        self._expected = work * effort.episodes

    def _run(self, policy: Any, episodes: int, *stream: int, steers: bool = False) -> Evaluation:
        """A run that only ``steers`` the search may be shorter."""
        effort = self._effort._replace(episodes=episodes)
        if steers:
            effort = effort._replace(steps=self._pilot_steps)
        stress_tests = self._stress_tests and effort == self._effort and not stream
        result = scoring.simulate(
            policy, self._problem, effort, (scoring.SELECTING, *stream), stress_tests=stress_tests
        )
        self._spent += episodes
        if self._progress is not None:
            self._progress(self._spent, max(self._expected, self._spent + self._pilot))
        return result

    def _used(self, result: Evaluation) -> list[Array]:
        """For each loop, the share of the slack that it used at each k."""
        return [
            slack_used(loop, padded_ratios(part, self._effort.episodes))
            for loop, part in zip(loops_in(self._problem), result.parts, strict=True)
        ]

    def _pooled(self, result: Evaluation) -> list[Array]:
        """The same for each distinct loop, as the mean of its copies."""
        used = self._used(result)
        return [
            np.mean([used[place] for place in places], axis=0)
            for places in self._system.distinct_loops.values()
        ]

    def _miss(self, result: Evaluation) -> float:
        """The log of the largest share of the slack used, as all the episodes would give it."""
        if self._is_link and result.episodes < self._effort.episodes:
            # The highest of so many noisy curves would be mostly noise.
            used = scipy.ndimage.uniform_filter1d(self._pooled(result), _SMOOTHED)
        else:
            used = [shares.max() for shares in self._used(result)]
        return math.log(max(np.max(used), 1e-3))

    def _probed(self, policy: Any, number: int, pilots: int) -> Evaluation:
        episodes = min(pilots * self._pilot, self._effort.episodes)
        if self._sizes.is_brief:  # The set's other members get the same draws.
            return self._run(policy, episodes, number, steers=True)
        with scoring.keeping_draws(None):  # No later run would use them.
            return self._run(policy, episodes, number, steers=True)

    def probe(self, policy: Any, number: int, pilots: int = 1) -> list[Array]:
        """For each distinct loop, the share of the slack used by each of its basic problem's steps.

        Each ``number`` has episodes of its own.
        """
        result = self._probed(policy, number, pilots)
        return list(map(undelayed, self._system.distinct_loops, self._pooled(result)))

    def check(self, policy: Any) -> Evaluation:
        """Its scores, from the pilot's episodes where those are enough to tell."""
        pilot = self._run(policy, self._pilot)
        settled = (
            pilot.verdict == "violated" or pilot.diverged_episodes or meets_with_headroom(pilot)
        )
        if settled or self._pilot == self._effort.episodes:
            return pilot
        return self._run(policy, self._effort.episodes)

    def trial(self, setting: float, episodes: int | None = None) -> Trial:
        """On the pilot's episodes by default."""
        episodes = episodes or self._pilot
        result = self._run(self._build(setting), episodes, steers=episodes < self._effort.episodes)
        if episodes == self._pilot:
            self.pilots[setting] = result
        miss = self._miss(result)
        saturated = self._saturates(result)
        sent = float(result.transmission_fraction)
        if episodes < self._effort.episodes and not result.diverged_episodes:
            return Trial(setting, miss <= 0, saturated, miss, sent)
        self.results[setting] = result
        passes = meets_with_headroom(result)
        if not passes and miss <= 0:
            miss = math.inf  # It failed for another reason than its curve, such as a heavy tail.
        return Trial(setting, passes, saturated, miss, sent)

    def _rounded(self, setting: float) -> float:
        setting = min(max(setting, self._limits[0]), self._limits[1])
        return round(setting) if self._whole else float(f"{setting:.4g}")

    def _next(self, bracket: _Bracket, aim: float) -> float:
        """The setting at which the miss is expected to be ``aim``."""
        low, high, last = bracket.passing, bracket.failing, bracket.last
        assert last is not None
        if low is not None and high is not None:
            share = 0.5  # Far past the edge, a miss says little of the distance.
            if high.miss < 2:
                share = (aim - low.miss) / (high.miss - low.miss)
            span = math.log(high.setting / low.setting)
            guess = low.setting * math.exp(span * np.clip(share, 0.15, 0.85))
        else:
            move = -0.7
            if math.isfinite(last.miss):
                move = np.clip((aim - last.miss) / self._slope, -1.4, 1.4)
            guess = last.setting * math.exp(math.copysign(max(abs(move), 0.003), move))
        if self._whole:  # Stay strictly between the settings that have been tried.
            lowest = 0 if low is None else low.setting + 1
            highest = guess if high is None else high.setting - 1
            guess = np.clip(guess, lowest, highest)
        return self._rounded(guess)

    def _learn_the_slope(self, earlier: Trial, later: Trial) -> None:
        """Of the miss against the setting's logarithm. A noisy pair may change it only so much."""
        rise = later.miss - earlier.miss
        if math.isfinite(rise):
            slope = rise / math.log(later.setting / earlier.setting)
            self._slope = float(np.clip(slope, self._slope / 3, self._slope * 3))

    def _is_close_enough(self, bracket: _Bracket, tolerance: float) -> bool:
        low, high = bracket.passing, bracket.failing
        if low is None:
            return False
        if low is bracket.last and low.miss > -tolerance:
            return True
        if high is None:
            return False
        if self._is_link and low.sent <= high.sent * (1 + tolerance / 2):
            return True  # Nothing between the two could save much.
        least_step = 1 if self._whole else 0
        return high.setting <= low.setting * (1 + tolerance) + least_step

    def _close_in(
        self, setting: float, episodes: int, tolerance: float, trials: int
    ) -> tuple[Trial | None, float]:
        """The highest setting that passed, and the best guess at the edge."""
        bracket = _Bracket()
        for number in range(trials):
            trial = self.trial(setting, episodes)
            if trial.passes:
                self.passed.append(setting)
            if bracket.last is not None:
                self._learn_the_slope(bracket.last, trial)
            bracket.add(trial)
            low = bracket.passing
            if low is not None and self._is_close_enough(bracket, tolerance):
                return low, low.setting
            if low is None and trial.saturated:
                break

            if low is not None or number < 2:
                aim = -tolerance / 2  # Just inside the edge.
            else:  # Nothing has passed yet, so go further inside.
                aim = -tolerance * 2 ** (number - 1)
            setting = self._next(bracket, aim)
            if setting == trial.setting:  # It has reached a limit.
                break
        return bracket.passing, setting

    def rough_edge(self, start: float) -> float:
        """A guess at the edge, from the pilot's episodes."""
        tolerance = 0.01 if self._is_link else 0.03  # A link's full trials are expensive.
        if self._sizes.is_brief:
            tolerance = 0.1
        return self._close_in(self._rounded(start), self._pilot, tolerance, _PILOT_TRIALS)[1]

    @property
    def is_hopeless(self) -> bool:
        """Whether the pilots came down to the most eager setting, and even that is violated."""
        lowest = min(self.pilots)
        is_most_eager = lowest == self._limits[0] or self._saturates(self.pilots[lowest])
        return not self.passed and is_most_eager and self.pilots[lowest].verdict == "violated"

    def _saturates(self, result: Evaluation) -> bool:
        capacity = min(self._system.slots / len(self._system.loops), 1)
        return bool(result.transmission_fraction > 0.99 * capacity)

    def sent_at_the_edge(self, start: float) -> float:
        """The fraction sent there, from the pilot's episodes and corrected for the last miss."""
        tolerance = 0.03 if self._sizes.is_brief else 0.01
        best, _ = self._close_in(self._rounded(start), self._pilot, tolerance, _PILOT_TRIALS)
        return math.inf if best is None else best.sent * math.exp(best.miss / 2)

    def exact_edge(self, start: float, tolerance: float = 0.01) -> float | None:
        """The highest setting found that passes, or None if not even the lowest does."""
        start = self._rounded(start) if self._is_link else start
        above = self.pilots.get(start + 1) if self._whole and self._is_link else None
        if above is not None and self._miss(above) < _CLOSE_MISS:
            # A link's pilot is small, so a setting that only just failed is tried anyway.
            start += 1
        best, _ = self._close_in(start, self._effort.episodes, tolerance, _FULL_TRIALS)
        if self._progress is not None:
            self._progress(self._spent, self._spent)
        return None if best is None else best.setting

    def require(self, last_resort: Any, name: str) -> None:
        """Each family ends in transmitting whenever it can."""
        result = self.check(last_resort)
        if not meets_with_headroom(result):
            raise ValueError(
                f"tuning found no setting safely under the envelope, not even {name}. "
                + advice(result)
            )
