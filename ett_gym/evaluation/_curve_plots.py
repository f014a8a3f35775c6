"""The learning curves of a comparison."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ett_gym._objectives import COST, ENVELOPE, objective_of
from ett_gym._support import figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS = {
    ENVELOPE: {
        "priced_cost": "priced cost",
        "transmission_fraction": "fraction sent",
        "cost_ratio": "cost over its limit",
    },
    COST: {"priced_cost": "total cost", "transmission_fraction": "fraction sent"},
}
Point = Mapping[str, Any]


def _draw(panel: "Axes", key: str, runs: Sequence[tuple[str, list[Point]]], level: float) -> None:
    """Each run has its colour. ``level`` is that of the dashed line, or NaN if there is none."""
    curves = [
        (colour, np.array([(p["steps"], p[key]) for p in points if p.get(key) is not None]).T)
        for colour, points in runs
    ]
    curves = [(colour, curve) for colour, curve in curves if curve.size]
    if not curves:
        panel.text(0.5, 0.5, "not in the stored runs", ha="center", transform=panel.transAxes)
        return
    # The first checkpoints can be wild, so the axis follows the dashed line and the last ones.
    last = float(np.median([curve[1, -1] for _, curve in curves]))
    scale = float(np.nan_to_num(abs(level))) or abs(last) or 1.0
    top = max(2 * scale, min(1.5 * last, 10 * scale))
    lowest = np.nanmin([level, *(curve[1].min() for _, curve in curves)])
    bottom = lowest - 0.1 * scale if key == "priced_cost" else 0.0
    for colour, (steps, values) in curves:
        figures.plot_within(panel, steps, values, (bottom, top), colour)
    panel.axhline(level, color="k", linestyle="--", linewidth=1)


def plot_curves(curves: Sequence[Point], references: Sequence[Point]) -> "Figure":
    """A row of panels for each task."""
    if not curves:
        raise ValueError("no learner yielded checkpoints, so there are no curves")
    tasks: dict[str, dict[tuple[str, int], list[Point]]] = {}
    for point in curves:
        run = point["policy"], point["seed"]
        tasks.setdefault(point["task"], {}).setdefault(run, []).append(point)
    labels = list(dict.fromkeys(point["policy"] for point in curves))
    figure, axes = figures.new_figure(len(tasks), 3, size=(14, 0.4 + 2.9 * len(tasks)))
    for panels, (task, by_run) in zip(axes.reshape(-1, 3), tasks.items(), strict=True):
        runs = [(f"C{labels.index(label)}", points) for (label, _), points in by_run.items()]
        reference = next((row for row in references if row["task"] == task), {})
        headings = _PANELS[objective_of(reference)]
        for panel in panels[len(headings) :]:
            panel.set_visible(False)
        for panel, (key, heading) in zip(panels, headings.items(), strict=False):
            known = [r[key] for r in references if r["task"] == task and r.get(key) is not None]
            level = 1.0 if key == "cost_ratio" else float(np.mean(known or np.nan))
            _draw(panel, key, runs, level)
            figures.label_steps(panel)
            panel.set_ylabel(heading)
            panel.set_title(task, parse_math=False)
    lines = [axes[0].plot([], [], color=f"C{colour}")[0] for colour in range(len(labels))]
    lines += [axes[0].plot([], [], style)[0] for style in ("k--", "k^")]
    figures.add_legend(figure, lines, [*labels, "value rule, or the limit", "beyond the axes"])
    return figure
