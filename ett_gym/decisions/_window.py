"""What the ledger and the shield keep their books with: the costs of a silence over a window of
later steps, and the slack that those costs must fit in. docs/proofs.md has both proofs."""

from typing import NamedTuple, Self

import numpy as np

from ett_gym._support import Array
from ett_gym.decisions._silence import Silence
from ett_gym.decisions._slack import Tail, least_slack, tail_bound
from ett_gym.moments import ALWAYS, Schedule, moments_of
from ett_gym.problem import Problem

_SHORTEST = 8
_FLOAT32_MARGIN = 1e-6
"""Rounding x and e to float32 moves yᵀDy by less than this times ‖D‖ ‖e‖ (‖x‖ + ‖e‖)."""


class CostWindow:
    """The cost of a silence at each of the next ``length`` steps, and a bound on all later costs.

    The window ends where the cost is down to the share ``negligible`` of its peak, or at
    ``longest``. Everything is in the coordinates of ``frame``, in which the margins for rounding
    stay small however differently the states are scaled.
    """

    coin = ALWAYS
    """The schedule that the costs are counted against."""

    def __init__(
        self, problem: Problem, negligible: float, longest: int, send_prob: float = 1.0
    ) -> None:
        silence, self.coin = Silence(problem, send_prob), Schedule(send_prob=send_prob)
        self.frame, magnified = silence.frame, silence.frame.magnification
        margin = _FLOAT32_MARGIN * magnified * (1 + _FLOAT32_MARGIN * magnified)
        margin += max(moments_of(problem).accuracy, moments_of(problem, self.coin).accuracy)
        costs: list[Array] = []
        sizes: list[float] = []
        weights, peak = silence.squared_norm, 0.0
        while len(costs) < _SHORTEST or (len(costs) < longest and sizes[-1] > negligible * peak):
            cost, weights = silence.step(weights)
            costs.append(cost.ravel())
            sizes.append(float(np.linalg.norm(cost)))
            peak = max(peak, sizes[-1])
        self.length = len(costs)
        self.tail: Tail | None = tail_bound(problem, silence, weights, send_prob)
        """None if no bound could be verified. No silence can then be shown to fit."""
        self.decay = 1.0 if self.tail is None else self.tail.decay
        sizes.append(0.0 if self.tail is None else self.tail.size)
        table = np.column_stack([*costs, np.zeros(cost.size)])
        self.table = np.vstack([table, margin * np.array(sizes)])
        """A row for each product of an entry of the belief, of y and of e, and a last one for
        ‖e‖ (‖x‖ + ‖e‖), which carries the margin. A column for each lag, and a last one for the
        tail, which has only its margin."""


class Budget(NamedTuple):
    """What the costs may add up to. Place k + 1 is the first that a silence at step k reaches, and
    the last places hold for all later times."""

    slack: Array
    caps: Array
    """The most that the tail may hold at each time: decayed, it must fit at every later one."""

    @classmethod
    def of(cls, problem: Problem, window: CostWindow) -> Self:
        slack = least_slack(problem, window.length, window.coin)
        slack = np.pad(slack, (0, problem.delay + window.length + 1), "edge")[problem.delay :]
        caps = slack.tolist()
        for j in reversed(range(len(caps) - 1)):
            caps[j] = min(caps[j], caps[j + 1] / window.decay)
        return cls(slack, np.array(caps))
