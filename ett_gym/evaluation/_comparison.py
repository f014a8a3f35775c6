"""What ``compare`` returns, as a table, as files and as plots."""

import collections
import dataclasses
import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ett_gym._files import files
from ett_gym._objectives import COST, ENVELOPE, Objective, objective_of
from ett_gym._support import (
    Column,
    Estimate,
    Table,
    Tabular,
    all_columns,
    checks,
    shared_notes,
    versions,
)
from ett_gym.evaluation import _curve_plots, _plots, _scores
from ett_gym.evaluation._catalog import INFORMED
from ett_gym.evaluation._cells import COST_COLUMNS, POINT, RAW_COLUMNS, SETTLED_COLUMNS
from ett_gym.evaluation._cost_table import shown_bound
from ett_gym.evaluation._folder import about_stored_runs
from ett_gym.evaluation._ranking import fewer_episodes
from ett_gym.evaluation._scores import leans_on_guard, passes
from ett_gym.scoring import SETTLED, SETTLED_RATIO, shown_peak

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFERENCE = "value"
COLUMNS = (
    *("task", "policy", "seed", "status", "verdict", "score", "transmission_fraction"),
    *("transmission_fraction_low", "transmission_fraction_high", "mean_return", "peak_ratio"),
    *("basis", "setting", "guard_share", "priced_cost", "steps_to_parity", "stored", "reason"),
    *("traceback", "cell", "file", "reused", "extra_steps", "needs_no_packets"),
    *(*SETTLED_COLUMNS, *RAW_COLUMNS, "held_out_fraction", *COST_COLUMNS, "unguarded_verdict"),
)
_SHIPPED = (
    "Shipped to workers, and so run without whatever else the program had set up, such as a "
    "library's settings: {}. The manual's page on comparing lists the limits."
)
_MISSING = "A dash marks a missing number."
Row = dict[str, Any]
Groups = Mapping[tuple[str, str], list[Row]]
"""By policy and task."""


def _grouped(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    found = collections.defaultdict(list)
    for row in rows:
        found[row["policy"], row["task"]].append(row)
    return found


def _sent(runs: Sequence[Row], with_range: bool) -> str:
    """A cell of the table."""
    if not runs:
        return ""
    objective = objective_of(runs[0])
    met = [run[objective.ranked_by] for run in runs if passes(run)]
    text = objective.shown(statistics.median(met)) if met else "-"
    if with_range and len(met) > 1:
        text += f" [{objective.shown(min(met))}, {objective.shown(max(met))}]"
    if any(map(leans_on_guard, runs)):
        text += "†"
    if any(run.get("extra_steps") for run in runs):
        text += "‡"
    if any(run.get("shield_share") is not None for run in runs):
        text += "§"
    return f"{text} ({len(met)}/{len(runs)})"


def _on_sets(rows: Sequence[Row]) -> Iterator[Table]:
    """A table of the members and held-out problems, if any task is a set."""
    groups = _grouped([row for row in rows if row.get("members")])

    def met(name: str) -> list[str]:
        sums = (
            [sum(r.get(key) or 0 for r in runs) for key in (f"{name}_met", name)]
            for runs in groups.values()
        )
        return [f"{count}/{total}" if total else "" for count, total in sums]

    peaks = [max(run.get("held_out_peak") or 0 for run in runs) for runs in groups.values()]
    columns = [
        *_names(groups),
        Column("members met", met("members")),
        Column("held out met", met("held_out")),
        Column("their peak", [shown_peak(peak) if peak else "" for peak in peaks]),
        Column("held-out fraction", _medians(groups, "held_out_fraction", _shown_fraction)),
    ]
    if groups:
        yield Table("On the sets, over all the seeds:", columns, keys=2)


def _shown_fraction(fraction: float) -> str:
    return f"{fraction:.4f}"


def _medians(groups: Groups, key: str, shown: Callable[[float], str]) -> list[str]:
    """Runs that an earlier release stored may lack the number."""
    known = ([run[key] for run in runs if run.get(key) is not None] for runs in groups.values())
    return [shown(statistics.median(values)) if values else "-" for values in known]


def _names(groups: Groups) -> list[Column]:
    return [
        Column(name, [key[i] for key in groups], False) for i, name in enumerate(("policy", "task"))
    ]


def _in_the_long_run(rows: Sequence[Row]) -> Iterator[Table]:
    groups = _grouped([row for row in rows if row.get("verdict")])
    columns = [
        *_names(groups),
        Column("fraction sent", _medians(groups, "transmission_fraction", _shown_fraction)),
        Column("settled", _medians(groups, "settled_fraction", _shown_fraction)),
        Column(SETTLED_RATIO, _medians(groups, "settled_ratio", shown_peak)),
    ]
    if any(row.get("settled_fraction") is not None for row in rows):
        notes = [SETTLED, f"{SETTLED_RATIO} is the mean over those steps. {_MISSING}"]
        yield Table("In the long run, as medians over all the seeds:", columns, notes, keys=2)


def _verdict_counts(runs: Sequence[Row], key: str) -> str:
    counts = collections.Counter(filter(None, (run.get(key) for run in runs)))
    return ", ".join(f"{count} {name}" for name, count in counts.most_common()) or "-"


def _of_the_costs(rows: Sequence[Row]) -> Iterator[Table]:
    groups = _grouped([row for row in rows if row.get("verdict")])
    bounded = {key: list(filter(passes, runs)) for key, runs in groups.items()}
    columns = [
        *_names(groups),
        Column("total cost", _medians(bounded, "total_cost", COST.shown)),
        Column("gap", _medians(bounded, "gap", "{:.1%}".format)),
        Column("fraction sent", _medians(bounded, "transmission_fraction", _shown_fraction)),
    ]
    bounds = {row["task"]: row["lower_bound"] for row in rows if row.get("lower_bound")}
    listed = ", ".join(f"{shown_bound(bound)} on {task}" for task, bound in bounds.items())
    notes = []
    if bounds:
        notes.append(
            f"Gap: the share above the lower bound, which is {listed}. A sample can lie under it."
        )
    if any(row.get("raw_verdict") for row in rows):
        raw = {
            key: [run for run in runs if run.get("raw_verdict") == COST.passed]
            for key, runs in groups.items()
        }
        verdicts = [_verdict_counts(runs, "raw_verdict") for runs in groups.values()]
        columns.append(Column("raw cost", _medians(raw, "raw_total_cost", COST.shown), part=1))
        columns.append(Column("raw verdicts", verdicts, False, part=1))
        notes.append("Raw: the learner's policy before calibration.")
    if groups:
        title = "The costs, as medians over the bounded runs:"
        yield Table(title, columns, [*notes, _MISSING], keys=2)


def _as_learned(rows: Sequence[Row]) -> Iterator[Table]:
    learners = {row["policy"] for row in rows if row.get("raw_verdict") or row.get("priced_cost")}
    learners -= {REFERENCE, "fitted-threshold", INFORMED}
    groups = _grouped([row for row in rows if row["policy"] in learners and row.get("verdict")])

    columns = [
        *_names(groups),
        Column("raw fraction", _medians(groups, "raw_fraction", _shown_fraction)),
        Column("raw peak", _medians(groups, "raw_peak_ratio", shown_peak)),
        Column("cost ratio", _medians(groups, "raw_cost_ratio", shown_peak)),
        Column(
            "raw verdicts",
            [_verdict_counts(runs, "raw_verdict") for runs in groups.values()],
            False,
        ),
    ]
    note = (
        "Cost ratio: the mean summed cost over cost_limit. A constrained learner aims at 1, which "
        f"is needed for the objective but does not ensure it. {_MISSING}"
    )
    if any(row.get("raw_verdict") for row in rows):
        yield Table("Before calibration, as medians over all the seeds:", columns, [note], keys=2)


_DETAILS = {ENVELOPE: (_as_learned, _in_the_long_run, _on_sets), COST: (_of_the_costs,)}
"""The tables that follow the main one, for the runs on the tasks of each objective."""


def median_parity(runs: Sequence[Row]) -> str:
    """Of the runs' steps to parity, in words."""
    steps = statistics.median_low(
        math.inf if run["steps_to_parity"] is None else run["steps_to_parity"] for run in runs
    )
    return "not reached" if math.isinf(steps) else f"{steps:,}"


@dataclasses.dataclass(frozen=True)
class Comparison(Tabular):
    """Learners and rules over tasks and seeds. ``print`` gives the table.

    Attributes
    ----------
    rows : list of dict
        One for each run, with the columns of ``runs.csv``: ``task``, ``policy``, ``seed``,
        ``status``, ``verdict``, ``score``, ``transmission_fraction`` and more. ``file`` is that of
        the run's policy or its observation scales, within ``out``. ``settled_fraction`` and
        ``settled_ratio`` are the long run's. A learner's ``raw_fraction``, ``raw_peak_ratio``,
        ``raw_verdict`` and ``raw_cost_ratio`` are those of its policy before calibration. What a
        run lacks is None. ``unguarded_verdict`` is a calibrated policy's verdict with its scales,
        but without the safety fallback. A run on a cost problem has ``total_cost``,
        ``control_cost``, ``lower_bound``, ``gap`` and ``raw_total_cost`` in place of the envelope's
        scores.
    scores : dict
        From each label to its aggregate, an ``Estimate``, the best first. A policy that lacks one
        of the tasks has none, and nor has one whose rows say why it is ``unranked``.
    curves : list of dict
        One for each checkpoint: ``task``, ``policy``, ``seed``, ``steps``, ``priced_cost``,
        ``transmission_fraction`` and ``cost_ratio``.
    episodes : int
        How many episodes scored each run.
    computed : int
        How many of the runs this call made. The others were stored.
    seconds : list of float
        For each row, the time that its policy took to learn or tune.
    shipped : list of str
        The labels of the objects that were shipped to workers.
    """

    rows: list[Row] = dataclasses.field(repr=False)
    scores: Mapping[str, Estimate]
    curves: list[Row] = dataclasses.field(repr=False)
    episodes: int
    computed: int = dataclasses.field(compare=False)
    seconds: list[float] = dataclasses.field(repr=False, compare=False)
    shipped: Sequence[str] = dataclasses.field(default=(), repr=False, compare=False)

    def _records(self) -> list[Row]:
        return self.rows

    @property
    def _unranked(self) -> dict[str, str]:
        return {row["policy"]: row["unranked"] for row in self.rows if row.get("unranked")}

    @property
    def _about_stored_runs(self) -> str | None:
        return about_stored_runs(sum(not row.get("stored") for row in self.rows), self.computed)

    def _on_shields(self) -> list[str]:
        runs = _grouped([row for row in self.rows if row.get("shield_share") is not None])
        shares = [
            f"{statistics.median(run['shield_share'] for run in group):.1%} for {policy} on {task}"
            for (policy, task), group in runs.items()
        ]
        if not shares:
            return []
        counts = {
            f"{policy} on {task}": group[0].get("episodes") or self.episodes
            for (policy, task), group in runs.items()
        }
        return [
            "§ The figure is that of a shield and its policy together, and does not rank a "
            f"learner. Of the sends, the shield forced {', '.join(shares)}.",
            *fewer_episodes(counts, self.episodes),
        ]

    def _on_the_fallback(self) -> list[str]:
        judged = [row for row in self.rows if row.get("unguarded_verdict") and passes(row)]
        counts = []
        for (policy, task), runs in _grouped(judged).items():
            needing = sum(run["unguarded_verdict"] != run["verdict"] for run in runs)
            if needing:
                counts.append(f"{needing} of {len(runs)} for {policy} on {task}")
        if not counts:
            return []
        return [f"Runs that pass only with calibration's safety fallback: {', '.join(counts)}."]

    @property
    def _by_objective(self) -> dict[Objective, list[Row]]:
        found = collections.defaultdict(list)
        for row in self.rows:
            found[objective_of(row)].append(row)
        return found

    def _notes(self) -> list[str]:
        return [*self._on_the_scores(), *self._on_the_marks(), *self._on_the_runs()]

    def _on_the_scores(self) -> list[str]:
        notes = []
        for objective, rows in self._by_objective.items():
            cell, score = objective.score_notes
            if len(self._by_objective) == 1:
                notes += [f"Each task shows {cell}.", f"A run's score is {score}."]
            else:
                tasks = ", ".join(dict.fromkeys(row["task"] for row in rows))
                notes.append(f"On {tasks} a cell has {cell}. A run's score is {score}.")
        notes += [
            "The score shown is the interquartile mean of all runs, with a 95% bootstrap interval "
            "over the seeds.",
        ]
        if any(str(row.get("setting")).startswith("token") for row in self.rows):
            notes.append("Where loops contend, the row `value` is the token protocol.")
        sets = dict.fromkeys(row["task"] for row in self.rows if row.get("members"))
        if sets:
            notes.append(
                f"On {', '.join(sets)} scores are relative to the oracle, `informed`. A run "
                "must meet the objective on every member."
            )
        return notes

    def _on_the_marks(self) -> list[str]:
        notes = []
        if any(map(leans_on_guard, self.rows)):
            notes.append(
                "† The safety fallback (guard) alone caused over 10% of a run's sends, so that run "
                "scores 0."
            )
        if any(row["stored"] for row in self.rows):
            notes.append(
                "Stored rows are the leaderboard's, with its own seeds and 20,000 episodes (4,000 "
                "on a set). They are scored against its value rule and not this table's. With "
                "other numbers of episodes that is another denominator, and every row needs "
                "another margin, so compare them only at those numbers."
            )
        extra = max(row.get("extra_steps") or 0 for row in self.rows)
        if extra:
            notes.append(f"‡ A run took more steps than it was given, by up to {extra:,}.")
        return notes + self._on_shields()

    def _on_the_runs(self) -> list[str]:
        notes = shared_notes(self._unranked, "is not ranked", "are not ranked")
        free = dict.fromkeys(row["task"] for row in self.rows if row.get("needs_no_packets"))
        if free:
            notes.append(
                f"{', '.join(free)} needs no packets, as silence meets its objective. There a run "
                "that is silent or met scores 1 less its fraction sent."
            )
        notes += filter(None, [self._about_stored_runs])
        reused = {row["policy"]: row["reused"] for row in self.rows if row.get("reused")}
        notes += shared_notes(reused, "has reused runs", "have reused runs")
        notes += self._on_the_fallback()
        if self.shipped:
            notes.append(_SHIPPED.format(", ".join(self.shipped)))
        substitutes = {row["task"]: row["reference"] for row in self.rows if row.get("reference")}
        for task, label in substitutes.items():
            notes.append(
                f"On {task} the value rule gives no measure, so the scores there are relative to "
                f"{label}."
            )
        unscored = dict.fromkeys(row["task"] for row in self.rows if row["score"] is None)
        if unscored:
            notes.append(
                f"The value rule has no run on {', '.join(unscored)}, so no score counts it."
            )
        runs = _grouped(self.rows)
        parity = collections.defaultdict(list)
        for policy, task in _grouped(self.curves):
            parity[policy].append(f"{task} {median_parity(runs[policy, task])}")
        said = {policy: ", ".join(each) for policy, each in parity.items()}
        notes += shared_notes(
            said, "has the median steps to parity", "have the median steps to parity"
        )
        failures = {
            f"{row['policy']} on {row['task']}": row["reason"][:300].partition("\n")[0]
            for row in self.rows
            if row["status"] != "ok"
        }
        return notes + shared_notes(failures, "has runs that failed", "have runs that failed")

    def to_latex(self) -> str:
        """The printed table as a ``tabular``, with each cell's range over the seeds too."""
        table = self._table(with_ranges=True)
        note = "In brackets: the lowest and the highest of those runs."
        return table._replace(notes=[*table.notes, note]).latex()

    def _table(self, with_ranges: bool = False) -> Table:
        runs = _grouped(self.rows)
        tasks = dict.fromkeys(row["task"] for row in self.rows)
        labels = list(dict.fromkeys([*self.scores, *(row["policy"] for row in self.rows)]))
        everywhere = [[run for task in tasks for run in runs[label, task]] for label in labels]
        scores = [self.scores.get(label) for label in labels]
        passed = "/".join(objective.passed for objective in self._by_objective)
        columns = [
            Column("policy", labels, False),
            *(
                Column(task, [_sent(runs[label, task], with_ranges) for label in labels])
                for task in tasks
            ),
            Column(
                passed, [f"{sum(map(passes, group))}/{len(group)}" for group in everywhere], part=1
            ),
            Column("score", ["" if s is None else s.shown_with_limits(3) for s in scores], part=1),
        ]
        seeds = len({row["seed"] for row in self.rows if not row["stored"]})
        title = f"{seeds} seeds" if seeds > 1 else "One seed, so the intervals say nothing"
        title = f"{title}. {self.episodes:,} episodes for each run."
        details = [
            table
            for objective, rows in self._by_objective.items()
            for tables in _DETAILS[objective]
            for table in tables(rows)
        ]
        return Table(title, columns, self._notes(), details)

    def improvement(self, policy: str, other: str) -> Estimate:
        """The probability that a run of ``policy`` scores above one of ``other`` on the same task.

        It is the mean over the tasks that both have, with ties counted half, and has a 95%
        bootstrap interval over the seeds (Agarwal et al., 2021).
        """
        runs = _grouped([row for row in self.rows if row["score"] is not None])
        checks.reject_unknown([policy, other], dict.fromkeys(label for label, _ in runs), "policy")
        tasks = [task for label, task in runs if label == policy and (other, task) in runs]
        if not tasks:
            raise ValueError(f"{policy!r} and {other!r} have no task in common")
        sides = (
            [[run["score"] for run in runs[side, t]] for t in tasks] for side in (policy, other)
        )
        return _scores.improvement(*sides)

    def plot(self) -> "Figure":
        """Each aggregate with its interval, beside the scores of its runs."""
        return _plots.plot_scores(self.scores, self.rows)

    def plot_curves(self) -> "Figure":
        """For each task, the checkpoints' priced cost, fraction sent and cost over its limit."""
        references = [row for row in self.rows if row["policy"] == REFERENCE]
        return _curve_plots.plot_curves(self.curves, references)

    def to_dict(self) -> dict[str, Any]:
        """The comparison in JSON's types."""
        head = {"format": "ett-gym comparison", "version": 1, "versions": versions()}
        fields = {name: getattr(self, name) for name in ("episodes", "scores", "rows", "curves")}
        note = {"note": self._about_stored_runs} if self._about_stored_runs else {}
        shipped = {"shipped": self.shipped} if self.shipped else {}
        return files.plain(head | fields | note | shipped)

    def save(self, folder: files.PathLike) -> None:
        """Write ``runs.csv``, ``curves.csv``, ``table.md``, ``table.tex`` and the plots."""
        curve_columns = "task", "policy", "seed", *POINT
        columns = [name for name in self.rows[0] if name != "problems"]
        files.write_rows(Path(folder, "runs.csv"), self.rows, columns)
        by_problem = [
            {name: row[name] for name in ("task", "policy", "seed")} | each
            for row in self.rows
            for each in row.get("problems") or ()
        ]
        if by_problem:
            files.write_rows(Path(folder, "members.csv"), by_problem, all_columns(by_problem))
        files.write_rows(Path(folder, "curves.csv"), self.curves, curve_columns)
        files.write_atomically(Path(folder, "table.md"), self.to_markdown())
        files.write_atomically(Path(folder, "table.tex"), self.to_latex())
        files.save_figure(self.plot(), Path(folder, "scores.png"))
        if self.curves:
            files.save_figure(self.plot_curves(), Path(folder, "curves.png"))
