"""What a benchmark returns, as a table, as JSON and as a plot."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ett_gym._files import files
from ett_gym._support import Column, Table, Tabular, figures, shared_notes, versions
from ett_gym.checker import LinkReport, Report
from ett_gym.evaluation import _plots
from ett_gym.problem import System
from ett_gym.scoring import CAVEATS, Evaluation, prose

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Entry:
    """One row of a benchmark.

    Attributes
    ----------
    name : str
    result : Evaluation
    """

    name: str
    result: Evaluation


@dataclasses.dataclass(frozen=True)
class Benchmark(Tabular):
    """Scores in rank order: those that meet the objective first, by fraction sent.

    Those that violate it come last, the nearest miss first.

    Attributes
    ----------
    problem : Problem, SharedLink or ContendedLink
    entries : tuple of Entry
        The rows, in rank order.
    skipped : dict
        The policies that do not apply to the problem, each with the reason.
    lower_bound : float or None
        For a scalar plant, the fraction sent below which no policy meets the objective.
    infeasible : Report or LinkReport or None
        The checker's proof and remedy, if no policy can meet the objective.
    reference : Entry or None
        For loops that contend, the value rule as a central scheduler. It has no rank.
    """

    problem: System
    entries: tuple[Entry, ...]
    skipped: Mapping[str, str]
    lower_bound: float | None
    infeasible: Report | LinkReport | None = None
    reference: Entry | None = None

    def to_dict(self) -> dict[str, Any]:
        """The benchmark in JSON's types."""
        return {
            "format": "ett-gym benchmark",
            "version": 1,
            "versions": versions(),
            "problem": self.problem.to_dict(),
            "infeasible": files.plain(self.infeasible),
            "lower_bound": self.lower_bound,
            "entries": [{"policy": entry.name, **entry.result.to_dict()} for entry in self.entries],
            "skipped": dict(self.skipped),
            **({"reference": self.reference.result.to_dict()} if self.reference else {}),
        }

    def save(self, folder: files.PathLike) -> None:
        """Write ``benchmark.json`` and ``moments.png`` into the folder."""
        files.write_atomically(Path(folder, "benchmark.json"), files.to_json(self))
        if self.entries:
            files.save_figure(self.plot(), Path(folder, "moments.png"))

    def plot(self) -> "Figure":
        """Each row's second moment against the envelope."""
        return _plots.plot_moments({entry.name: entry.result for entry in self.entries})

    def _records(self) -> list[dict[str, object]]:
        return [{"policy": entry.name, **entry.result.scores} for entry in self.entries]

    def _table(self) -> Table:
        notes = [
            "Peak: the largest E‖x‖² / envelope. Exact verdicts and proofs cover all steps.",
            "Intervals and simulated verdicts are at 95%.",
        ]
        table = scores_table([*filter(None, [self.reference]), *self.entries], self.lower_bound)
        if self.lower_bound is not None:
            notes.append("Lower bound: no policy that meets the objective sends less.")
        if self.reference is not None:
            notes.append("The central scheduler sees every loop, so it has no rank.")
        if self.problem.kind != "loop":
            notes.append("What is sent is per loop and step. The peak is the worst loop's.")
        for trace in dict.fromkeys(filter(None, (p.channel.recording for p in self.problem.loops))):
            notes.append(f"The link is a trace. Policies that need a model use {trace.model}.")
        if self.infeasible is not None:
            notes.append("The problem is infeasible: no policy can meet the objective.")
        doubts, caveats = {}, {}
        for entry in self.entries:
            if entry.result.verdict == "inconclusive":
                doubts[entry.name] = entry.result.reason
            elif found := [each for each in entry.result.findings if each.code in CAVEATS]:
                caveats[entry.name] = prose(found)
        notes += shared_notes(doubts, "is inconclusive", "are inconclusive")
        notes += shared_notes(caveats, "has a note", "have a note")
        notes += shared_notes(self.skipped, "is left out", "are left out")
        return table._replace(notes=notes)


def scores_table(entries: Sequence[Entry], lower_bound: float | None = None) -> Table:
    rows = [entry.result for entry in entries]
    peaks = [row.peak_ratio for row in rows]
    columns = [
        Column("policy", [entry.name for entry in entries], False),
        Column("fraction sent", [row.transmission_fraction.shown(4) for row in rows]),
        Column("return", [row.mean_return.shown(1) for row in rows]),
        Column("peak", [f"{peak:.3f}" if peak < 1000 else f"{peak:.1e}" for peak in peaks]),
    ]
    if any(row.collision_fraction is not None for row in rows):
        columns.append(Column("collided", [f"{row.collision_fraction or 0:.4f}" for row in rows]))
    columns.append(Column("verdict", [row.verdict for row in rows], False))
    columns.append(Column("basis", [row.basis for row in rows], False))
    if lower_bound is not None:
        top = ["(lower bound)", f"{figures.rounded_down(lower_bound, 4)}{'':9}", *[""] * 5]
        columns = [c._replace(cells=[own, *c.cells]) for own, c in zip(top, columns, strict=False)]
    sizes = (f"{r.episodes:,} episodes of {r.steps:,} steps, seed {r.seed}" for r in rows)
    return Table(next(sizes, "no policy applies"), columns)
