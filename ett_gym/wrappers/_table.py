"""What ``trade_off`` returns, as text, as JSON and as a plot."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ett_gym._files import files
from ett_gym._objectives import ENVELOPE, Verdict
from ett_gym._support import Column, Estimate, Table, Tabular, figures, shared_notes, versions
from ett_gym.wrappers._tuning import Point

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Entry:
    """One row of a trade-off. Each figure has its 95% interval in ``low`` and ``high``.

    Attributes
    ----------
    name : str
        The row's label.
    transmission_fraction : Estimate
        The packets sent per step.
    task_return : Estimate
        The mean return of the task itself, without the cost of the packets.
    margin : Estimate
        The return less the least return, from paired episodes. The verdict rests on its interval.
    verdict : str
        "met", "violated" or "inconclusive", for the least return.
    reason : str
        Why it has that verdict, in words.
    episode_length : float
        The mean number of steps.
    terminated_fraction : float
        The share of the episodes that the task itself ended, and no time limit.
    """

    name: str
    transmission_fraction: Estimate
    task_return: Estimate
    margin: Estimate
    verdict: Verdict
    reason: str = ""
    episode_length: float = math.nan
    terminated_fraction: float = math.nan


@dataclasses.dataclass(frozen=True)
class TradeOff(Tabular):
    """Scores in rank order: those that keep the least return first, by fraction sent.

    Attributes
    ----------
    entries : tuple of Entry
        The rows, in rank order.
    floor : float
        The mean return to keep.
    curves : dict
        The settings that tuning tried in each family, on its own episodes.
    episodes : int
        How many episodes scored each row.
    seed : int
        The seed from which the episodes' seeds were derived.
    worst_return : float
        The verdicts suppose that no episode can have a lower return.
    first_seed : int
        Episode i of each row began with ``reset(seed=first_seed + i)``.
    notes : tuple of str
        What the printed table says below its rows.
    how : str
        Whether the episodes ran in the given environment or in copies, which changes no number.
    """

    entries: tuple[Entry, ...]
    floor: float
    curves: Mapping[str, Sequence[Point]]
    episodes: int
    seed: int
    worst_return: float = math.nan
    first_seed: int = 0
    notes: tuple[str, ...] = ()
    how: str = dataclasses.field(default="", compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The trade-off in JSON's types."""
        fields = vars(self) | {
            "entries": [vars(entry) for entry in self.entries],
            "curves": {name: [p._asdict() for p in curve] for name, curve in self.curves.items()},
        }
        del fields["how"]
        head = {"format": "ett-gym trade-off", "version": 1, "versions": versions()}
        return files.plain(head | fields)

    def plot(self) -> Figure:
        """The return against the fraction sent, with each family's curve."""
        figure, (panel,) = figures.new_figure(size=(9.5, 4.5))
        lines, labels = [panel.axhline(self.floor, color="k", linestyle="--")], ["least return"]
        for family, curve in self.curves.items():
            _, sent, returns = zip(*curve, strict=True)
            lines += panel.plot(sent, returns, ".-", linewidth=1, alpha=0.6)
            labels.append(f"{family}, in tuning")
        families = list(self.curves)
        for number, entry in enumerate(self.entries):
            family = entry.name.partition(":")[0]
            colour = families.index(family) if family in families else len(families) + number
            marker = ENVELOPE.markers[entry.verdict]
            point = float(entry.transmission_fraction), float(entry.task_return)
            bars = [
                [max(point[1] - entry.task_return.low, 0)],
                [max(entry.task_return.high - point[1], 0)],
            ]
            lines.append(panel.errorbar(*point, bars, fmt=marker, color=f"C{colour}"))
            labels.append(f"{entry.name}: {entry.verdict}")
        returns = (self.floor, *(entry.task_return for entry in self.entries))
        reach = max(max(returns) - self.floor, 0.02 * abs(self.floor), 1e-9)
        lowest = min(self.floor - 2 * reach, min(returns) - reach / 4)
        panel.set(xlabel="fraction sent", ylabel="task return", xlim=(0, 1.02))
        panel.set_ylim(lowest, max(returns) + reach / 2)
        figures.add_legend(figure, lines, labels)
        return figure

    def save(self, folder: files.PathLike) -> None:
        """Write ``trade_off.json`` and ``trade_off.png`` into the folder."""
        files.write_atomically(Path(folder, "trade_off.json"), files.to_json(self))
        files.save_figure(self.plot(), Path(folder, "trade_off.png"))

    def _table(self) -> Table:
        rows, decimals = self.entries, min(max(3 - int(math.log10(abs(self.floor) or 1)), 1), 12)
        columns = [
            Column("policy", [row.name for row in rows], False),
            Column("fraction sent", [row.transmission_fraction.shown(4) for row in rows]),
            Column("task return", [row.task_return.shown_with_limits(decimals) for row in rows]),
            Column("margin", [row.margin.shown_with_limits(decimals) for row in rows]),
            Column("steps", [f"{row.episode_length:.1f}" for row in rows]),
            Column("terminated", [f"{row.terminated_fraction:.0%}" for row in rows]),
            Column("verdict", [row.verdict for row in rows], False),
        ]
        doubts = {row.name: row.reason for row in rows if row.verdict == "inconclusive"}
        notes = [
            "Met: the mean return is above the least return, at 95%, if no episode can return "
            f"less than {self.worst_return:.5g}.",
            f"This is not the second-moment objective. {self.how}",
            *shared_notes(doubts, "is inconclusive", "are inconclusive"),
        ]
        title = (
            f"{self.episodes:,} episodes, seed {self.seed}. The least return is {self.floor:.5g}."
        )
        return Table(title, columns, [*notes, *self.notes])

    def _records(self) -> list[dict[str, Any]]:
        rows = (dict(vars(entry)) for entry in self.entries)
        return [{"policy": row.pop("name"), **row} for row in rows]
