"""A frontier's rows, columns, bound and figure on a cost problem."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import scoring, tuning
from ett_gym._objectives import COST, Row
from ett_gym._support import Array, Column, figures
from ett_gym.checker import why_no_least_cost
from ett_gym.evaluation._cost_table import TOTAL_COST
from ett_gym.problem import CostProblem, System
from ett_gym.scoring import CostEvaluation, Effort

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Bounds = Sequence[tuple[float, float]]
"""Prices, each with the total cost that no trigger beats at that price."""
KEYS = "transmission_fraction", "control_cost"
_EXACT_BOUNDS = 60
"""Where each is the known optimum, so many cost next to nothing."""


def row_of(result: CostEvaluation) -> dict[str, object]:
    scores = {name: result.scores[name] for name in (*KEYS, "total_cost", "verdict", "basis")}
    return scores | {"steps": result.steps, "diverged": bool(result.diverged_episodes)}


def _bound_at(loop: CostProblem, effort: Effort, price: float) -> tuple[float, float]:
    return price, tuning.cost_bound(loop.replace(price=price), effort) or 0.0


def bounds_of(system: System, effort: Effort) -> Bounds:
    """None on a link, whose loops may each have a price of their own."""
    if system.is_link or why_no_least_cost(system):
        return ()
    loop = system.loops[0]
    prices = tuning.curve_prices(system.loops[0])
    bound = functools.partial(_bound_at, loop, effort)
    if tuning.is_optimum_known(loop.replace(price=prices[0])):
        prices = np.geomspace(prices[0] / 3, 3 * prices[-1], _EXACT_BOUNDS).tolist()
        return (bound(0.0), *tuning.exact_bounds(loop, prices))
    return tuple(scoring.spread(bound, [0.0, *prices], ()))


def least_control_cost(bounds: Bounds, fraction: ArrayLike) -> Array:
    """Each price gives a line that no trigger's (fraction sent, control cost) lies under."""
    prices, totals = np.transpose(bounds)
    return (totals - np.multiply.outer(fraction, prices)).max(axis=-1)


def columns_and_notes(
    rows: Sequence[Row], _: bool, episodes: int, bounds: Bounds
) -> tuple[list[Column], list[str]]:
    columns = [
        Column("fraction sent", [row["transmission_fraction"].shown(4) for row in rows]),
        Column("control cost", [row["control_cost"].shown_at_any_size() for row in rows]),
        Column("total cost", [row["total_cost"].shown_at_any_size() for row in rows]),
        Column("verdict", [row["verdict"] for row in rows], False),
    ]
    notes = [TOTAL_COST, "Intervals are at 95%. A point with long silences has a longer run."]
    if bounds:
        least = least_control_cost(bounds, [row["transmission_fraction"] for row in rows])
        columns.insert(2, Column("least", [f"{each:.4g}" for each in least]))
        notes.append("Least: no trigger that sends as much has a lower control cost.")
    if any(row["policy"] == "value" and row["setting"] is not None for row in rows):
        notes.append("The value rule's setting is the price for which it was tuned.")
    return columns, notes


def plot(rows: Sequence[Row], _: bool, bounds: Bounds) -> "Figure":
    """The control cost and the total cost against the fraction sent, both on logarithmic axes."""
    figure, panels = figures.new_figure(1, 2, size=(12.5, 4.4), sharex=True)
    labels = list(dict.fromkeys(row["policy"] for row in rows))
    shown = [row for row in rows if row["verdict"] == "bounded" and row["transmission_fraction"]]
    handles = []
    for panel, key in zip(panels, ("control_cost", "total_cost"), strict=True):
        for number, label in enumerate(labels):
            points = sorted(
                ((row[KEYS[0]], row[key]) for row in shown if row["policy"] == label),
                key=lambda point: point[0],
            )
            xs = [x for x, _ in points]
            ys = [y for _, y in points]
            reaches = [[y - y.low for y in ys], [y.high - y for y in ys]]
            style = {"color": f"C{number}", "linewidth": 1.2, "markersize": 4 + 4 * (len(xs) == 1)}
            handles.append(panel.errorbar(xs, ys, reaches, fmt="o-", **style)[0])
        panel.set(xlabel="fraction sent", ylabel=f"{key.replace('_', ' ')} per step")
        if any(row[key] for row in shown):
            panel.set(xscale="log", yscale="log")
    handles = handles[: len(labels)]
    if bounds and shown:
        fractions = np.geomspace(min(row[KEYS[0]] for row in shown), 1, 200)
        least = least_control_cost(bounds, fractions)
        handles += panels[0].plot(fractions, least, "k--", linewidth=1, scaley=False)
        labels.append("lower bound")
    if shown:  # A lazy timer's cost can be so large that it would flatten all the rest.
        best = min(row["total_cost"] for row in shown)
        for panel in panels:
            panel.set_ylim(top=min(panel.get_ylim()[1], 20 * best or math.inf))
    left_out = len(rows) - len(shown)
    if left_out:
        note = f"{left_out} point(s) sent nothing or were not {COST.passed}, and are left out"
        figure.suptitle(note, fontsize=10)
    figures.add_legend(figure, handles, labels)
    return figure
