"""Two separate questions: can any policy meet the objective, and do the paper's conditions hold?"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

from ett_gym import presets
from ett_gym._support import checks, files, spectral_radius
from ett_gym.analysis import _moments, _paper, _proofs, _remedy
from ett_gym.analysis._paper import Condition
from ett_gym.analysis._remedy import Remedy
from ett_gym.channels import Trace
from ett_gym.problem import Problem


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
    """Unless the problem is feasible: what would make always transmitting a witness, with room."""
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
    plant: str = ""
    """How the plant and the link were read."""
    cause: str | None = None
    """Unless the problem is feasible: why always transmitting fails."""
    combined_remedy: dict[str, float] | None = None
    """A bound, rate and overshoot to set together, where one change alone would do badly."""

    @property
    def advice(self) -> list[str]:
        """The cause and the remedies, in words."""
        if self.remedy is None:
            return []
        lines = [f"The cause: {self.cause}."] * bool(self.cause)
        if self.combined_remedy:
            changes = ", ".join(f"{k} = {v:.10g}" for k, v in self.combined_remedy.items())
            return [
                *lines,
                f"What would mend it: {changes}, together",
                f"Or by itself: {self.remedy}",
            ]
        return [*lines, f"What would mend it: {self.remedy}"]

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types."""
        return {"format": "ett-gym check", "version": 1, **files.plain(dataclasses.asdict(self))}

    def __str__(self) -> str:
        def listing(conditions: tuple[Condition, ...]) -> list[str]:
            return [f"  {'ok   ' if c.holds else 'FAILS'} {c.name}: {c.detail}" for c in conditions]

        lines = [self.plant, "", f"Can any policy meet the objective? {self.verdict}"]
        lines += [f"  {reason}" for reason in self.reasons] + listing(self.conditions)
        lines += [f"  {line}" for line in self.advice]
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


def describe_plant(problem: Problem) -> str:
    """How the plant and the link were read."""
    n, m = problem.input_matrix.shape
    text = (
        f"The plant has {n} state{'s' * (n > 1)} and {m} input{'s' * (m > 1)}. In discrete time, "
        f"ρ(A) = {spectral_radius(problem.state_matrix):.6g} and ρ(Ā) = "
        f"{spectral_radius(problem.closed_loop):.6g}."
    )
    if problem.sensor is not None or problem.delay:
        text += f" The sensor's noise and the delay add {problem.floor:.6g} to E‖x‖²."
    if isinstance(problem.channel, Trace):
        text += (
            f"\nThe link is a trace. What needs a model uses the fitted {problem.channel.model}."
        )
    return text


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
    if proofs := _proofs.proofs_for_the_model(problem):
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
    policy. Anything else is ``"unknown"``. On a trace, the answers are for its fitted model.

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
    cause, together = (None, None) if feasible else _remedy.diagnose(problem)
    return Report(
        verdict=verdict,
        reasons=reasons,
        witness=_schedule_name(period) if feasible else None,
        witness_period=period,
        conditions=_conditions(problem),
        remedy=None if feasible else _remedy.roomy_changes(problem),
        horizon=horizon,
        paper_conditions_hold=holds,
        paper_conditions=conditions,
        paper_remedy=None if holds else _remedy.least_changes(problem, paper_holds),
        critical_bound=_paper.critical_bound(problem) if applies else None,
        max_horizon=_paper.max_horizon(problem),
        max_period=_paper.max_period(problem),
        transmission_bound=_paper.transmission_bound(problem, horizon),
        plant=describe_plant(problem),
        cause=cause,
        combined_remedy=together,
    )
