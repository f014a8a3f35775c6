"""Whether any policy has a finite cost on a cost problem, or on a link of them."""

import dataclasses
import functools
import math
from typing import Any, Literal

from ett_gym import moments
from ett_gym._files import files
from ett_gym._support import spectral_radius
from ett_gym.checker._instability import why_no_limit
from ett_gym.decisions import why_no_bound
from ett_gym.problem import CostProblem, System, loss_rate


@dataclasses.dataclass(frozen=True)
class CostReport:
    """What :func:`check` found for a cost problem, or a link of them. ``print`` gives it in words.

    Attributes
    ----------
    verdict : {"feasible", "infeasible", "unknown"}
        Whether some policy has a finite cost. ``"feasible"`` comes with a witness, and
        ``"infeasible"`` with a proof.
    reasons : tuple of str
        The witness or the proofs, in words.
    witness : str or None
        A schedule whose cost is finite.
    witness_cost : float or None
        Its exact total cost. None on a trace, where only a simulation gives that.
    plant : str
        How the plant and the link were read.
    advice : tuple of str
        Unless the problem is feasible: why always transmitting fails, and what would mend that.
    why_no_bound : str or None
        Why :func:`least_cost` has no bound to offer here, or None if it has one.
    """

    verdict: Literal["feasible", "infeasible", "unknown"]
    reasons: tuple[str, ...]
    witness: str | None
    witness_cost: float | None
    plant: str
    advice: tuple[str, ...]
    why_no_bound: str | None

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types."""
        return {"format": "ett-gym cost check", "version": 1, **files.plain(vars(self))}

    def __str__(self) -> str:
        lines = [self.plant, "", f"Does any policy have a finite cost? {self.verdict}"]
        lines += [f"  {line}" for line in (*self.reasons, *self.advice)]
        if self.verdict == "feasible" and self.why_no_bound:
            lines += ["", f"No lower bound on the cost is known: {self.why_no_bound}."]
        return "\n".join(lines)


def _loop_proof(loop: CostProblem) -> str | None:
    """No policy can report the noise since the link last could have delivered."""
    if not loop.channel.is_exact:  # A trace's outages have an end.
        return None
    fastest = moments.sure_radii(loop.simulated).driven
    growth = fastest**2 * loss_rate(loop.channel)
    if growth < 1:
        return None
    return (
        f"the noise drives a mode with |λ| = {fastest:.6g}, and |λ|² × loss rate = {growth:.6g} ≥ "
        "1, so the error grows without limit whatever is sent"
    )


def _about(system: System, loop: CostProblem, text: str) -> str:
    return f"for loop {system.distinct_loops[loop][0] + 1}, {text}" if system.is_link else text


@functools.lru_cache(maxsize=64)
def cost_proofs(system: System) -> tuple[str, ...]:
    """Why no policy has a finite cost. Empty if no proof applies."""
    proofs = {loop: _loop_proof(loop) for loop in system.distinct_loops}
    return tuple(_about(system, loop, proof) for loop, proof in proofs.items() if proof)


def why_no_least_cost(system: System) -> str | None:
    """What keeps a lower bound on the cost from being known, if anything."""
    reasons = {loop: why_no_bound(loop) for loop in system.distinct_loops}
    return next((_about(system, loop, why) for loop, why in reasons.items() if why), None)


def describe_cost_problem(loop: CostProblem) -> str:
    n, m = loop.input_matrix.shape
    parts = [f"{n} state{'s' * (n > 1)}"] + [f"{m} input{'s' * (m > 1)}"] * (m > 0)
    kind = "LQG" if loop.form == "lqg" else "Remote estimation"
    text = (
        f"{kind} of a plant with {' and '.join(parts)}, at a price of {loop.price:g} a packet. In "
        f"discrete time, ρ(A) = {spectral_radius(loop.state_matrix):.6g}."
    )
    offset = loop.weights.offset(loop.simulated)
    if offset:
        text += f" The sensor's noise and the delay add at least {offset:.6g} to each step's cost."
    trace = loop.channel.recording
    if trace:
        text += f"\nThe link is a trace of {trace.summary}."
    return text


def _described(system: System) -> str:
    if not system.is_link:
        return describe_cost_problem(system.loops[0])
    lines = [f"The link has {len(system.loops)} loops and {system.slots} slot(s)."]
    for loop, places in system.distinct_loops.items():
        others = f" and {len(places) - 1} like it" * (len(places) > 1)
        lines.append(f"Loop {places[0] + 1}{others}: {describe_cost_problem(loop)}")
    return "\n".join(lines)


def _witness(system: System) -> tuple[str, float | None] | None:
    """Serving each loop as often as can be, or else never, with the total cost."""
    period = moments.shortest_round(system)
    eager = "always transmit" if period == 1 else f"round robin with period {period}"
    for name, schedule in ((eager, moments.Schedule(period)), ("never transmit", moments.NEVER)):
        if schedule.send_prob and not all(loop.channel.is_exact for loop in system.loops):
            if period == 1 and all(loop.predicts or loop.channel.is_exact for loop in system.loops):
                exact = [loop for loop in system.loops if loop.channel.is_exact]
                if all(math.isfinite(moments.schedule_cost(loop, schedule)) for loop in exact):
                    return name, None
            continue
        share = schedule.send_prob / schedule.period
        cost = sum(moments.schedule_cost(p, schedule) + share * p.price for p in system.loops)
        if math.isfinite(cost):
            return name, cost
    return None


@functools.lru_cache(maxsize=8)
def check_cost(system: System) -> CostReport:
    plant, no_bound = _described(system), why_no_least_cost(system)
    witness = _witness(system)
    if witness:
        name, cost = witness
        if cost is None:
            reason = "The trace's outages have an end, so a predictor's error stays bounded."
        else:
            reason = f"Its exact total cost is {cost:.6g}."
        return CostReport(
            "feasible", (f"Witness: {name}. {reason}",), *witness, plant, (), no_bound
        )

    failing = [p for p in system.distinct_loops if not moments.moments_of(p.simulated).is_known]
    advice = tuple(f"The cause: {_about(system, p, why_no_limit(p.simulated))}." for p in failing)
    proofs = cost_proofs(system)
    if proofs:
        reasons = tuple(f"Proof: {proof}." for proof in proofs)
        return CostReport("infeasible", reasons, None, None, plant, advice, no_bound)
    doubt = (
        "No schedule that was tried is a witness, and no proof applies. A policy that sends "
        "selectively may still have a finite cost: `ett-gym benchmark` tries some."
    )
    return CostReport("unknown", (doubt,), None, None, plant, advice, no_bound)
