"""The value-of-information trigger: send when a silence would cost more than a packet."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._support import Array, checks
from ett_gym.decisions import LinkFilter, Silence, weigh
from ett_gym.moments import moment_radius
from ett_gym.policies._base import (
    Decision,
    ModelBased,
    PolicyState,
    Rule,
    as_batch,
    present_belief,
    restarts,
)
from ett_gym.policies._gains import guard_sends
from ett_gym.problem import Problem, basic_envelope, burst_growth
from ett_gym.simulation import PhaseClock, split_observation, unpacked

_LONGEST_TRANSIENT = 100_000
_TABLE = 2**23
"""The most numbers in the table. Past that, neighbouring steps share a matrix."""
_GATHERED = 2**18
_FOR_AN_ENVELOPE = "this form of the value rule (a cost problem's is ValueThreshold)"


def _growth(problem: Problem, send_prob: float) -> float:
    if problem.predicts:
        return burst_growth(problem, 2, send_prob=send_prob)
    return moment_radius(problem, send_prob)


def send_prob_choices(problem: Problem) -> list[float]:
    """Those of 0.2 to 1 under which the second moment dies out, or else just 1."""
    radius = max(0.98, (1 + _growth(problem, 1.0)) / 2)
    chances = np.linspace(0.2, 1, 33).round(3).tolist()
    return [chance for chance in chances if _growth(problem, chance) < radius] or [1.0]


def least_send_prob(problem: Problem) -> float:
    """Just above that at which the cost of a silence becomes infinite, under a predictor."""
    chances = np.geomspace(1e-4, 1, 81)
    edge = next((chance for chance in chances if _growth(problem, chance) < 1), 1.0)
    return float(min(1.3 * edge, (1 + edge) / 2))


def checked_send_prob(problem: Problem, send_prob: float | None) -> float:
    """A value rule's, under which the cost of a silence must be finite."""
    if send_prob is None:
        send_prob = _later_send_prob(problem)
    send_prob = checks.probability("send_prob", send_prob)
    growth = _growth(problem, send_prob)
    if growth >= 1:
        name = "ρ(A)² × loss rate" if problem.predicts else "the second moment's radius"
        raise ValueError(
            f"the cost of a silence is infinite: it needs {name} < 1 for a sensor "
            f"that sends with probability {send_prob:g}; got {growth:.4g}"
        )
    return send_prob


def _later_send_prob(problem: Problem) -> float:
    """0.4, or more where the second moment would then hardly die out."""
    ceiling = max((1 + _growth(problem, 1.0)) / 2, 0.9)
    return next(
        (q for q in np.linspace(0.4, 1, 13).tolist() if _growth(problem, q) <= ceiling), 1.0
    )


class ValueOfInformation(ModelBased, Rule, built_in=True):
    """The value-of-information trigger, which we also call the *value rule*.

    It puts a price μ_j on the second moment at each later step j, and sends when staying silent
    would cost more at those prices than a packet, which costs 1::

        y_kᵀ ( Σ_{j>k} μ_j D_{j−k−1} / env_j ) y_k ≥ 1

    Here y is (x̂, e), and yᵀD_i y is what a silence adds to the second moment i + 1 steps later
    (docs/proofs.md). ``evaluation.tune_value`` fits the prices to the objective. The rule tells the
    step from how far the envelope has decayed. On a bursty link it keeps a belief about the link in
    ``state``, so pass on the ``state`` that each ``predict`` returns.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    prices : float or array_like
        μ_1, μ_2, …, of which the last holds for all later steps. There can be one for each step
        until the envelope settles, and one more.
    send_prob : float, optional
        D assumes that the sensor sends with this probability at each later step. By default it is
        0.4, or more where the plant needs that. Tuning may choose another, so a tuned rule is
        rebuilt by ``ValueOfInformation(problem, tuned.prices, send_prob=tuned.send_prob)``, or by
        ``policies.load`` after ``tuned.save``.
    guard : float, optional
        A safety fallback: it also sends wherever ‖e‖ ≥ ``guard``·√env. If the controller does not
        predict, the rule's form can be negative at errors of any size, and the rule then stays
        silent while the plant runs away. Tuning adds one where that keeps it from the objective.
    """

    _reads = ("state",)
    guard: float | None = None

    def __init__(
        self,
        problem: presets.ProblemLike,
        prices: ArrayLike,
        *,
        send_prob: float | None = None,
        guard: float | None = None,
    ) -> None:
        self.guard = None if guard is None else checks.positive("guard", guard)
        self._problem = problem = presets.resolve_loop(problem, _FOR_AN_ENVELOPE)
        self._prices = prices = np.atleast_1d(checks.real_array("prices", prices))
        prices.flags.writeable = False
        corner = problem.settling_time
        if prices.ndim > 1 or not 1 <= len(prices) <= corner + 1 or prices.min() < 0:
            raise ValueError(
                f"prices must be 1 to {corner + 1} numbers, zero or more: one for each step until "
                f"the envelope settles, and one for the rest; got {checks.shown(prices.tolist())}"
            )
        if corner > _LONGEST_TRANSIENT:
            raise ValueError(
                f"the value rule needs an envelope that settles within {_LONGEST_TRANSIENT:,} "
                f"steps; this one takes {corner:,}"
            )
        self._send_prob = send_prob = checked_send_prob(problem, send_prob)
        self._link = LinkFilter(problem.channel)
        self._clock = PhaseClock(problem, _LONGEST_TRANSIENT)
        self._tabulate(Silence(problem, send_prob))

    def _tabulate(self, silence: Silence) -> None:
        """The matrix for each k up to the corner, in the units of that step's observation."""
        last, prices, norm = self._clock.last, self._prices, silence.squared_norm
        times = np.arange(last + 2)
        scale, envelope = self._problem.envelope(times), basic_envelope(self._problem, times)
        self._stride = -(-norm.size // 2 * last // _TABLE)
        later, table = silence.total(norm) * (prices[-1] / envelope[-1]), []
        for k in range(last, 0, -1):
            cost, later = silence.step(later)
            later = later + norm * (prices[min(k, len(prices)) - 1] / envelope[k])
            if (last - k) % self._stride == 0:
                table.append(scale[k] * cost)
        self._table, self._frame = np.array(table), silence.frame
        if self._frame.is_diagonal:  # Mere units go into the table.
            units = np.diag(self._frame.inverse)
            self._table *= np.outer(np.tile(units, 2), units)

    @property
    def prices(self) -> Array:
        """The prices μ_1, μ_2, …. They cannot be changed."""
        return self._prices

    @property
    def send_prob(self) -> float:
        """The probability with which the rule supposes that it will send later."""
        return self._send_prob

    @property
    def settled_forms(self) -> Array:
        """For each state of the link, the matrix F for which a silence costs yᵀFe once the envelope
        has reached its bound."""
        if self._frame.is_diagonal:
            return self._table[0]
        inverse = self._frame.inverse
        return np.kron(np.eye(2), inverse).T @ self._table[0] @ inverse

    def values(
        self,
        observation: ArrayLike,
        state: PolicyState = None,
        episode_start: ArrayLike | None = None,
    ) -> tuple[Array, tuple[Array]]:
        """What a silence would cost, in packets, for each observation, and the new ``state``."""
        batch = as_batch(observation, self._problem.dimension)
        seen, n = split_observation(batch), self._problem.dimension
        previous = None if state is None else state[0]
        belief = present_belief(self._link, previous, seen, restarts(episode_start, len(batch)))
        pair, together = unpacked(batch)
        if not self._frame.is_diagonal:
            pair = self._frame.into(pair)
        times = self._clock.index(seen.root_bound[:1] if together else seen.root_bound)
        rows = (self._clock.last - 1 - times) // self._stride
        if len(rows) == 1:
            table = self._table[rows[0]]
            pulls = table * pair[1] if n == 1 else table @ pair[n:]  # NumPy's @ is slow at n = 1.
        else:
            pulls, size = np.empty((len(belief), *pair.shape)), 1 + _GATHERED // self._table[0].size
            for part in (slice(first, first + size) for first in range(0, len(batch), size)):
                pulls[..., part] = np.einsum(
                    "jsab,bj->saj", self._table[rows[part]], pair[n:, part]
                )
        values = np.zeros(len(batch))
        weigh(belief, pulls, pair, values)
        return values, (belief,)

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        values, state = self.values(observation, state, episode_start)
        if self.guard is None:
            return values >= 1, state
        return (values >= 1) | guard_sends(observation, self.guard), state

    @property
    def _file_version(self) -> int:  # type: ignore[override]
        return 1 if self.guard is None else 3

    def _arguments(self) -> dict[str, object]:
        names = ["problem", "prices", "send_prob"] + ["guard"] * (self.guard is not None)
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        prices = f"{len(self._prices)} prices, the last {self._prices[-1]:.4g}"
        guard = "" if self.guard is None else f", guard={self.guard:g}"
        return f"ValueOfInformation({prices}, send_prob={self._send_prob:g}{guard})"
