"""Two separate questions: can any policy meet the objective, and do the paper's conditions hold?"""

import dataclasses
import decimal
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from ett_gym import presets
from ett_gym._support import checks, files
from ett_gym.analysis import _moments, _paper, _proofs
from ett_gym.analysis._paper import Condition
from ett_gym.problem import Problem


@dataclasses.dataclass(frozen=True)
class Remedy:
    """Two changes, either of which would do alone. One is None if no value would do.

    Each is the smallest value that bisection finds, rounded up to four digits and verified.
    ``success_prob`` is for a Bernoulli link, even where the problem's own is bursty.
    """

    bound: float | None
    success_prob: float | None

    def __str__(self) -> str:
        changes = [f"{name} = {value:g}" for name, value in vars(self).items() if value is not None]
        return " or ".join(changes) or "neither a larger bound nor a better link alone"


@dataclasses.dataclass(frozen=True)
class Report:
    """What :func:`check` found. ``print(report)`` gives it in words."""

    verdict: Literal["feasible", "infeasible", "unknown"]
    """``"feasible"`` has a witness and ``"infeasible"`` a proof."""
    reasons: tuple[str, ...]
    witness: str | None
    """The sparsest schedule found that meets the objective for all k."""
    witness_period: int | None
    """Its period. None if there is no witness, or if it never transmits."""
    conditions: tuple[Condition, ...]
    """The necessary conditions, and whether always transmitting is enough."""
    remedy: Remedy | None
    """Unless the problem is feasible: what would make always transmitting a witness."""
    horizon: int
    paper_conditions_hold: bool
    """This is no guarantee that the paper's rule meets the objective. Simulate it."""
    paper_conditions: tuple[Condition, ...]
    paper_remedy: Remedy | None
    """Unless the paper's conditions hold: what would make them."""
    critical_bound: float | None
    max_horizon: int | None
    max_period: int | None
    transmission_bound: float | None

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types."""
        return {"format": "ett-gym check", "version": 1, **files.plain(dataclasses.asdict(self))}

    def __str__(self) -> str:
        def listing(conditions: tuple[Condition, ...]) -> list[str]:
            return [f"  {'ok   ' if c.holds else 'FAILS'} {c.name}: {c.detail}" for c in conditions]

        lines = [f"Can any policy meet the objective? {self.verdict}"]
        lines += [f"  {reason}" for reason in self.reasons] + listing(self.conditions)
        if self.remedy:
            lines.append(f"  What would give a witness: {self.remedy}")
        answer = "yes" if self.paper_conditions_hold else "no"
        lines += ["", f"Do the paper's conditions hold at horizon {self.horizon}? {answer}"]
        lines += listing(self.paper_conditions)
        if self.paper_remedy:
            lines.append(f"  What would make them hold: {self.paper_remedy}")
        figures = {
            "critical bound": self.critical_bound,
            "largest horizon": self.max_horizon,
            "largest sufficient period": self.max_period,
            "transmission bound": self.transmission_bound,
        }
        if known := [f"{name} {value:.6g}" for name, value in figures.items() if value is not None]:
            lines.append("  " + ", ".join(known))
        if self.paper_conditions_hold:
            lines.append(
                "  These conditions do not ensure that the paper's rule meets the objective."
            )
        return "\n".join(lines)


def _smallest(works: Callable[[float], bool], low: float, high: float) -> float | None:
    if not works(high):
        return None
    while high > low * (1 + 1e-5):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if works(middle) else (middle, high)
    for rounding in (decimal.ROUND_FLOOR, decimal.ROUND_CEILING):
        if works(rounded := float(decimal.Context(4, rounding).create_decimal(repr(high)))):
            return rounded
    return high


def _remedy(problem: Problem, works: Callable[[Problem], bool]) -> Remedy:
    return Remedy(
        _smallest(lambda b: works(problem.replace(bound=b)), problem.bound, checks.MAX_MAGNITUDE),
        _smallest(lambda p: works(problem.replace(success_prob=p)), 1e-6, 1.0),
    )


def _schedule_name(period: int | None) -> str:
    return {None: "never transmit", 1: "always transmit"}.get(
        period, f"transmit every {period} steps"
    )


class Feasibility(NamedTuple):
    verdict: Literal["feasible", "infeasible", "unknown"]
    reasons: tuple[str, ...]
    period: int | None = None
    """The witness's, unless it never transmits."""


@functools.lru_cache(maxsize=8)
def feasibility(problem: Problem) -> Feasibility:
    """The checker's first answer, without its conditions and remedies."""
    if proofs := _proofs.infeasibility_proofs(problem):
        return Feasibility("infeasible", tuple(f"Proof: {proof}." for proof in proofs))
    for period in (None, *range(_moments.LONGEST_PERIOD, 0, -1)):
        meets, detail = _moments.schedule_outcome(problem, _moments.periodic(period))
        if meets:
            reason = f"Witness: {_schedule_name(period)}. Its exact {detail}."
            return Feasibility("feasible", (reason,), period)
    doubt = (
        f"No schedule with a period up to {_moments.LONGEST_PERIOD} is a witness, and no proof "
        "applies. A policy that sends selectively may still meet the objective."
    )
    return Feasibility("unknown", (doubt,))


def _conditions(problem: Problem) -> tuple[Condition, ...]:
    meets, detail = _moments.schedule_outcome(problem, _moments.ALWAYS)
    enough = Condition("always transmitting is enough", bool(meets), detail)
    return (*_proofs.necessary_conditions(problem), enough)


def check(problem: presets.ProblemLike, horizon: int = 1) -> Report:
    """Ask whether any policy can meet the objective, and whether the paper's conditions hold.

    Nothing is simulated. ``"feasible"`` comes with a periodic schedule whose exact second moments
    stay under the envelope for all k. ``"infeasible"`` comes with a proof that covers every
    policy. Anything else is ``"unknown"``.

    Parameters
    ----------
    problem : Problem, preset name or path
    horizon : int
        The look-ahead horizon D at which to test the paper's conditions.

    Examples
    --------
    >>> report = check("scalar")
    >>> report.verdict, report.paper_conditions_hold, report.max_horizon
    ('feasible', True, 3)
    """
    problem = presets.resolve(problem)
    horizon = checks.integer("horizon", horizon)

    def paper_holds(candidate: Problem) -> bool:
        return all(condition.holds for condition in _paper.paper_conditions(candidate, horizon))

    conditions = tuple(_paper.paper_conditions(problem, horizon))
    holds = all(condition.holds for condition in conditions)
    applies = all(condition.holds for condition in _paper.standing_assumptions(problem))
    verdict, reasons, period = feasibility(problem)
    feasible = verdict == "feasible"
    return Report(
        verdict=verdict,
        reasons=reasons,
        witness=_schedule_name(period) if feasible else None,
        witness_period=period,
        conditions=_conditions(problem),
        remedy=None if feasible else _remedy(problem, lambda p: bool(_moments.schedule_meets(p))),
        horizon=horizon,
        paper_conditions_hold=holds,
        paper_conditions=conditions,
        paper_remedy=None if holds else _remedy(problem, paper_holds),
        critical_bound=_paper.critical_bound(problem) if applies else None,
        max_horizon=_paper.max_horizon(problem),
        max_period=_paper.max_period(problem),
        transmission_bound=_paper.transmission_bound(problem, horizon),
    )
