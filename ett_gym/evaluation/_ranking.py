"""What a benchmark returns, as a table, as JSON and as a plot."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from ett_gym._files import files
from ett_gym._objectives import COST, ENVELOPE, Objective
from ett_gym._support import Column, Table, Tabular, figures, shared_notes, versions, with_first_row
from ett_gym.checker import CostReport, LinkReport, Report, SetReport
from ett_gym.evaluation import _cost_table, _plots
from ett_gym.problem import Task, any_loops_in, system_of
from ett_gym.scoring import (
    CAVEATS,
    SETTLED,
    SETTLED_RATIO,
    Evaluation,
    Result,
    count_met,
    named_parts,
    prose,
    settled_columns,
    shown_peak,
    shown_steps,
    worst_parts,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_R = TypeVar("_R", bound=Result)
_MARKS = {"met": " ", "inconclusive": "?", "violated": "!"}
FORCED = "Forced: the share of the sends that a shield added to those of its policy."


@dataclasses.dataclass(frozen=True)
class Entry(Generic[_R]):
    """One row of a benchmark.

    Attributes
    ----------
    name : str
        The row's label.
    result : Evaluation or CostEvaluation
        Its scores and its verdict.
    """

    name: str
    result: _R


@dataclasses.dataclass(frozen=True)
class Benchmark(Tabular):
    """Scores in rank order: those that meet the objective first, by fraction sent.

    Those that violate it come last, the nearest miss first. On a cost problem those whose cost is
    bounded come first, by total cost, and the others have no rank.

    Attributes
    ----------
    problem : Problem, CostProblem, SharedLink, ContendedLink or ProblemSet
        What the policies were scored on.
    entries : tuple of Entry
        The rows, in rank order.
    skipped : dict
        The policies that do not apply to the problem, each with the reason.
    lower_bound : float or None
        For a scalar plant, the fraction sent below which no policy meets the objective. On a cost
        problem, the total cost that no policy beats: see ``analysis.least_cost``.
    infeasible : Report, LinkReport, SetReport, CostReport or None
        The checker's proof and remedy, if no policy can meet the objective.
    reference : Entry or None
        For loops that contend, the value rule as a central scheduler. For a set, each member
        under its own value rule. It has no rank.
    note : str or None
        What the scores are of, where a ``truth`` or a ``model`` was given.
    """

    problem: Task
    entries: tuple[Entry, ...]
    skipped: Mapping[str, str]
    lower_bound: float | None
    infeasible: Report | LinkReport | SetReport | CostReport | None = None
    reference: Entry | None = None
    note: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The benchmark in JSON's types."""
        return {
            "format": "ett-gym benchmark",
            "version": 1,
            "versions": versions(),
            "problem": self.problem.to_dict(),
            "infeasible": files.plain(self.infeasible),
            "lower_bound": self.lower_bound,
            "entries": [files.plain(self._record(e, e.result.to_dict())) for e in self.entries],
            "skipped": dict(self.skipped),
            **({"reference": self.reference.result.to_dict()} if self.reference else {}),
            **({"note": self.note} if self.note else {}),
        }

    def save(self, folder: files.PathLike) -> None:
        """Write ``benchmark.json`` and ``moments.png`` into the folder, and for a set
        ``members.png``. For a cost problem the figure is ``costs.png``."""
        files.write_atomically(Path(folder, "benchmark.json"), files.to_json(self))
        if self.entries:
            files.save_figure(self._style.plot(self), Path(folder, self._style.file_name))
        if self._rows and self.problem.is_set:
            files.save_figure(self.plot(), Path(folder, "members.png"))

    @property
    def _rows(self) -> list[Entry]:
        return [*filter(None, [self.reference]), *self.entries]

    @property
    def _results(self) -> dict[str, Any]:
        return {entry.name: entry.result for entry in self.entries}

    @property
    def _style(self) -> _Style:
        return _STYLES[self.problem.objective]

    def plot(self) -> Figure:
        """Each row's second moment against the envelope. For a set, its scores on each problem.
        For a cost problem, its costs against the bound."""
        if self.problem.is_set:
            return _plots.plot_members({entry.name: entry.result for entry in self._rows})
        return self._style.plot(self)

    def _record(self, entry: Entry, scores: Mapping[str, object]) -> dict[str, object]:
        return {"policy": entry.name, **scores, **self._style.against_the_bound(self, entry)}

    def _records(self) -> list[dict[str, object]]:
        return [self._record(entry, entry.result.scores) for entry in self.entries]

    def _table(self) -> Table:
        table = self._style.table(self)
        notes = [*filter(None, [self.note]), *table.notes]
        traces = (loop.channel.recording for loop in any_loops_in(self.problem))
        for trace in dict.fromkeys(filter(None, traces)):
            notes.append(f"The link is a trace. Policies that need a model use {trace.model}.")
        if self.infeasible is not None:
            notes.append(f"The problem is infeasible: no policy can {self.problem.objective.aim}.")
        shielded = {n: r.episodes for n, r in self._results.items() if "shield_share" in r.scores}
        most = max((result.episodes for result in self._results.values()), default=0)
        notes += fewer_episodes(shielded, most)
        doubts, caveats = {}, {}
        for entry in self.entries:
            if entry.result.verdict == "inconclusive":
                doubts[entry.name] = entry.result.reason
            elif (entry.result.verdict, entry.result.basis) == ("unbounded", "simulation"):
                caveats[entry.name] = entry.result.reason
            elif found := [each for each in entry.result.findings if each.code in CAVEATS]:
                caveats[entry.name] = prose(found)
        notes += shared_notes(doubts, "is inconclusive", "are inconclusive")
        notes += shared_notes(caveats, "has a note", "have a note")
        notes += shared_notes(self.skipped, "is left out", "are left out")
        return table._replace(notes=notes)


def _envelope_table(benchmark: Benchmark) -> Table:
    problem, bound, rows = benchmark.problem, benchmark.lower_bound, benchmark._rows
    table = _envelope_scores(rows, bound)
    notes = [
        *table.notes,
        "Peak: the largest E‖x‖² / envelope. Exact verdicts and proofs cover all steps.",
        "Intervals and simulated verdicts are at 95%.",
    ]
    if bound is not None:
        notes.append(
            "Lower bound: no policy that meets the objective sends less over the whole run."
        )
    if any(entry.result.shield_share is not None for entry in benchmark.entries):
        notes.append(FORCED)
    if problem.is_set:
        notes.append(
            "What is sent is the mean over the members. The peak and E‖x‖²/B are the highest."
        )
        if benchmark.reference is not None:
            table = _with_ratios(table, rows)
            notes.append(
                "Informed is an oracle that knows which problem it is in, so it is not ranked. "
                "Ratios are relative to the oracle."
            )
    elif benchmark.reference is not None:
        notes.append("The central scheduler sees every loop, so it is not ranked.")
    if system_of(problem).is_link:
        notes.append(
            "What is sent is per loop and step. The peak and E‖x‖²/B are the worst loop's."
        )
    return table._replace(notes=notes)


def fewer_episodes(counts: Mapping[str, int], usual: int = 0) -> list[str]:
    """A note on the rows that have fewer episodes than the rest, which only shields can."""
    usual = max(usual, *counts.values(), 0)
    said = {
        name: f"only {count:,}, as each needs the shield's copies"
        for name, count in counts.items()
        if count < usual
    }
    return shared_notes(said, "has fewer episodes", "have fewer episodes")


def _return_columns(rows: Sequence[Evaluation]) -> list[Column]:
    """A set has none. The plain return is the first to go from a table that is too wide."""
    if any(row.members for row in rows):
        return []
    returns = [row.mean_return.shown(1) for row in rows]
    if any(row.priced_cost is not None for row in rows):
        return [Column("priced return", returns, part=1)]
    return [Column("return", returns, part=None)]


def _occasional_columns(rows: Sequence[Evaluation], has_settled: bool) -> Iterator[Column]:
    """Those that only some tables have."""
    if any(row.control_cost for row in rows):
        yield Column("control cost", [r.control_cost.shown_at_any_size() for r in rows], part=1)
        if has_settled:
            costs = [r.settled.control_cost.shown_at_any_size() if r.settled else "" for r in rows]
            yield Column("settled cost", costs, part=1)
    if any(row.collision_fraction is not None for row in rows):
        yield Column("collided", [f"{row.collision_fraction or 0:.4f}" for row in rows])
    if any(row.shield_share is not None for row in rows):
        shares = ["" if row.shield_share is None else f"{row.shield_share:.1%}" for row in rows]
        yield Column("forced", shares, part=1)


def _set_columns(rows: Sequence[Evaluation]) -> Iterator[Column]:
    yield Column("members met", [_share_met(row.members) for row in rows], part=2)
    if any(row.held_out for row in rows):
        peaks = (row.scores.get("held_out_peak") for row in rows)
        sent = (row.held_out_fraction for row in rows)
        yield Column("held out met", [_share_met(row.held_out) for row in rows], part=2)
        yield Column("their peak", ["" if p is None else shown_peak(p) for p in peaks], part=2)
        yield Column("held-out fraction", ["" if f is None else f.shown(4) for f in sent], part=2)


def _sizes_in_words(rows: Sequence[Evaluation]) -> str:
    if not rows:
        return "no policy applies"
    most = max(row.episodes for row in rows)
    lengths = [part.steps for row in rows for part in (*row.parts, *row.held_out)]
    return f"{most:,} episodes of {shown_steps(lengths)}, seed {rows[0].seed}"


def _envelope_scores(entries: Sequence[Entry], lower_bound: float | None = None) -> Table:
    rows = [entry.result for entry in entries]
    settled = settled_columns(rows)
    columns = [
        Column("policy", [entry.name for entry in entries], False),
        Column("fraction sent", [row.transmission_fraction.shown(4) for row in rows]),
        *settled[:1],
        *_return_columns(rows),
        Column("peak", [shown_peak(row.peak_ratio) for row in rows]),
        *settled[1:],
        *_occasional_columns(rows, bool(settled)),
        Column("verdict", [row.verdict for row in rows], False),
        Column("basis", [row.basis for row in rows], False),
    ]
    if lower_bound is not None:
        # Spaces stand for an interval, so that its digits line up.
        bound = f"{figures.rounded_down(lower_bound, 4)}{'':9}"
        columns = with_first_row(columns, "(lower bound)", bound)
    title = _sizes_in_words(rows)
    notes = [SETTLED, f"{SETTLED_RATIO} is the mean over those steps."] if settled else []
    if not any(row.members for row in rows):
        return Table(title, columns, notes)
    columns += _set_columns(rows)
    return Table(f"{title}, for each problem", columns, notes, [_by_problem(entries)])


def _share_met(results: Sequence[Evaluation]) -> str:
    return f"{count_met(results)}/{len(results)}" if results else ""


def _with_ratios(table: Table, rows: Sequence[Entry]) -> Table:
    """Of what each row sends to what the first does."""
    sent = [row.result.transmission_fraction for row in rows]
    ratios = Column("ratio", [f"{fraction / sent[0]:.2f}" if sent[0] else "" for fraction in sent])
    return table._replace(columns=[*table.columns[:2], ratios, *table.columns[2:]])


def _by_problem(entries: Sequence[Entry]) -> Table:
    def cell(part: Evaluation | None) -> str:
        if part is None:
            return ""
        return (
            f"{part.transmission_fraction:.4f} {shown_peak(part.peak_ratio)}{_MARKS[part.verdict]}"
        )

    names, notes = worst_parts([entry.result for entry in entries])
    parts = [named_parts(entry.result) for entry in entries]
    labels = {name: part.label or "" for each in parts for name, part in each.items()}
    columns = [Column("problem", names, False)]
    for entry, by_name in zip(entries, parts, strict=True):
        columns.append(Column(entry.name, [cell(by_name.get(name)) for name in names]))
    columns.append(Column("differs by", [labels[name] for name in names], False))
    title = "The fraction sent and the peak on each problem (! violated, ? inconclusive):"
    return Table(title, columns, notes)


class _Style(NamedTuple):
    """How the results on the tasks of one objective are shown."""

    scores: Callable[[Sequence[Entry]], Table]
    table: Callable[[Benchmark], Table]
    plot: Callable[[Benchmark], Figure]
    file_name: str
    against_the_bound: Callable[[Benchmark, Entry], Mapping[str, object]]


_STYLES: dict[Objective, _Style] = {
    ENVELOPE: _Style(
        _envelope_scores,
        _envelope_table,
        lambda table: _plots.plot_moments(table._results),
        "moments.png",
        lambda *_: {},
    ),
    COST: _Style(
        lambda entries: _cost_table.scores_table({entry.name: entry.result for entry in entries}),
        lambda b: _cost_table.benchmark_table(system_of(b.problem), b._results, b.lower_bound),
        lambda b: _cost_table.plot_costs(system_of(b.problem), b._results, b.lower_bound),
        "costs.png",
        lambda table, entry: {"gap": _cost_table.gap_of(entry.result, table.lower_bound)},
    ),
}


def scores_table(entries: Sequence[Entry]) -> Table:
    """For one or more results on the same task, without a benchmark's bound and notes."""
    return _STYLES[entries[0].result.objective].scores(entries)
