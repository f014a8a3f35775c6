"""All that an evaluation keeps about one kind of control loop, batch after batch."""

import collections

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.moments import ALWAYS, schedule_moments
from ett_gym.problem import Problem
from ett_gym.scoring._bands import Tallies
from ett_gym.scoring._conditional import ConditionalEstimate
from ett_gym.scoring._findings import prose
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
    ) -> None:
        """The conditional estimate is left out where the verdict will not read it. If a shield has
        up to ``pooled`` episodes in a pool, those depend on each other, and form one group."""
        self._estimates, self._pooled = estimates, pooled
        self._problem, self._loops, self._episodes, self._steps = problem, loops, episodes, steps
        self._envelope = problem.envelope(np.arange(steps + 2))
        self._scales = (1 / self._envelope).tolist()
        self._tallies, self._errors = Tallies(steps + 1, loops), SilentErrors(episodes, loops)
        self._means = [Scores(bool(pooled)) for _ in range(loops)]
        self._sent, self._diverged = np.zeros((steps + 2, loops)), np.zeros(loops, np.int64)
        self._settled = None
        if first_settled is not None:
            self._settled = SettledSums(first_settled, steps, loops, bool(pooled))

    def open(self, outcome: Outcome) -> None:
        """Begin a batch, whose episodes have just been reset."""
        columns = len(outcome.squared_norm)
        count = columns // self._loops
        size = self._pooled or _group_size(self._episodes, self._problem.dimension)
        self._groups = groups = -(-count // size)
        self._conditional = ConditionalEstimate(self._problem, columns, groups * self._loops)
        self._tallies.open(sizes := np.bincount(np.arange(count) % groups).astype(np.float64))
        if self._settled is not None:
            self._settled.open(sizes, columns)
        self._tallies.add(0, outcome.squared_norm, self._conditional.excess, self._scales[1])
        self._errors.open(columns)
        # What a decision adds is for the state that lies `delay` steps further on.
        self._waiting = collections.deque([self._conditional.excess.copy()] * self._problem.delay)
        self._returns, self._sends, self._costs = np.zeros((3, columns))

    def decided(self, k: int, pair: Array, actions: np.ndarray) -> None:
        self._attempted = actions
        if self._estimates:
            self._conditional.record(pair, actions)
            self._errors.add(self._conditional.silent_error, self._scales[k])

    def moved(self, k: int, outcome: Outcome) -> None:
        transmitted, excess = outcome.transmitted, self._conditional.excess
        if self._waiting:
            self._waiting.append(excess.copy())
            excess = self._waiting.popleft()
        if outcome.control_cost is not None:
            self._costs += outcome.control_cost
        self._tallies.add(k, outcome.squared_norm, excess, self._scales[k + 1])
        self._conditional.acknowledge(self._attempted, outcome.received)
        _count(outcome.reward, transmitted, self._returns, self._sends, self._sent[k])
        if self._settled is not None:
            self._settled.add(k, outcome, excess, self._sends)

    def close(self, outcome: Outcome) -> Array:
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
        self._errors.close((self._steps - self._sends).reshape(-1, self._loops).sum(axis=0))
        self._diverged += outcome.diverged.reshape(-1, self._loops).sum(axis=0)
        del self._conditional
        return totals

    def result(
        self, loop: int, claims: Claims, chosen_steps: bool, seed: int, risk: float, low_risk: float
    ) -> Evaluation:
        """The risks are those of the upper and of the lower side of this loop's band."""
        problem, envelope, tally = self._problem, self._envelope, self._tallies.of(loop)
        diverged, heavy_index = int(self._diverged[loop]), self._errors.heavy_index(loop)
        seen = Evidence(
            tally, self._episodes, self._steps, chosen_steps, diverged, heavy_index, risk, low_risk
        )
        verdict, basis, findings, band = judge(problem, claims, seen)
        is_known = is_exact(problem, claims.schedule, self._steps)
        start = schedule_moments(problem, 0, ALWAYS)[0]
        mean, low, high, sample = (
            np.concatenate([[start], curve * envelope[1:]])
            for curve in (*band, tally.plain(risk).mean)
        )
        return Evaluation(
            **self._means[loop].estimates(),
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
            settled=self._settled_scores(loop, seen, band.mean if is_known else None),
        )

    def _settled_scores(self, loop: int, seen: Evidence, exact: Array | None) -> Settled | None:
        if (sums := self._settled) is None:
            return None
        stretch = slice(sums.first - 1, self._steps)  # Curves of ratios begin at k = 1.
        if exact is None:
            ratio = mean_ratio(self._problem, seen, sums.tallies.of(loop), stretch)
        else:
            ratio = Estimate(*[exact[stretch].mean()] * 3)
        return Settled(**sums.means[loop].estimates(), ratio=ratio, first_step=sums.first)
