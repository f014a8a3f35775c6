"""The value-of-information trigger of a cost problem."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._support import Array, checks
from ett_gym.decisions import LinkFilter, cost_of_silence
from ett_gym.policies._base import (
    Decision,
    PolicyState,
    Rule,
    as_batch,
    present_belief,
    restarts,
)
from ett_gym.policies._gains import guard_sends
from ett_gym.policies._value import checked_send_prob
from ett_gym.problem import CostProblem, any_loop
from ett_gym.simulation import split_observation, unpacked


class ValueThreshold(Rule, built_in=True):
    """The value rule of a cost problem: send when a silence would add ``level`` to later costs.

    That is yᵀDy ≥ ``level``, where y is (x̂, e). It is the quadratic value-of-information trigger
    of Soleymani, Baras and Hirche (2022). ``evaluation.tune_value`` chooses its settings. On a
    bursty link it keeps a belief about the link in ``state``, so pass on the ``state`` that each
    ``predict`` returns.

    Parameters
    ----------
    problem : CostProblem, preset name or path
        The plant, its controller, the link and the cost.
    level : float
        The cost of a silence from which it sends. The best is usually near the problem's price.
    send_prob : float, optional
        D assumes that the sensor sends with this probability at each later step. By default it is
        0.4, or more where the plant needs that.
    guard : float, optional
        It also sends wherever ‖e‖ reaches this. If the controller does not predict, yᵀDy can be
        negative at errors of any size, and the rule needs such a fallback.
    """

    _file_version = 3

    def __init__(
        self,
        problem: presets.ProblemLike,
        level: float,
        *,
        send_prob: float | None = None,
        guard: float | None = None,
    ) -> None:
        found = any_loop(problem)
        if not isinstance(found, CostProblem):
            raise ValueError(
                "ValueThreshold is the value rule of a CostProblem. That of a problem with an "
                "envelope is ValueOfInformation"
            )
        self._problem, self.level = found, checks.non_negative("level", level)
        self.guard = None if guard is None else checks.positive("guard", guard)
        self._send_prob = checked_send_prob(found.simulated, send_prob)
        self._silence = cost_of_silence(found, self._send_prob)
        self._link = LinkFilter(found.channel)

    @property
    def problem(self) -> CostProblem:
        """The problem that the rule was built for."""
        return self._problem

    @property
    def send_prob(self) -> float:
        """The probability with which the rule supposes that it will send later."""
        return self._send_prob

    @property
    def _reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("state",) if self._problem.why_not_errors_alone else ()

    def values(
        self,
        observation: ArrayLike,
        state: PolicyState = None,
        episode_start: ArrayLike | None = None,
    ) -> tuple[Array, tuple[Array]]:
        """What a silence would add to later costs, for each observation, and the new ``state``."""
        batch = as_batch(observation, self._problem.dimension)
        previous, fresh = None if state is None else state[0], restarts(episode_start, len(batch))
        belief = present_belief(self._link, previous, split_observation(batch), fresh)
        return self._silence(unpacked(batch)[0], belief), (belief,)

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        values, state = self.values(observation, state, episode_start)
        sends = values >= self.level
        if self.guard is not None:
            sends |= guard_sends(observation, self.guard)
        return sends, state

    def __repr__(self) -> str:
        guard = "" if self.guard is None else f", guard={self.guard:g}"
        return f"ValueThreshold({self.level:g}, send_prob={self._send_prob:g}{guard})"
