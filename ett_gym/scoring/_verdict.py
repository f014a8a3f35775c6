"""From what a simulation measured, and what is known exactly, to the verdict on the objective."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ett_gym._defaults import MAX_STEPS
from ett_gym._objectives import Verdict
from ett_gym._support import Array, Estimate, checks
from ett_gym.checker import infeasibility_proofs
from ett_gym.moments import (
    ALWAYS,
    ROUNDING,
    Schedule,
    can_run_away,
    has_finite_moment,
    moment_radius,
    moments_of,
    needed_steps,
    schedule_moments,
    schedule_outcome,
)
from ett_gym.problem import Problem, burst_growth
from ett_gym.scoring._bands import Band, Tally
from ett_gym.scoring._findings import Code, Finding
from ett_gym.scoring._result import Basis

LEAST_EPISODES = 100
"""With fewer, the band's normal approximation is too rough to support a verdict."""

_FALSE_ALARM = 1e-4
"""The chance that two sound estimates are said to disagree."""
_FALSE_CONTRADICTION = 1e-6
"""The chance that a simulation is said to contradict a sound proof. A shield can hold the second
moment on the envelope at every step, so a test at the usual risk would do that now and then."""


class Claims(NamedTuple):
    """What is known of a policy without simulating it."""

    schedule: Schedule | None = None
    proof: str | None = None
    may_be_infeasible: bool = True
    """Whether a proof that no policy meets the objective counts."""


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What a simulation measured."""

    tally: Tally
    episodes: int
    steps: int
    chosen_steps: bool
    """Whether the user chose ``steps``."""
    diverged: int
    heavy_index: float | None
    risk: float
    low_risk: float
    """Of the band's upper side, and of its lower one."""
    is_conditional: bool = True
    """False where the problem's moments are not those of what was simulated."""


class Judgement(NamedTuple):
    verdict: Verdict
    basis: Basis
    findings: tuple[Finding, ...]
    band: Band
    """As a share of the envelope, from k = 1."""


def _exact_ratios(problem: Problem, steps: int, schedule: Schedule) -> Array:
    moments = schedule_moments(problem, steps + 1, schedule)
    return (moments / problem.envelope(np.arange(steps + 2)))[1:]


def cut_short(problem: Problem) -> list[Finding]:
    """Why a run of the default length can show nothing to be met, if that is so."""
    needed = needed_steps(problem)
    return [Code.TOO_SLOW.found(MAX_STEPS, needed)] if needed > MAX_STEPS else []


def _without_always(problem: Problem) -> Finding | None:
    """Why always-transmit's moments cannot carry the conditional estimate, if they cannot."""
    moments = moments_of(problem)
    if moments.is_known:
        return None
    if np.isnan(moments.limit):
        return Code.ILL_CONDITIONED.found()
    growth = burst_growth(problem, 2)
    if growth >= 1 - ROUNDING:
        return Code.TOO_LOSSY.found(growth)
    return Code.NO_LIMIT.found(moment_radius(problem))


def _estimate(
    problem: Problem, seen: Evidence, stretch: slice | None = None
) -> tuple[Band, list[Finding]]:
    """The tightest band that holds, and the reasons not to trust its upper limit.

    With a ``stretch`` of the steps, the tally has one entry, for the mean over those.
    """
    tally = seen.tally
    plain = tally.plain(seen.risk, seen.low_risk)
    doubts = []
    if seen.diverged:
        doubts.append(Code.DIVERGED.found(seen.diverged, seen.episodes))
    heavy = seen.heavy_index is not None and (not seen.is_conditional or can_run_away(problem))
    of_the_tail = []
    if heavy:
        code = Code.HEAVY_TAIL if seen.is_conditional else Code.HEAVY_STATE
        of_the_tail.append(code.found(seen.heavy_index))

    # On a trace, a stress test weighs the outages that the sample lacks.
    if not seen.is_conditional or not problem.channel.is_exact:
        return plain, doubts or of_the_tail
    lacking = _without_always(problem)
    if lacking:
        if lacking.code is Code.ILL_CONDITIONED and has_finite_moment(problem, 6):
            return plain, doubts or of_the_tail
        doubts.append(lacking)
    if doubts:  # A saturated state no longer follows the equations that the estimate rests on.
        return plain, doubts

    always = _exact_ratios(problem, seen.steps, ALWAYS)
    if stretch is not None:
        always = always[stretch].mean(keepdims=True)
    plain_is_tame = not heavy and has_finite_moment(problem, 6)
    combine = plain_is_tame and seen.episodes >= LEAST_EPISODES
    band = tally.conditional(always, seen.risk, combine, seen.low_risk)
    if heavy:
        return band._replace(low=plain.low), of_the_tail
    # With a heavy tail the plain mean usually falls short, so only its excess tells anything.
    gap = tally.gap(always, _FALSE_ALARM / 2)
    apart = np.maximum(gap.low, -gap.high if has_finite_moment(problem, 8) else 0.0)
    if (apart > 1e-6 * np.maximum(plain.mean, 1.0)).any():
        return plain, [Code.DISAGREEMENT.found(apart.argmax() + 1)]
    return band, []


@np.errstate(over="ignore", invalid="ignore")
def mean_ratio(problem: Problem, seen: Evidence, tally: Tally, stretch: slice) -> Estimate:
    """The mean of the ratios over a stretch, estimated as each of them is."""
    band, _ = _estimate(problem, dataclasses.replace(seen, tally=tally), stretch)
    mean, low, high = (float(each[0]) for each in band)
    return Estimate(mean, min(low, mean), max(high, mean))


def _by_simulation(
    problem: Problem, seen: Evidence, band: Band, doubts: list[Finding]
) -> Judgement:
    def judged(verdict: Verdict, *findings: Finding) -> Judgement:
        return Judgement(verdict, "simulation", findings, band)

    if seen.episodes < LEAST_EPISODES:
        doubts = [*doubts, Code.FEW_EPISODES.found(LEAST_EPISODES)]
    elif band.low.max() > 1 + ROUNDING:
        least, _ = checks.shown_apart(band.low.max(), 1.0, 4)
        return judged("violated", Code.ABOVE.found(band.low.argmax() + 1, least), *doubts)
    notes = []
    if not seen.chosen_steps:
        doubts = [*doubts, *cut_short(problem)]
    elif seen.steps < (needed := needed_steps(problem)):
        notes.append(Code.SHORT_RUN.found(needed))
    if doubts:
        return judged("inconclusive", *doubts, *notes)
    reach = band.high.max()
    k = band.high.argmax() + 1
    if not reach <= 1 + ROUNDING:
        most, _ = checks.shown_apart(reach, 1.0, 4)
        return judged("inconclusive", Code.WIDE_BAND.found(most, k), *notes)
    return judged("met", Code.UNDER.found(len(band.high), reach, k), *notes)


def _by_proof(problem: Problem, proof: str, seen: Evidence, simulated: Judgement) -> Judgement:
    """Met, unless the simulation says otherwise beyond any doubt."""
    if simulated.verdict == "violated":
        strict = dataclasses.replace(seen, low_risk=_FALSE_CONTRADICTION)
        if _by_simulation(problem, strict, *_estimate(problem, strict)).verdict == "violated":
            return simulated._replace(findings=(*simulated.findings, Code.AGAINST_PROOF.found()))
    findings = [Code.ANALYSIS.found(proof)]
    if seen.steps >= MAX_STEPS and seen.steps < (needed := needed_steps(problem)):
        findings.append(Code.ONLY_THE_START.found(seen.steps, needed))
    return Judgement("met", "proof", tuple(findings), simulated.band)


def is_exact(problem: Problem, schedule: Schedule | None, steps: int) -> bool:
    """Whether the schedule's exact moments give the verdict."""
    if schedule is None or not problem.channel.is_exact:
        return False
    meets = schedule_outcome(problem, schedule)[0]
    if meets is None:
        return False
    ratios = _exact_ratios(problem, steps, schedule)
    return not (np.isnan(ratios).any() or (meets and ratios.max() > 1 + 2 * ROUNDING))


@np.errstate(over="ignore", invalid="ignore")
def judge(problem: Problem, claims: Claims, seen: Evidence) -> Judgement:
    if claims.schedule is not None and is_exact(problem, claims.schedule, seen.steps):
        meets, detail = schedule_outcome(problem, claims.schedule)
        # Results are stored as JSON, which has no infinity.
        ratios = np.minimum(_exact_ratios(problem, seen.steps, claims.schedule), 1e200)
        verdict: Verdict = "met" if meets else "violated"
        return Judgement(verdict, "exact", (Code.ANALYSIS.found(detail),), Band(*[ratios] * 3))
    simulated = _by_simulation(problem, seen, *_estimate(problem, seen))
    if claims.schedule is not None and problem.channel.is_exact:
        meets, detail = schedule_outcome(problem, claims.schedule)
        if meets is False:  # The verdict is known, though not the whole curve.
            return Judgement("violated", "exact", (Code.ANALYSIS.found(detail),), simulated.band)
    if claims.proof is not None:
        return _by_proof(problem, claims.proof, seen, simulated)
    if simulated.verdict == "violated":
        return simulated
    speaks_for_all = not seen.chosen_steps or seen.steps >= needed_steps(problem)
    if speaks_for_all and claims.may_be_infeasible and (proofs := infeasibility_proofs(problem)):
        return Judgement("violated", "proof", (Code.INFEASIBLE.found(proofs[0]),), simulated.band)
    return simulated
