"""The figures of benchmarks and sweeps."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ett_gym._support import figures, verdicts
from ett_gym.scoring import Evaluation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_moments(results: Mapping[str, Evaluation]) -> "Figure":
    """Each result's second moment against the envelope, and their ratio with its 95% band.

    Parameters
    ----------
    results : dict
        From labels to evaluations on one problem.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not results:
        raise ValueError("results must hold at least one evaluation; got none")
    figure, (moments, ratios) = figures.new_figure(1, 2, size=(12.5, 4.2))
    envelope = next(iter(results.values())).envelope
    lines = moments.semilogy(envelope, "k--", zorder=3)
    labels = ["envelope"]
    for name, result in results.items():
        if not np.array_equal(result.envelope, envelope):  # Another loop of a link is its worst.
            moments.semilogy(result.envelope, "k--", zorder=3)
        (line,) = moments.semilogy(result.second_moment, linewidth=1.3)
        k = np.arange(1, len(result.envelope))
        mean, low, high = (
            (curve / result.envelope)[1:]
            for curve in (result.second_moment, result.band_low, result.band_high)
        )
        ratios.plot(k, mean, color=line.get_color(), linewidth=1.3)
        ratios.fill_between(k, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        lines.append(line)
        labels.append(f"{name}: sends {result.transmission_fraction:.4f}, {result.verdict}")
    ratios.axhline(1, color="k", linestyle="--")
    limits = (envelope.min() / 20, envelope.max() * 5)
    moments.set(xlabel="step k", ylabel="E‖x‖²", ylim=limits, title="Second moment")
    ratios.set(xlabel="step k", ylim=(0, 1.5), title="As a share of the envelope, with 95% bands")
    figures.add_legend(figure, lines, labels)
    return figure


def plot_sweep(rows: Sequence[Mapping[str, Any]], parameters: Sequence[str]) -> "Figure":
    """The fraction sent against the first parameter, with a panel for each value of the others."""
    across, others = (parameters[0], parameters[1:]) if parameters else ("policy", [])
    panels = list(dict.fromkeys(tuple(row[name] for name in others) for row in rows))
    shown = panels[:24]
    names = list(dict.fromkeys(row["policy"] for row in rows))
    values = list(dict.fromkeys(row[across] for row in rows))
    numeric = all(isinstance(value, int | float) for value in values)
    position = {value: value if numeric else index for index, value in enumerate(values)}
    columns = min(len(shown), 3)
    height = -(-len(shown) // columns)
    size = (3.6 * columns + 3, 3.4 * height)
    figure, axes = figures.new_figure(height, columns, size=size, sharex=True, sharey=True)
    markers = verdicts.MARKERS
    for panel, key in zip(axes, shown, strict=False):
        here = [row for row in rows if tuple(row[name] for name in others) == key]
        for colour, name in enumerate(names):
            scored = [row for row in here if row["policy"] == name and row.get("verdict")]
            points = [(position[row[across]], row["transmission_fraction"]) for row in scored]
            xs = sorted({x for x, _ in points})
            means = [np.mean([y for x, y in points if x == at]) for at in xs]
            panel.plot(xs, means, color=f"C{colour}", linewidth=1)
            for point, row in zip(points, scored, strict=True):
                panel.plot(*point, markers[row["verdict"]], color=f"C{colour}")
        title = ", ".join(f"{name} = {value}" for name, value in zip(others, key, strict=True))
        panel.set_title(title, parse_math=False, fontsize=10)
        panel.set(xlabel=across, ylabel="fraction sent")
        panel.label_outer()
        if not numeric:
            panel.set_xticks(range(len(values)), [str(v) for v in values], parse_math=False)
    axes[0].set_ylim(bottom=0)
    for panel in axes[len(shown) :]:
        panel.set_visible(False)
    if len(panels) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} panels")
    lines = [axes[0].plot([], [], color=f"C{colour}")[0] for colour in range(len(names))]
    lines += [axes[0].plot([], [], marker, color="k")[0] for marker in markers.values()]
    figures.add_legend(figure, lines, [*names, *markers])
    return figure
