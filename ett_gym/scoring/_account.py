"""All that an evaluation keeps about one kind of control loop, batch after batch."""

import collections
import dataclasses

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.moments import ALWAYS, Schedule, can_run_away, schedule_moments
from ett_gym.problem import Problem, Weights
from ett_gym.scoring import _settling
from ett_gym.scoring._bands import Tallies
from ett_gym.scoring._conditional import ConditionalEstimate
from ett_gym.scoring._control_cost import ControlCosts
from ett_gym.scoring._findings import Finding, prose
from ett_gym.scoring._result import Evaluation
from ett_gym.scoring._settled import Settled, SettledSums
from ett_gym.scoring._statistics import Estimate, Scores
from ett_gym.scoring._tails import SilentErrors
from ett_gym.scoring._verdict import Claims, Evidence, is_exact, judge, mean_ratio
from ett_gym.simulation import Outcome


def _group_size(episodes: int, dimension: int) -> int:
    """Some hundreds of groups give a sharp band. A group's estimate costs as much as 2n
    episodes."""
    return max(min(64, episodes // 256), min(2 * dimension, episodes // 32), 1)


@compiled
def _note_worst(squared_norms: Array, scale: float, worst: Array) -> None:
    for j in range(len(worst)):
        ratio = squared_norms[j] * scale
        worst[j] = ratio if ratio > worst[j] else worst[j]  # Unlike max, this vectorises.


@compiled
def _count(
    reward: Array, transmitted: np.ndarray, returns: Array, sends: Array, sent: Array
) -> None:
    for j in range(len(reward)):
        returns[j] += reward[j]
        sends[j] += transmitted[j]
    if len(sent) == 1:  # Without a stride, this vectorises.
        count = 0
        for j in range(len(reward)):
            count += transmitted[j]
        sent[0] += count
        return
    for first in range(0, len(reward), len(sent)):
        for loop in range(len(sent)):
            sent[loop] += transmitted[first + loop]


class Account:
    """For ``loops`` equal loops. A batch's columns run over episodes, and in each over those."""

    def __init__(
        self,
        problem: Problem,
        loops: int,
        episodes: int,
        steps: int,
        estimates: bool,
        pooled: int,
        first_settled: int | None,
        weights: Weights | None = None,
        is_conditional: bool = True,
    ) -> None:
        """The conditional estimate is left out where the verdict will not read it. If a shield has
        up to ``pooled`` episodes in a pool, those depend on each other, and form one group.
        ``weights`` are those of the control cost, if there is one. Unless it ``is_conditional``,
        only the plain mean is taken."""
        self.is_estimating, self._pooled = estimates and is_conditional, pooled
        self._is_conditional = is_conditional
        self._worst_ratios = np.zeros(loops)
        self._problem, self._loops, self._episodes, self._steps = problem, loops, episodes, steps
        self._envelope = problem.envelope(np.arange(steps + 2))
        self._scales = (1 / self._envelope).tolist()
        self._tallies = Tallies(steps + 1, loops)
        self._errors = SilentErrors(episodes, loops)
        self._means = [Scores(bool(pooled)) for _ in range(loops)]
        self._sent = np.zeros((steps + 2, loops))
        self._diverged = np.zeros(loops, np.int64)
        self._settled = None
        if first_settled is not None:
            self._settled = SettledSums(first_settled, steps, loops, bool(pooled))
        self._weights, self._control = weights, None
        if weights is not None:
            firsts = [1] if first_settled is None else [1, first_settled]
            self._control = ControlCosts(problem, weights, loops, steps, firsts)
        self._last_ages = np.zeros(loops)
        """The sum over the episodes of the steps since a reception, at the end."""

    def open(self, outcome: Outcome) -> None:
        """Begin a batch, whose episodes have just been reset."""
        columns = len(outcome.squared_norm)
        count = columns // self._loops
        size = self._pooled or _group_size(self._episodes, self._problem.dimension)
        self._groups = groups = -(-count // size)
        self._conditional = None
        self._excess = np.zeros(groups * self._loops)
        if self.is_estimating:
            self._conditional = ConditionalEstimate(
                self._problem, columns, groups * self._loops, self._weights
            )
            self._excess = self._conditional.excess
        sizes = np.bincount(np.arange(count) % groups).astype(np.float64)
        self._tallies.open(sizes)
        if self._settled is not None:
            self._settled.open(sizes, columns)
        if self._control is not None:
            self._control.open(sizes)
        self._tallies.add(0, outcome.squared_norm, self._excess, self._scales[1])
        self._worst = outcome.squared_norm * self._scales[1]
        self._errors.open(columns)
        # What a decision adds is for the state that lies `delay` steps further on.
        self._waiting = collections.deque([self._excess.copy()] * self._problem.delay)
        self._returns, self._sends, self._costs = np.zeros((3, columns))

    def decided(self, k: int, pair: Array, actions: np.ndarray) -> None:
        self._attempted = actions
        if self._conditional is not None:
            self._conditional.record(pair, actions)
            self._errors.add(self._conditional.silent_error, self._scales[k])
            if self._control is not None:
                self._control.add(k, self._conditional.excess_cost)

    def moved(self, k: int, outcome: Outcome) -> None:
        transmitted, excess = outcome.transmitted, self._excess
        if self._waiting:
            self._waiting.append(excess.copy())
            excess = self._waiting.popleft()
        if outcome.control_cost is not None:
            self._costs += outcome.control_cost
        self._tallies.add(k, outcome.squared_norm, excess, self._scales[k + 1])
        _note_worst(outcome.squared_norm, self._scales[k + 1], self._worst)
        if self._conditional is not None:
            self._conditional.acknowledge(self._attempted, outcome.received)
        elif not self._is_conditional:  # Any large state may then hide a heavy tail.
            self._errors.add(outcome.squared_norm, self._scales[k + 1])
        _count(outcome.reward, transmitted, self._returns, self._sends, self._sent[k])
        if self._settled is not None:
            self._settled.add(k, outcome, excess, self._sends)

    def close(self, outcome: Outcome, ages: Array) -> Array:
        """End the batch. Returns each score by episode and loop: the whole run's three in
        Scores' order, and then any settled two."""
        totals = np.array([self._returns, self._sends / self._steps, self._costs / self._steps])
        totals = totals.reshape(3, -1, self._loops)
        pools = [self._groups] if self._pooled else []
        for loop, means in enumerate(self._means):
            means.add(totals[..., loop], *pools)
        if self._settled is not None:
            settled = self._settled.close(self._sends, self._problem.bound, pools)
            totals = np.concatenate([totals, settled])
        noted = self._steps - self._sends * self._is_conditional
        self._errors.close(noted.reshape(-1, self._loops).sum(axis=0))
        worst = self._worst.reshape(-1, self._loops).max(axis=0)
        self._worst_ratios = np.maximum(self._worst_ratios, worst)
        self._diverged += outcome.diverged.reshape(-1, self._loops).sum(axis=0)
        self._last_ages += ages.reshape(-1, self._loops).sum(axis=0)
        if self._control is not None:
            self._control.close()
        del self._conditional
        return totals

    def result(
        self, loop: int, claims: Claims, chosen_steps: bool, seed: int, risk: float, low_risk: float
    ) -> Evaluation:
        """The risks are those of the upper and of the lower side of this loop's band."""
        problem = self._problem
        envelope = self._envelope
        tally = self._tallies.of(loop)
        diverged = int(self._diverged[loop])
        heavy_index = self._errors.heavy_index(loop)
        seen = Evidence(
            tally,
            self._episodes,
            self._steps,
            chosen_steps,
            diverged,
            heavy_index,
            risk,
            low_risk,
            self._is_conditional,
        )
        verdict, basis, findings, band = judge(problem, claims, seen)
        schedule = claims.schedule if is_exact(problem, claims.schedule, self._steps) else None
        scores = self._means[loop].estimates()
        settled = self._settled_scores(loop, seen, None if schedule is None else band.mean)
        if self._control is not None:
            plain = [scores["control_cost"], *([settled.control_cost] if settled else [])]
            scores["control_cost"], *later = self._control_costs(loop, seen, schedule, plain)
            settled = settled and dataclasses.replace(settled, control_cost=later[0])
        if settled is not None and not diverged:
            settled, notes = self._of_the_long_run(loop, settled, schedule)
            findings = (*findings, *notes)
        start = schedule_moments(problem, 0, ALWAYS)[0]
        mean, low, high, sample = (
            np.concatenate([[start], curve * envelope[1:]])
            for curve in (*band, tally.plain(risk).mean)
        )
        return Evaluation(
            **scores,
            peak_ratio=float(band.mean.max()),
            peak_step=int(band.mean.argmax()) + 1,
            verdict=verdict,
            reason=prose(findings),
            findings=findings,
            diverged_episodes=diverged,
            episodes=self._episodes,
            steps=self._steps,
            seed=seed,
            second_moment=mean,
            envelope=envelope,
            band_low=low,
            band_high=high,
            send_rate=self._sent[:, loop] / self._episodes,
            basis=basis,
            sample_second_moment=sample,
            settled=settled,
            worst_ratio=float(self._worst_ratios[loop]),
        )

    def _control_costs(
        self, loop: int, seen: Evidence, schedule: Schedule | None, plain: list[Estimate]
    ) -> list[Estimate]:
        assert self._control is not None
        if schedule is not None:
            return self._control.exact(schedule)
        can_be_heavy = not seen.is_conditional or can_run_away(self._problem)
        is_heavy = seen.heavy_index is not None and can_be_heavy
        return self._control.simulated(
            loop, plain, seen.diverged > 0, is_heavy, seen.is_conditional
        )

    def _of_the_long_run(
        self, loop: int, stretch: Settled, schedule: Schedule | None
    ) -> tuple[Settled | None, list[Finding]]:
        """The stretch's scores where they stand for the long run, and any note on that."""
        problem, first = self._problem, stretch.first_step
        if schedule is not None:
            return _settling.of_a_schedule(problem, schedule, self._weights, stretch, self._steps)
        age = self._last_ages[loop] / self._episodes
        sends = self._sent[first : self._steps + 1, loop]
        reason = _settling.why_not_settled(problem, age, sends, first)
        if reason:
            return None, [reason]
        return stretch, []

    def _settled_scores(self, loop: int, seen: Evidence, exact: Array | None) -> Settled | None:
        sums = self._settled
        if sums is None:
            return None
        stretch = slice(sums.first - 1, self._steps)  # Curves of ratios begin at k = 1.
        if exact is None:
            ratio = mean_ratio(self._problem, seen, sums.tallies.of(loop), stretch)
        else:
            ratio = Estimate(*[exact[stretch].mean()] * 3)
        return Settled(**sums.means[loop].estimates(), ratio=ratio, first_step=sums.first)
