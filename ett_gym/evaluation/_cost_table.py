"""The table and the figure of some policies' costs on one cost problem."""

import decimal
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ett_gym._support import Column, Estimate, Table, figures, with_first_row
from ett_gym.checker import why_no_least_cost
from ett_gym.decisions import thresholds
from ett_gym.problem import System
from ett_gym.scoring import CostEvaluation, shown_steps
from ett_gym.tuning import is_optimum_known

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOTAL_COST = "Total cost: the long-run mean of the control cost plus the price of the packets."
_AXIS_REACH = 3.0
"""A figure's axis ends at this many times the least cost."""


def gap_of(result: CostEvaluation, bound: float | None) -> Estimate | None:
    """The share by which its total cost lies above the bound, if that cost is a measurement."""
    if not bound or result.verdict != "bounded":
        return None
    cost = result.total_cost
    return Estimate(cost / bound - 1, cost.low / bound - 1, cost.high / bound - 1)


def shown_gap(gap: Estimate | None) -> str:
    if gap is None:
        return ""
    if gap.half_width < 1e-9:
        return f"{gap:.1%} ± 0   " if gap < 100 else f"{gap + 1:.3g} times"
    return f"{gap:z.1%} ± {max(gap.half_width, 0.001):.1%}"


def shown_bound(bound: float) -> str:
    """To five digits, and not rounded up."""
    if bound <= 0:
        return "0"
    digits = decimal.Context(prec=5, rounding=decimal.ROUND_FLOOR).create_decimal(bound)
    return f"{float(digits):#.5g}".rstrip(".")


def _bound_name(system: System) -> str:
    return "optimum" if is_optimum_known(system) else "lower bound"


def _bases_in_short(results: Mapping[str, CostEvaluation]) -> str:
    """The column of bases as one sentence."""
    parts = []
    for basis in ("exact", "proof"):
        names = [name for name, result in results.items() if result.basis == basis]
        if names:
            parts.append(f"{basis} for {', '.join(names)}")
    if any(result.basis == "simulation" for result in results.values()):
        parts.append("simulation for the rest" if parts else "simulation")
    return f"Basis: {'; '.join(parts)}."


def scores_table(
    results: Mapping[str, CostEvaluation], bound: float | None = None, name: str = "lower bound"
) -> Table:
    rows = list(results.values())
    columns = [
        Column("policy", list(results), False),
        Column("total cost", [row.total_cost.shown_at_any_size() for row in rows]),
        Column("control cost", [row.control_cost.shown_at_any_size() for row in rows], part=1),
        Column("fraction sent", [row.transmission_fraction.shown(4) for row in rows]),
        Column("verdict", [row.verdict for row in rows], False),
        Column("basis", [row.basis for row in rows], False, None, _bases_in_short(results)),
    ]
    if bound is not None:
        columns.insert(2, Column("gap", [shown_gap(gap_of(row, bound)) for row in rows]))
        columns = with_first_row(columns, f"({name})", shown_bound(bound))

    simulated = [row for row in rows if row.episodes]
    if not simulated:
        return Table("exact costs" if rows else "no policy applies", columns, [TOTAL_COST])
    counts = sorted({row.episodes for row in simulated})
    episodes = f"{counts[0]:,} to " * (len(counts) > 1) + f"{counts[-1]:,}"
    steps = shown_steps([row.steps for row in simulated])
    return Table(f"{episodes} episodes of {steps}, seed {rows[0].seed}", columns, [TOTAL_COST])


def about_the_bound(system: System, bound: float | None) -> list[str]:
    if bound is None:
        reason = why_no_least_cost(system)
        return [f"No lower bound is known: {reason}."] if reason else []
    gap = "The gap is the share by which a total cost lies above it."
    if system.is_link:
        loose = "It lets the slots be shared over time, so the best scheduler may lie well above it"
        return [f"Lower bound: no scheduler costs less. {loose}. {gap}"]
    if not is_optimum_known(system):
        return [f"Lower bound: no trigger costs less, at 99.9% confidence. {gap}"]
    loop = system.loops[0]
    best = "always transmitting"
    if loop.price:
        best = f"the threshold |e| ≥ {thresholds(loop).level_at(loop.price):.4g}"
    return [f"Optimum: no trigger costs less than {best}. {gap} A sample can lie under it."]


def benchmark_table(
    system: System, results: Mapping[str, CostEvaluation], bound: float | None
) -> Table:
    table = scores_table(results, bound, _bound_name(system))
    notes = [*table.notes, *about_the_bound(system, bound), "Intervals are at 95%."]
    if system.is_link:
        notes.append("The costs are sums over the loops. What is sent is per loop and step.")
    if any(result.verdict != "bounded" for result in results.values()):
        notes.append("Only a policy whose cost is bounded is ranked.")
    return table._replace(notes=notes)


def plot_costs(
    system: System, results: Mapping[str, CostEvaluation], bound: float | None
) -> "Figure":
    """A bar for each policy, split into its control cost and the price of its packets."""
    figure, (panel,) = figures.new_figure(size=(9, 1.5 + 0.4 * len(results)))
    ranked = [float(r.total_cost) for r in results.values() if r.verdict == "bounded"]
    end = 1.1 * min(max(ranked, default=1.0), _AXIS_REACH * min(ranked, default=1.0)) or 1.0
    for place, result in enumerate(results.values()):
        total = result.total_cost
        control = float(result.control_cost)
        if result.verdict != "bounded":  # A bar would make its cost look known.
            panel.text(0.01 * end, place, result.verdict, va="center")
            continue
        panel.barh(place, [control, total - control], 0.6, [0, control], color=["C0", "C1"])
        panel.plot([total.low, total.high], [place] * 2, "k|-", linewidth=1)
        if total > end:
            panel.text(0.99 * end, place, f"{total:.4g} →", ha="right", va="center", color="w")
    handles = [panel.plot([], [], "s", color=colour)[0] for colour in ("C0", "C1")]
    labels = ["control cost", "price of the packets"]
    if bound is not None:
        handles.append(panel.axvline(bound, color="k", linestyle="--", linewidth=1))
        labels.append(_bound_name(system))
    panel.set_yticks(np.arange(len(results)), list(results), parse_math=False)
    panel.set(xlabel="total cost per step", xlim=(0, end), ylim=(len(results) - 0.5, -0.5))
    panel.grid(False, axis="y")
    figures.add_legend(figure, handles, labels)
    return figure
