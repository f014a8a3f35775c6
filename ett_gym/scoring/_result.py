"""What an evaluation returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Protocol, TypeAlias, TypeVar

import numpy as np

from ett_gym._files import files
from ett_gym._objectives import ENVELOPE, Objective, Verdict
from ett_gym._support import Array, Column, Table, estimates
from ett_gym.scoring._findings import Code, Finding, prose
from ett_gym.scoring._settled import Settled, of_several
from ett_gym.scoring._statistics import Estimate

Basis: TypeAlias = Literal["exact", "proof", "simulation"]


class _WithFindings(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def reason(self) -> str: ...

    @property
    def findings(self) -> tuple[Finding, ...]: ...


_R = TypeVar("_R", bound=_WithFindings)

SETTLED_RATIO = "E‖x‖²/B"
_MOST_ROWS = 32
_NO_COST = Estimate(0.0, 0.0, 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The scores of one policy on one problem.

    The curves are indexed by k = 0 … steps + 1, as the last decision moves the state once more.

    On a shared link the return and the control cost are sums over the loops, and what is sent is
    a mean over them. The peak and the second moments are those of the worst loop.

    On a set of problems the scores are means over the members, and the peak is the highest. The
    curves are those of the worst member: the one with the worst verdict, and among those the one
    whose confidence band reaches highest. Each member runs for its own number of steps, and
    ``steps`` is the worst one's.

    Attributes
    ----------
    mean_return : Estimate
        The mean sum of an episode's rewards.
    transmission_fraction : Estimate
        Packets sent per step, which is what ranks a policy.
    peak_ratio : float
        The largest ``second_moment / envelope`` over k ≥ 1.
    peak_step : int
        The k of that peak.
    verdict : str
        "met", "violated" or "inconclusive".
    reason : str
        Why it has that verdict, in words.
    diverged_episodes : int
        How many episodes ran away so far that their state was scaled back.
    episodes : int
        How many episodes were simulated.
    steps : int
        The decisions in each episode.
    seed : int
        The seed of the simulation.
    second_moment : ndarray
        E‖x_k‖².
    envelope : ndarray
        The limit that the second moment must stay under.
    band_low : ndarray
        The lower limit of the simultaneous confidence band.
    band_high : ndarray
        Its upper limit. At 95%, the second moment lies between the two at all k at once.
    send_rate : ndarray
        The share of episodes that transmit at k. It is 0 at both ends, where nothing is decided.
    basis : {"exact", "proof", "simulation"}
        What the verdict rests on. Exact moments and proofs cover all k.
    sample_second_moment : ndarray
        The plain mean of ‖x_k‖², where ``second_moment`` is the best estimate that we have.
    control_cost : Estimate
        The mean of xᵀQx + uᵀRu per step, for the ``state_cost`` and ``input_cost`` given. It is
        exact for a schedule. Its ``high`` is inf where no upper confidence limit holds.
    loops : tuple of Evaluation
        On a shared link, each loop's own scores. The bands hold for all loops at once.
    collision_fraction : Estimate or None
        On a contended link, the share of the steps on which several loops transmit.
    priced_cost : Estimate or None
        With prices, minus the mean reward per step and loop. It is in packets per step.
    findings : tuple of Finding
        The parts of ``reason``, each with a ``code`` for programs to read.
    members : tuple of Evaluation
        On a set of problems, each member's own scores. ``episodes`` counts for each.
    held_out : tuple of Evaluation
        Those of the held-out problems, which enter neither the verdict nor any score.
    label : str or None
        For one of those two, what sets its problem apart from the others.
    shield_share : float or None
        For a shielded policy, the share of its sends that the policy inside did not ask for.
    settled : Settled or None
        The scores of the long run. It is None if under 20 steps are left for them, or if the
        policy has not settled by then, which ``reason`` says.
    worst_ratio : float
        The largest ‖x‖²/env in any scored episode, of any loop or member. The objective limits only
        the mean, so this can be large under any verdict. It grows with the number of episodes.
    """

    mean_return: Estimate
    transmission_fraction: Estimate
    peak_ratio: float
    peak_step: int
    verdict: Verdict
    reason: str
    diverged_episodes: int
    episodes: int
    steps: int
    seed: int
    second_moment: Array = dataclasses.field(repr=False)
    envelope: Array = dataclasses.field(repr=False)
    band_low: Array = dataclasses.field(repr=False)
    band_high: Array = dataclasses.field(repr=False)
    send_rate: Array = dataclasses.field(repr=False)
    basis: Basis = "simulation"
    sample_second_moment: Array = dataclasses.field(repr=False, default_factory=lambda: np.zeros(0))
    control_cost: Estimate = _NO_COST
    loops: tuple[Evaluation, ...] = dataclasses.field(default=(), repr=False)
    collision_fraction: Estimate | None = None
    priced_cost: Estimate | None = None
    findings: tuple[Finding, ...] = dataclasses.field(default=(), repr=False)
    members: tuple[Evaluation, ...] = dataclasses.field(default=(), repr=False)
    held_out: tuple[Evaluation, ...] = dataclasses.field(default=(), repr=False)
    label: str | None = dataclasses.field(default=None, repr=False)
    shield_share: float | None = None
    settled: Settled | None = None
    worst_ratio: float = math.nan

    objective: ClassVar[Objective] = ENVELOPE

    @property
    def held_out_fraction(self) -> Estimate | None:
        """The mean fraction sent on a set's held-out problems, or None if there are none."""
        sent = [part.transmission_fraction for part in self.held_out]
        return estimates.mean_of_estimates(sent) if sent else None

    @property
    def parts(self) -> tuple[Evaluation, ...]:
        """One for each objective that must be met: the loops', the members', or just itself."""
        return self.loops or self.members or (self,)

    @property
    def rank(self) -> tuple[int, float]:
        """Its place in a table: lower is better."""
        return self.objective.rank(self.verdict, self.transmission_fraction, self.peak_ratio)

    @property
    def scores(self) -> dict[str, Any]:
        """What a table's row has of it: no curves, and only the scores that apply."""
        names = ["verdict", "transmission_fraction", "mean_return", "collision_fraction"]
        names += ["priced_cost", "peak_ratio", "reason", "basis", "steps", "shield_share"]
        names += ["worst_ratio"]
        found = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if self.control_cost:
            found["control_cost"] = self.control_cost
        if self.settled is not None:
            found["settled_fraction"] = self.settled.transmission_fraction
            if self.control_cost:
                found["settled_control_cost"] = self.settled.control_cost
            found["settled_ratio"] = self.settled.ratio
        for name, group in (("members", self.members), ("held_out", self.held_out)):
            if group:
                found[name], found[f"{name}_met"] = len(group), count_met(group)
        if self.held_out:
            found["held_out_peak"] = max(each.peak_ratio for each in self.held_out)
            found["held_out_fraction"] = self.held_out_fraction
        return found

    def __str__(self) -> str:
        lengths = [part.steps for part in (*self.parts, *self.held_out)]
        numbers: dict[str, str | None] = {
            "fraction sent": self.transmission_fraction.shown(4),
            "peak ratio": f"{self.peak_ratio:.4g} at k = {self.peak_step}",
            "return": self.mean_return.shown(1),
        }
        if self.priced_cost is not None:
            numbers["priced cost"] = self.priced_cost.shown(4)
        if self.control_cost:
            numbers["control cost"] = self.control_cost.shown_at_any_size()
        if self.collision_fraction is not None:
            numbers["collided"] = self.collision_fraction.shown(4)
        if self.shield_share is not None:
            numbers["shield forced"] = f"{self.shield_share:.1%} of the sends"
            numbers["worst episode"] = f"{self.worst_ratio:.3g} times the envelope"
        if self.held_out_fraction is not None:
            numbers["held out"] = f"{self.held_out_fraction.shown(4).strip()} sent"
        numbers["settled"] = self._settled_in_words()
        numbers["from"] = f"{self.episodes:,} episodes of {shown_steps(lengths)}, seed {self.seed}"
        lines = [f"  {name:14} {text.strip()}" for name, text in numbers.items() if text]
        if self.members:
            lines += ["", members_table(self).text()]
        return "\n".join([f"{self.verdict} ({self.basis}): {self.reason}.", *lines])

    def _settled_in_words(self) -> str | None:
        settled = self.settled
        if settled is None:
            return None
        sent = settled.transmission_fraction.shown(4)
        ratio = settled.ratio.shown(3)
        ratio = ratio if settled.ratio < 1000 else settled.ratio.shown_at_any_size()
        parts = [f"{sent.strip()} sent", f"E‖x‖²/B {ratio.strip()}"]
        if self.control_cost:
            parts.append(f"control cost {settled.control_cost.shown_at_any_size()}")
        return ", ".join(parts) + ("" if self.members else f", from k = {settled.first_step}")

    def has(self, code: Code) -> bool:
        """Whether one of its findings has this code."""
        return any(finding.code is code for finding in self.findings)

    def to_dict(self) -> dict[str, Any]:
        """The scores and curves in JSON's types."""
        groups = {name: getattr(self, name) or None for name in ("loops", "members", "held_out")}
        fields = (
            vars(self) | groups | {"findings": None, "held_out_fraction": self.held_out_fraction}
        )
        fields = {name: value for name, value in fields.items() if value is not None}
        return {"format": "ett-gym evaluation", "version": 1, **files.plain(fields)}


def with_finding(result: _R, finding: Finding) -> _R:
    reason = f"{result.reason}; {prose([finding])}"
    return dataclasses.replace(result, reason=reason, findings=(*result.findings, finding))


def _worst_of(parts: Sequence[Evaluation]) -> tuple[int, Evaluation]:
    """The place of the part that decides the verdict, and that part with the highest peak."""
    worst = max(parts, key=lambda each: (each.rank[0], (each.band_high / each.envelope)[1:].max()))
    # "Met" is only as sure as the least sure part.
    simulated = worst.verdict == "met" and any(each.basis == "simulation" for each in parts)
    peak = max(parts, key=lambda each: each.peak_ratio)
    return parts.index(worst), dataclasses.replace(
        worst,
        peak_ratio=peak.peak_ratio,
        peak_step=peak.peak_step,
        basis="simulation" if simulated else worst.basis,
        worst_ratio=max(each.worst_ratio for each in parts),
    )


def _about_the_peak(parts: Sequence[Evaluation], worst: int, first_number: int) -> str:
    """Where the part that decides the verdict is not the one whose peak is shown."""
    highest = max(range(len(parts)), key=lambda place: parts[place].peak_ratio)
    if shown_peak(parts[highest].peak_ratio) == shown_peak(parts[worst].peak_ratio):
        return ""
    is_by_verdict = parts[worst].rank[0] != parts[highest].rank[0]
    return (
        f"; number {highest + first_number} has the highest peak, but "
        f"{'a better verdict' if is_by_verdict else 'its confidence band reaches less high'}"
    )


def of_a_link(loops: list[Evaluation], scores: dict[str, Any], diverged: int) -> Evaluation:
    """The objective is met if it is met for every loop."""
    place, worst = _worst_of(loops)
    return dataclasses.replace(
        worst,
        **scores,
        reason=f"loop {place + 1} is the worst: {worst.reason}{_about_the_peak(loops, place, 1)}",
        diverged_episodes=diverged,
        send_rate=np.mean([each.send_rate for each in loops], axis=0),
        loops=tuple(loops),
    )


def of_a_set(members: Sequence[Evaluation], held_out: Sequence[Evaluation]) -> Evaluation:
    """The objective is met if it is met for every member.

    The members have common random numbers, so their errors are not independent. Each mean therefore
    gets the mean of their intervals, which is wide enough however those errors go together.
    """
    place, worst = _worst_of(members)
    means: dict[str, Any] = {}
    for name in ("mean_return", "transmission_fraction", "control_cost", "priced_cost"):
        each = [getattr(member, name) for member in members]
        if None not in each:
            means[name] = estimates.mean_of_estimates(each)
    label = f" ({worst.label})" if worst.label else ""
    reason = worst.reason + _about_the_peak(members, place, 0)
    return dataclasses.replace(
        worst,
        **means,
        reason=f"member {place}{label} is the worst: {reason}",
        diverged_episodes=sum(member.diverged_episodes for member in members),
        members=tuple(members),
        held_out=tuple(held_out),
        label=None,
        settled=of_several([member.settled for member in members], None),
    )


def count_met(results: Sequence[Evaluation]) -> int:
    return sum(result.verdict == "met" for result in results)


def shown_peak(peak: float) -> str:
    return f"{peak:.3f}" if peak < 1000 else f"{peak:.1e}"


def shown_steps(lengths: Sequence[int]) -> str:
    """The problems of a set may each have a length of their own."""
    shortest = min(lengths)
    longest = max(lengths)
    return f"{longest:,} steps" if shortest == longest else f"{shortest:,} to {longest:,} steps"


def named_parts(result: Evaluation) -> dict[str, Evaluation]:
    """A set's members and then its held-out problems."""
    groups = ("member", result.members), ("held out", result.held_out)
    return {f"{word} {place}": part for word, group in groups for place, part in enumerate(group)}


def worst_parts(results: Sequence[Evaluation]) -> tuple[list[str], list[str]]:
    """The problems to name in a table of these results on one set, and a note if it is cut."""
    ranks: dict[str, tuple[int, float]] = {}
    for name, part in (pair for result in results for pair in named_parts(result).items()):
        ranks[name] = max(ranks.get(name, (0, 0.0)), (part.rank[0], part.peak_ratio))
    shown = set(sorted(ranks, key=ranks.__getitem__)[-_MOST_ROWS:])
    note = f"These are the {_MOST_ROWS} worst of {len(ranks):,} problems. The JSON has them all."
    return [name for name in ranks if name in shown], [note] if len(ranks) > _MOST_ROWS else []


def settled_columns(results: Sequence[Evaluation]) -> list[Column]:
    """The fraction sent and the ratio, unless no result has them."""
    each = [result.settled for result in results]
    columns = [
        Column(
            "settled",
            [settled.transmission_fraction.shown(4) if settled else "" for settled in each],
        ),
        Column(SETTLED_RATIO, [shown_peak(settled.ratio) if settled else "" for settled in each]),
    ]
    return columns if any(each) else []


def members_table(result: Evaluation) -> Table:
    names, notes = worst_parts([result])
    rows = [*map(named_parts(result).__getitem__, names)]
    columns = [
        Column("problem", names, False),
        Column("fraction sent", [row.transmission_fraction.shown(4) for row in rows]),
        *settled_columns(rows)[:1],
        Column("peak", [shown_peak(row.peak_ratio) for row in rows]),
        *settled_columns(rows)[1:],
        Column("verdict", [row.verdict for row in rows], False),
        Column("differs by", [row.label or "" for row in rows], False, part=1),
    ]
    if len({row.steps for row in rows}) > 1:
        columns.insert(1, Column("steps", [f"{row.steps:,}" for row in rows]))
    title = f"{count_met(result.members)} of {len(result.members)} members are met"
    if result.held_out:
        title += f", and {count_met(result.held_out)} of {len(result.held_out)} held-out problems"
    return Table(f"{title}.", columns, notes)
