"""Two separate questions: can any policy meet the objective, and do the paper's conditions hold?"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

from ett_gym import moments, paper, presets
from ett_gym._objectives import COST
from ett_gym._support import checks, spectral_radius
from ett_gym._workers import parallel
from ett_gym.checker import _proofs, _remedy
from ett_gym.checker._cost_check import CostReport, check_cost
from ett_gym.checker._overload import likely_overload
from ett_gym.checker._report import LinkReport, Report, SetReport
from ett_gym.paper import Condition
from ett_gym.problem import Problem, ProblemSet, System, Task, loops_in, require_envelope

_Progress = Callable[[int, int], None]

_CONTROLLERS = {
    "hold": "holds its last input",
    "zero": "applies no input",
    "model": "runs a model that is not the plant's",
}


def describe_plant(problem: Problem) -> str:
    """How the plant and the link were read."""
    n, m = problem.input_matrix.shape
    text = (
        f"The plant has {n} state{'s' if n > 1 else ''} and {m} input{'s' if m > 1 else ''}. In "
        "discrete time, "
        f"ρ(A) = {spectral_radius(problem.state_matrix):.6g} and ρ(Ā) = "
        f"{spectral_radius(problem.closed_loop):.6g}."
    )
    if problem.sensor is not None or problem.delay:
        text += f" The sensor's noise and the delay add {problem.offset:.6g} to E‖x‖²."
    if not problem.predicts:
        word = problem.between_packets if isinstance(problem.between_packets, str) else "model"
        text += f"\nBetween packets the controller {_CONTROLLERS[word]}."
        if problem.channel.is_exact:
            text += (
                " If every step transmits, the second moment's growth factor per step is "
                f"{moments.moment_radius(problem):.6g}."
            )
    trace = problem.channel.recording
    if trace:
        text += (
            f"\nThe link is a trace of {trace.summary}. Policies and remedies that need a model "
            f"use the fitted {trace.model}."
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
def feasibility(problem: Task) -> Feasibility:
    """The checker's first answer, without its conditions and remedies."""
    if problem.objective is COST:
        report = check_cost(problem)
        return Feasibility(report.verdict, report.reasons)
    proofs = _proofs.infeasibility_proofs(problem)
    if proofs:
        return Feasibility("infeasible", tuple(f"Proof: {proof}." for proof in proofs))
    if isinstance(problem, ProblemSet):
        return _set_feasibility(problem)
    if not isinstance(problem, Problem):
        return _link_feasibility(problem)
    is_trace = not problem.channel.is_exact
    for period in (None, *range(1 if is_trace else moments.LONGEST_PERIOD, 0, -1)):
        if period != 1 and not moments.is_witness(problem, moments.periodic(period)):
            continue
        meets, detail = (
            _proofs.always_outcome(problem)
            if period == 1
            else moments.schedule_outcome(problem, moments.periodic(period))
        )
        if meets:
            reason = f"Witness: {_schedule_name(period)}. Its exact {detail}."
            return Feasibility("feasible", (reason,), period)
    tried = (
        "On a trace, always and never transmitting are tried. Neither"
        if is_trace
        else (f"No schedule with a period up to {moments.LONGEST_PERIOD}")
    )
    doubt = (
        f"{tried} is a witness, and no proof applies. A policy that sends selectively may still "
        "meet the objective."
    )
    return Feasibility("unknown", (doubt,))


def needs_no_packets(task: Task) -> bool:
    """Whether never transmitting meets an envelope, by its exact moments."""
    if task.objective is COST:
        return False
    return all(moments.is_witness(loop, moments.NEVER) for loop in dict.fromkeys(loops_in(task)))


def _set_feasibility(problems: ProblemSet) -> Feasibility:
    """A policy is not told its member, so one schedule must be a witness for them all."""

    def serves(member: Problem, period: int | None) -> bool:
        if period == 1:
            return bool(_proofs.always_outcome(member)[0])
        is_known = member.channel.is_exact or period is None
        return is_known and moments.is_witness(member, moments.periodic(period))

    members = list(problems.members)
    for period in (None, *range(moments.LONGEST_PERIOD, 0, -1)):
        failing = next((i for i, member in enumerate(members) if not serves(member, period)), None)
        if failing is None:
            reason = (
                f"Witness: {_schedule_name(period)}. Every member's exact moments stay under its "
                "envelope for all k."
            )
            return Feasibility("feasible", (reason,), period)
        members.insert(0, members.pop(failing))  # It is the likeliest to fail the next one too.
    doubt = (
        "No one schedule is a witness for every member, and no proof applies. A policy that sends "
        "selectively may still meet the objective."
    )
    return Feasibility("unknown", (doubt,))


def _check_set(problems: ProblemSet, horizon: int, progress: _Progress | None) -> SetReport:
    verdict, reasons, period = feasibility(problems)
    each, count = [*problems.members, *problems.held_out], len(problems.members)
    reports = parallel.mapped(functools.partial(_check_loop, horizon=horizon), each, progress)
    return SetReport(
        verdict,
        reasons,
        _schedule_name(period) if verdict == "feasible" else None,
        period,
        f"The set has {count} member(s) and {len(problems.held_out)} held-out problem(s), with "
        f"{problems.dimension} state(s) each.",
        tuple(reports[:count]),
        tuple(reports[count:]),
        problems.labels,
    )


def _link_feasibility(link: System) -> Feasibility:
    if any(not loop.channel.is_exact for loop in link.distinct_loops):
        if len(link.loops) <= link.slots and all(
            _proofs.always_outcome(p)[0] for p in link.distinct_loops
        ):
            return Feasibility("feasible", ("Witness: every loop transmits at every step.",), 1)
        doubt = (
            "Round robin has no exact moments on a trace, and no proof applies. "
            "`ett-gym benchmark` simulates some schedulers."
        )
        return Feasibility("unknown", (doubt,))
    period = moments.longest_round(link)
    if period is not None:
        reason = (
            f"Witness: round robin with period {period}. Every loop's exact moments stay under "
            "its envelope for all k."
        )
        return Feasibility("feasible", (reason,), period)
    doubt = (
        f"Round robin, which serves each loop once in {moments.shortest_round(link)} steps at "
        "best, is no "
        "witness, and no loop is infeasible alone. A selective scheduler may still meet the "
        "objective: `ett-gym benchmark` tries some."
    )
    return Feasibility("unknown", (doubt,))


def _check_link(link: System, horizon: int) -> LinkReport:
    verdict, reasons, period = feasibility(link)
    if verdict == "unknown" and (cause := likely_overload(link)):
        reasons += (cause,)
    alone = {loop: _check_loop(loop, horizon) for loop in link.distinct_loops}
    option, count = list(link.to_dict().items())[-1]
    noun = option if count > 1 else {"slots": "slot", "priorities": "priority"}[option]
    lines = [f"The link has {len(link.loops)} loops and {count} {noun}."]
    for loop, places in link.distinct_loops.items():
        lines.append(
            f"Loop {places[0] + 1}{f' and {len(places) - 1} like it' * (len(places) > 1)}: "
            f"{alone[loop].plant}"
        )
    witness = None if period is None else f"round robin with period {period}"
    return LinkReport(
        verdict,
        reasons,
        witness,
        period,
        "\n".join(lines),
        tuple(alone[loop] for loop in link.loops),
    )


def _conditions(problem: Problem) -> tuple[Condition, ...]:
    meets, detail = _proofs.always_outcome(problem)
    enough = Condition("always transmitting is enough", bool(meets), detail)
    return (*_proofs.necessary_conditions(problem), enough)


def check(
    problem: presets.ProblemLike,
    horizon: int = 1,
    *,
    workers: int | None = None,
    progress: _Progress | None = None,
) -> Report | LinkReport | SetReport | CostReport:
    """Ask whether any policy can meet the objective, and whether the paper's conditions hold.

    Nothing is simulated. ``"feasible"`` comes with a periodic schedule whose exact second moments
    stay under the envelope for all k. ``"infeasible"`` comes with a proof that covers every
    policy. Anything else is ``"unknown"``. On a trace, both are about the trace itself.

    The result is a :class:`Report`, or for a shared link a :class:`LinkReport`. There the witness
    is a round robin, and the proof is one for some loop alone or that the link is overloaded.
    For a set it is a :class:`SetReport`, whose witness is one schedule for all the members.

    For a cost problem, or a link of them, it is a :class:`CostReport`. That says in the same three
    words whether any policy has a finite cost.

    Parameters
    ----------
    problem : Problem, CostProblem, SharedLink, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    horizon : int
        The look-ahead horizon D at which to test the paper's conditions.
    workers : int, optional
        The most processes to use for the problems of a set. The default is one for each core.
    progress : callable, optional
        Called as ``progress(done, total)`` while the work goes on.

    Returns
    -------
    Report, LinkReport, SetReport or CostReport
        Print it to read it.

    See Also
    --------
    suggest : Chooses an objective that the plant and the link can meet.

    Examples
    --------
    >>> report = check("scalar")
    >>> report.verdict, report.paper_conditions_hold, report.max_horizon
    ('feasible', True, 3)
    """
    problem = presets.resolve(problem)
    horizon = checks.integer("horizon", horizon)
    if horizon != 1:
        require_envelope(problem, "the horizon of the paper's rule")
    if problem.objective is COST:
        return check_cost(problem)
    with parallel.worker_pool(workers):
        if isinstance(problem, ProblemSet):
            return _check_set(problem, horizon, progress)
    if not isinstance(problem, Problem):
        return _check_link(problem, horizon)
    return _check_loop(problem, horizon)


def _check_loop(problem: Problem, horizon: int) -> Report:
    def paper_holds(candidate: Problem) -> bool:
        return all(condition.holds for condition in paper.paper_conditions(candidate, horizon))

    conditions = tuple(paper.paper_conditions(problem, horizon))
    holds = all(condition.holds for condition in conditions)
    applies = all(condition.holds for condition in paper.standing_assumptions(problem))
    verdict, reasons, period = feasibility(problem)
    feasible = verdict == "feasible"
    cause, together = (None, None) if feasible else _remedy.diagnose(problem)
    return Report(
        verdict=verdict,
        reasons=reasons,
        witness=_schedule_name(period) if feasible else None,
        witness_period=period,
        conditions=_conditions(problem),
        remedy=None if feasible else _remedy.changes_with_slack(problem),
        horizon=horizon,
        paper_conditions_hold=holds,
        paper_conditions=conditions,
        paper_remedy=None if holds else _remedy.least_changes(problem, paper_holds),
        critical_bound=paper.critical_bound(problem) if applies else None,
        max_horizon=paper.max_horizon(problem),
        max_period=paper.max_period(problem),
        transmission_bound=paper.transmission_bound(problem, horizon),
        plant=describe_plant(problem),
        cause=cause,
        combined_remedy=together,
    )
