"""Figures that need no screen, and leave pyplot's state alone."""

import decimal
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple["Figure", Any]:
    """A figure and a flat array of its axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=options.pop("size", (5.5 * columns, 4 * rows)), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def rounded_down(value: float, decimals: int) -> str:
    """For a lower bound, which rounding must not raise."""
    unit = decimal.Decimal(10) ** -decimals
    return str(decimal.Decimal(value).quantize(unit, decimal.ROUND_FLOOR))


def add_legend(figure: "Figure", lines: Sequence[Any], labels: Sequence[str]) -> None:
    """Show users' labels as typed: matplotlib reads $ as maths, and hides a leading underscore."""
    legend = figure.legend(lines, ["."] * len(lines), loc="outside right upper", frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def plot_within(
    panel: "Axes", xs: np.ndarray, ys: np.ndarray, limits: tuple[float, float], colour: str
) -> None:
    """A curve, with a triangle on the edge for each point that lies beyond these limits."""
    panel.plot(xs, ys, ".-", color=colour, linewidth=1)
    for is_beyond, edge, marker in (
        (ys < limits[0], limits[0], "v"),
        (ys > limits[1], limits[1], "^"),
    ):
        if is_beyond.any():
            at = xs[is_beyond], np.full(is_beyond.sum(), edge)
            panel.plot(*at, marker, color=colour, markersize=5, clip_on=False)
    panel.set_ylim(*limits)


def label_steps(panel: "Axes") -> None:
    """A horizontal axis of training steps, whose labels stay apart however long the run."""
    from matplotlib.ticker import EngFormatter, MaxNLocator

    panel.xaxis.set(major_locator=MaxNLocator(5), major_formatter=EngFormatter(sep=""))
    panel.set_xlabel("environment steps")
