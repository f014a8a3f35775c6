"""Tables, progress bars and errors. Results go to standard output, the rest to standard error."""

import collections
import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Console
from rich.text import Text

from ett_gym._files import files
from ett_gym._support import Table, progress_bar

if TYPE_CHECKING:
    from ett_gym.evaluation import Benchmark, Evaluation, SweepResult

_COLOURS = {"(met|bounded)": "green", "inconclusive": "yellow", "(violated|unbounded)": "red"}
_IN_PYTHON = {"shielded": 'ett_gym.shield("value", problem)', "ledger": "policies.Ledger"}


@contextlib.contextmanager
def running(
    description: str, after_interrupt: str = "", shows_progress: bool = True
) -> Iterator[Callable[[int, int], None]]:
    """Show progress on a terminal, and explain errors. What a user's code prints is no result."""
    with (
        explained(after_interrupt),
        contextlib.redirect_stdout(sys.stderr),
        progress_bar.shown(description, shows_progress) as update,
    ):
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


def print_table(title: str, table: Table) -> None:
    text = Text(table._replace(title=f"{title}: {table.title}").text())
    for verdict, colour in _COLOURS.items():
        text.highlight_regex(rf"(?<=  ){verdict}\b", colour)
    Console().print(text, soft_wrap=True)


def print_benchmark(title: str, result: "Benchmark") -> None:
    report = result.infeasible
    if report is not None:
        print(f"{title} is infeasible: no policy can {result.problem.objective.aim}.", end="\n  ")
        print(*report.reasons, *report.advice, report.plant, sep="\n  ", end="\n\n")
    print_table(title, result._table())


def print_sweep(result: "SweepResult", out: Path) -> None:
    counts = collections.Counter(row["verdict"] or row["status"] for row in result.rows)
    tally = ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())
    print(f"{len(result.rows)} cells, {result.computed} of them computed now: {tally}.")
    if result.note is not None:
        print(result.note)
    failures = dict.fromkeys(row["reason"] for row in result.rows if row["status"] == "failed")
    for reason in list(failures)[:3]:
        print(f"failed: {reason}")
    print(f"The results are in {out / 'results.csv'} and {out / 'results.png'}.")


def print_triggers(
    paper_rule: "Evaluation | None",
    paper_rule_skipped: str | None,
    shielded: "Evaluation | None",
    ledger: "Evaluation | None",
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
    found = {"shielded": shielded, "ledger": ledger}
    ranked = sorted(((result.rank, name, result) for name, result in found.items() if result))
    for opening, (_, name, result) in zip(
        ("\nThe trigger to use", "Another"), ranked, strict=False
    ):
        how = f"is {result.verdict} in simulation"
        how = "meets the objective by proof" if result.basis == "proof" else how
        print(f"{opening}: {name} ({_IN_PYTHON[name]}), which {how}.")
        print(f"  fraction sent {result.transmission_fraction.shown(4)}")
    if shielded is not None:
        print("A proof needs a right model, and the shield's the right noise distribution too.")
