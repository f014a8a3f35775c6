"""All that an evaluation keeps about one control loop, batch after batch."""

import collections

import numpy as np

from ett_gym import analysis
from ett_gym._support import Array
from ett_gym.problem import Problem
from ett_gym.scoring._bands import Tally
from ett_gym.scoring._books import Books
from ett_gym.scoring._result import Evaluation
from ett_gym.scoring._statistics import RISK, RunningMean
from ett_gym.scoring._tails import SilentErrors
from ett_gym.scoring._verdict import Claims, Evidence, judge
from ett_gym.simulation import Outcome


def _group_size(episodes: int, dimension: int) -> int:
    """Some hundreds of groups give a sharp band. A group's books cost as much as 2n episodes."""
    return max(min(64, episodes // 256), min(2 * dimension, episodes // 32), 1)


class Account:
    def __init__(self, problem: Problem, episodes: int, steps: int) -> None:
        self._problem, self._episodes, self._steps = problem, episodes, steps
        self._envelope = problem.envelope(np.arange(steps + 2))
        self._scales = (1 / self._envelope).tolist()
        self._tally, self._errors = Tally(steps + 1), SilentErrors(episodes)
        self._return, self._fraction, self._control = RunningMean(), RunningMean(), RunningMean()
        self._sent, self._diverged = np.zeros(steps + 2), 0

    def open(self, outcome: Outcome) -> None:
        """Begin a batch, whose episodes have just been reset."""
        count = len(outcome.squared_norm)
        groups = -(-count // _group_size(self._episodes, self._problem.dimension))
        self._books = Books(self._problem, count, groups)
        self._tally.open(np.bincount(np.arange(count) % groups).astype(np.float64))
        self._tally.add(0, outcome.squared_norm, self._books.excess, self._scales[1])
        self._errors.open(count)
        # What a decision books is for the state that lies `delay` steps further on.
        self._waiting = collections.deque([np.zeros(groups)] * self._problem.delay)
        self._costs = np.zeros(count)
        self._returns, self._sends = np.zeros(count), np.zeros(count, np.int64)

    def decided(self, k: int, pair: Array, first: int, actions: np.ndarray) -> None:
        self._books.book(pair, first, actions)
        self._errors.add(self._books.silent_error, self._scales[k])
        self._sends += actions

    def moved(self, k: int, outcome: Outcome) -> None:
        transmitted = outcome.transmitted
        excess = self._books.excess
        if self._waiting:
            self._waiting.append(excess.copy())
            excess = self._waiting.popleft()
        if outcome.control_cost is not None:
            self._costs += outcome.control_cost
        self._tally.add(k, outcome.squared_norm, excess, self._scales[k + 1])
        self._books.acknowledge(transmitted, outcome.received)
        self._returns += outcome.reward
        self._sent[k] += np.count_nonzero(transmitted)

    def close(self, outcome: Outcome) -> None:
        self._return.add(self._returns)
        self._fraction.add(self._sends / self._steps)
        self._control.add(self._costs / self._steps)
        self._errors.close(self._steps * len(self._sends) - int(self._sends.sum()))
        self._diverged += int(np.count_nonzero(outcome.diverged))
        del self._books

    def result(self, claims: Claims, chosen_steps: bool, seed: int) -> Evaluation:
        problem, envelope, risk = self._problem, self._envelope, RISK / 2
        seen = Evidence(
            self._tally,
            self._episodes,
            self._steps,
            chosen_steps,
            self._diverged,
            self._errors.heavy_index(),
            risk,
        )
        verdict, basis, reason, band = judge(problem, claims, seen)
        start = analysis.second_moments(problem, 0)[0]
        mean, low, high, sample = (
            np.concatenate([[start], curve * envelope[1:]])
            for curve in (*band, self._tally.plain(risk).mean)
        )
        return Evaluation(
            mean_return=self._return.estimate(),
            transmission_fraction=self._fraction.estimate(),
            peak_ratio=float(band.mean.max()),
            peak_step=int(band.mean.argmax()) + 1,
            verdict=verdict,
            reason=reason,
            diverged_episodes=self._diverged,
            episodes=self._episodes,
            steps=self._steps,
            seed=seed,
            second_moment=mean,
            envelope=envelope,
            band_low=low,
            band_high=high,
            send_rate=self._sent / self._episodes,
            basis=basis,
            sample_second_moment=sample,
            control_cost=self._control.estimate(),
        )
