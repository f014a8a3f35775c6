"""What the checker returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

from ett_gym._files import files
from ett_gym._support import Column, Table
from ett_gym.checker._remedy import Remedy
from ett_gym.paper import Condition


@dataclasses.dataclass(frozen=True)
class Report:
    """What :func:`check` found. ``print(report)`` gives it in words.

    Attributes
    ----------
    verdict : {"feasible", "infeasible", "unknown"}
        ``"feasible"`` comes with a witness, which is a schedule that meets the objective.
        ``"infeasible"`` comes with a proof.
    reasons : tuple of str
        The witness or the proofs, in words.
    witness : str or None
        The schedule with the fewest packets that was found to meet the objective for all k.
    witness_period : int or None
        Its period. None if there is no witness, or if it never transmits.
    conditions : tuple of Condition
        The necessary conditions, and whether always transmitting is enough.
    remedy : Remedy or None
        Unless the problem is feasible: changes under which always transmitting meets the objective,
        with room to spare.
    horizon : int
        The D at which the paper's conditions were tested.
    paper_conditions_hold : bool
        Whether the paper's conditions hold. That is no guarantee that its rule meets the objective.
        Simulate it.
    paper_conditions : tuple of Condition
        Each of the paper's conditions, and whether it holds.
    paper_remedy : Remedy or None
        Unless the paper's conditions hold: the changes under which they would.
    critical_bound : float or None
        The value of :func:`critical_bound`. This and the next three are None where they do not
        apply.
    max_horizon : int or None
        The largest look-ahead horizon that those conditions allow.
    max_period : int or None
        The largest period that the paper's condition calls sufficient.
    transmission_bound : float or None
        The paper's upper bound on its rule's fraction sent in the long run.
    plant : str
        How the plant and the link were read.
    cause : str or None
        Unless the problem is feasible: why always transmitting fails.
    combined_remedy : dict or None
        A bound, rate and overshoot to set together, where one change alone would do badly.
    """

    verdict: Literal["feasible", "infeasible", "unknown"]
    reasons: tuple[str, ...]
    witness: str | None
    witness_period: int | None
    conditions: tuple[Condition, ...]
    remedy: Remedy | None
    horizon: int
    paper_conditions_hold: bool
    paper_conditions: tuple[Condition, ...]
    paper_remedy: Remedy | None
    critical_bound: float | None
    max_horizon: int | None
    max_period: int | None
    transmission_bound: float | None
    plant: str = ""
    cause: str | None = None
    combined_remedy: dict[str, float] | None = None

    @property
    def advice(self) -> list[str]:
        """The cause and the remedies, in words."""
        if self.remedy is None:
            return []
        lines = [f"The cause: {self.cause}."] if self.cause else []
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
        known = [f"{name} {value:.6g}" for name, value in figures.items() if value is not None]
        if known:
            lines.append("  " + ", ".join(known))
        if self.paper_conditions_hold:
            lines.append(
                "  These conditions do not ensure that the paper's rule meets the objective."
            )
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True)
class LinkReport:
    """What :func:`check` found for a shared link. ``print(report)`` gives it in words.

    Attributes
    ----------
    verdict : {"feasible", "infeasible", "unknown"}
        Whether some scheduler can meet the objective of every loop.
    reasons : tuple of str
        The evidence for the verdict, in words.
    witness : str or None
        The longest round robin that was found to meet every loop's objective for all k.
    witness_period : int or None
        The period of a schedule that meets the objective, if one was found.
    plant : str
        How the link was read.
    loops : tuple of Report
        Each loop's own report, as if it had the link to itself.
    """

    verdict: Literal["feasible", "infeasible", "unknown"]
    reasons: tuple[str, ...]
    witness: str | None
    witness_period: int | None
    plant: str
    loops: tuple[Report, ...]

    @property
    def advice(self) -> list[str]:
        """The causes and the remedies for each distinct loop that is not feasible alone."""
        firsts = {id(report): number for number, report in reversed(list(enumerate(self.loops, 1)))}
        return [
            f"Loop {number}. {line}"
            for number in sorted(firsts.values())
            for line in self.loops[number - 1].advice
        ]

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types."""
        return {"format": "ett-gym link check", "version": 1, **files.plain(vars(self))}

    def __str__(self) -> str:
        head = [self.plant, "", f"Can any scheduler meet every loop's objective? {self.verdict}"]
        return "\n".join([*head, *(f"  {line}" for line in (*self.reasons, *self.advice))])


@dataclasses.dataclass(frozen=True)
class SetReport:
    """What :func:`check` found for a set of problems. ``print(report)`` gives it in words.

    Attributes
    ----------
    verdict : {"feasible", "infeasible", "unknown"}
        For the members. The held-out problems have no part in it.
    reasons : tuple of str
        The evidence for the verdict, in words.
    witness : str or None
        The schedule with the fewest packets that was found to meet every member's objective for all
        k.
    witness_period : int or None
        The period of a schedule that meets the objective, if one was found.
    plant : str
        How the set was read.
    members : tuple of Report
        Each member's own report.
    held_out : tuple of Report
        The report of each held-out problem.
    labels : tuple of str
        What sets each of those problems apart.
    """

    verdict: Literal["feasible", "infeasible", "unknown"]
    reasons: tuple[str, ...]
    witness: str | None
    witness_period: int | None
    plant: str
    members: tuple[Report, ...]
    held_out: tuple[Report, ...]
    labels: tuple[str, ...]

    @property
    def advice(self) -> list[str]:
        """The causes and the remedies for each member that is not feasible alone."""
        return [
            f"Member {i}. {line}" for i, report in enumerate(self.members) for line in report.advice
        ]

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types."""
        return {"format": "ett-gym set check", "version": 1, **files.plain(vars(self))}

    def __str__(self) -> str:
        names = [f"member {i}" for i in range(len(self.members))]
        names += [f"held out {i}" for i in range(len(self.held_out))]
        reports = (*self.members, *self.held_out)
        columns: dict[str, Sequence[str]] = {
            "problem": names,
            "alone": [report.verdict for report in reports],
            "witness": [report.witness or "" for report in reports],
            "differs by": self.labels,
        }
        table = Table(self.plant, [Column(*pair, is_number=False) for pair in columns.items()])
        head = [table.text(), "", f"Can one policy meet every member's objective? {self.verdict}"]
        return "\n".join([*head, *(f"  {line}" for line in (*self.reasons, *self.advice))])
