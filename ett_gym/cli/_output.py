"""Tables, progress bars and errors. Results go to standard output, the rest to standard error."""

import collections
import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ett_gym._files import files
from ett_gym._support import figures, progress_bar

if TYPE_CHECKING:
    from ett_gym.evaluation import Benchmark, Entry, Evaluation, SweepResult

_COLOURS = {"met": "green", "inconclusive": "yellow", "violated": "red"}


@contextlib.contextmanager
def running(description: str, after_interrupt: str = "") -> Iterator[Callable[[int, int], None]]:
    """Show progress on a terminal, and explain errors."""
    with explained(after_interrupt), progress_bar.shown(description) as update:
        yield update


@contextlib.contextmanager
def explained(after_interrupt: str = "") -> Iterator[None]:
    """Turn bad input into a short message and exit status 2."""
    try:
        yield
    except (ValueError, OSError, ModuleNotFoundError, MemoryError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"error: {message}", file=sys.stderr)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        print(f"Interrupted. {after_interrupt}".strip(), file=sys.stderr)
        raise typer.Exit(130) from None


def print_json(value: Any) -> None:
    sys.stdout.write(files.to_json(value))


def print_scores(
    title: str,
    entries: Sequence["Entry"],
    lower_bound: float | None = None,
    reference: "Entry | None" = None,
) -> None:
    if entries:
        first = entries[0].result
        title += f": {first.episodes:,} episodes of {first.steps:,} steps, seed {first.seed}"
    console = Console(width=None if sys.stdout.isatty() else 200)
    padding = (0, 0, 0, int(console.width >= 88))
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=padding)
    table.add_column("policy", overflow="fold")
    collides = any(entry.result.collision_fraction is not None for entry in entries)
    for heading in ("fraction sent", "return", "peak", *["collided"] * collides):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("verdict", no_wrap=True)
    table.add_column("basis", no_wrap=True)
    if lower_bound is not None:
        table.add_row("(lower bound)", f"{figures.rounded_down(lower_bound, 4)}{'':9}", style="dim")
    for entry in [*filter(None, [reference]), *entries]:
        result = entry.result
        sent, score, peak = result.transmission_fraction, result.mean_return, result.peak_ratio
        table.add_row(
            Text(entry.name),
            sent.shown(4),
            score.shown(1),
            f"{peak:.3f}" if peak < 1000 else f"{peak:.1e}",
            *[f"{result.collision_fraction or 0:.4f}"] * collides,
            Text(result.verdict, _COLOURS[result.verdict]),
            result.basis,
            style="dim" if entry is reference else None,
        )
    print(f"{title}\n")
    console.print(table)


def _print_reasons(reasons: Mapping[str, str], singular: str, plural: str) -> None:
    """Each reason once, after all the names that share it."""
    sharing = collections.defaultdict(list)
    for name, reason in reasons.items():
        sharing[reason.rstrip(".")].append(name)
    for reason, names in sharing.items():
        print(f"{', '.join(names)} {singular if len(names) == 1 else plural}: {reason}.")


def print_benchmark(title: str, result: "Benchmark") -> None:
    from ett_gym.scoring import CAVEATS, prose

    if (report := result.infeasible) is not None:
        print(f"{title} is infeasible: no policy can meet the objective.")
        print(
            *(f"  {line}" for line in (*report.reasons, *report.advice, report.plant)), "", sep="\n"
        )
    print_scores(title, result.entries, result.lower_bound, result.reference)
    print(
        "\nPeak: the largest E‖x‖² / envelope. Exact verdicts and proofs cover all steps.\n"
        "Intervals and simulated verdicts are at 95%."
    )
    if result.lower_bound is not None:
        print("Lower bound: no policy that meets the objective sends less.")
    if result.reference is not None:
        print("The central scheduler sees every loop, so it is a reference and has no rank.")
    if result.problem.kind != "loop":
        print("What is sent is per loop and step. The peak is the worst loop's.")
    for link in dict.fromkeys(loop.channel for loop in result.problem.distinct_loops):
        if trace := link.recording:
            print(f"The link is a trace. Policies that need a model use the fitted {trace.model}.")
    results = {entry.name: entry.result for entry in result.entries}
    doubtful = {name: r.reason for name, r in results.items() if r.verdict == "inconclusive"}
    _print_reasons(doubtful, "is inconclusive", "are inconclusive")
    caveats = {
        name: prose(finding for finding in r.findings if finding.code in CAVEATS)
        for name, r in results.items()
        if name not in doubtful and any(map(r.has, CAVEATS))
    }
    _print_reasons(caveats, "has a note", "have a note")
    _print_reasons(result.skipped, "is left out", "are left out")


def print_sweep(result: "SweepResult", out: Path) -> None:
    counts = collections.Counter(row["verdict"] or row["status"] for row in result.rows)
    tally = ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())
    print(f"{len(result.rows)} cells, {result.computed} of them computed now: {tally}.")
    failures = dict.fromkeys(row["reason"] for row in result.rows if row["status"] == "failed")
    for reason in list(failures)[:3]:
        print(f"failed: {reason}")
    print(f"The results are in {out / 'results.csv'} and {out / 'results.png'}.")


def print_triggers(
    paper_rule: "Evaluation | None", paper_rule_skipped: str | None, ledger: "Evaluation | None"
) -> None:
    if paper_rule is None:
        print(f"\nThe paper's rule cannot be simulated: {paper_rule_skipped}")
    else:
        print(f"\nDoes the paper's rule meet the objective? {paper_rule.verdict}")
        print(f"  In {paper_rule.episodes:,} simulated episodes, {paper_rule.reason}.")
        print(
            f"  fraction sent {paper_rule.transmission_fraction:.4f}, peak ratio "
            f"{paper_rule.peak_ratio:.4g}"
        )
    if ledger is not None:
        how = (
            "meets the objective by proof"
            if ledger.basis == "proof"
            else f"is {ledger.verdict} in simulation"
        )
        sent = ledger.transmission_fraction
        print(f"\nThe trigger to use: ledger (policies.Ledger), which {how}.")
        print(f"  fraction sent {sent.shown(4)}")
