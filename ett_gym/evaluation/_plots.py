"""The figures of benchmarks, sweeps and comparisons."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ett_gym._objectives import ENVELOPE, Objective, objective_of
from ett_gym._support import Estimate, figures
from ett_gym.problem import refuse_cost_problem
from ett_gym.scoring import Evaluation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_moments(results: Mapping[str, Evaluation]) -> "Figure":
    """Each result's second moment against the envelope, and their ratio with its 95% confidence
    band.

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
    if not all(isinstance(result, Evaluation) for result in results.values()):
        refuse_cost_problem("the plot of the second moments")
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
    ratios.set(xlabel="step k", ylim=(0, 1.5), title="Over the envelope, with 95% confidence bands")
    figures.add_legend(figure, lines, labels)
    return figure


def plot_members(results: Mapping[str, Evaluation]) -> "Figure":
    """What each policy sends on each problem of a set, and how high it peaks there.

    Parameters
    ----------
    results : dict
        From labels to evaluations on one set. Its held-out problems have a grey background.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not results or not all(getattr(result, "members", ()) for result in results.values()):
        raise ValueError("results must hold one or more evaluations on a set of problems")
    figure, (sent, peaks) = figures.new_figure(2, 1, size=(10, 6), sharex=True)
    members = len(next(iter(results.values())).members)
    held_out = max(len(result.held_out) for result in results.values())
    for number, result in enumerate(results.values()):
        parts = [*result.members, *result.held_out]
        shift = (number + 0.5) / len(results) - 0.5
        for verdict, marker in ENVELOPE.markers.items():
            marked = {
                i + 0.6 * shift: part for i, part in enumerate(parts) if part.verdict == verdict
            }
            style = {"color": f"C{number}", "markersize": 5, "clip_on": False}
            sent.plot(
                [*marked], [p.transmission_fraction for p in marked.values()], marker, **style
            )
            peaks.plot([*marked], [min(p.peak_ratio, 2) for p in marked.values()], marker, **style)
    for panel in (sent, peaks) if held_out else ():
        panel.axvspan(members - 0.5, members + held_out - 0.5, color="0.92", zorder=0)
    peaks.axhline(1, color="k", linestyle="--", linewidth=1)
    ticks = range(0, members + held_out, 1 + (members + held_out) // 30)
    peaks.set_xticks(ticks, [str(i if i < members else i - members) for i in ticks])
    peaks.set(xlim=(-0.5, members + held_out - 0.5), ylabel="peak ratio (2 or more at the top)")
    peaks.set_xlabel("member, then held-out problem" if held_out else "member")
    sent.set(ylabel="fraction sent", ylim=(0, None))
    _add_policies_and_verdicts(figure, sent, list(results))
    return figure


FRONTIER_KEYS = {
    False: ("transmission_fraction", "control_cost", "peak_ratio"),
    True: ("settled_fraction", "settled_control_cost", "settled_ratio"),
}
FRONTIER_HEADINGS = {
    False: ("fraction sent", "control cost", "peak ratio"),
    True: ("settled fraction", "settled cost", "settled E‖x‖²/B"),
}
"""Both by whether the settled scores are shown."""


def _draw_a_curve(
    panel: "Axes", points: list[Mapping[str, Any]], keys: tuple[str, str], top: float, colour: str
) -> None:
    """``keys`` name the two coordinates. A point above the ``top`` is an arrow on that edge."""
    sent, key = keys
    points = sorted(points, key=lambda row: row[sent])
    shown = [row for row in points if not row["diverged"] and row[key] <= top]
    xs = [row[sent] for row in shown]
    ys = [row[key] for row in shown]
    below = [max(y - y.low, 0) for y in ys]
    above = [np.clip(y.high - y, 0, top) for y in ys]
    across = [x.half_width for x in xs]
    panel.errorbar(xs, ys, [below, above], across, color=colour, linewidth=1.2, elinewidth=0.7)
    for row in points:
        if row["diverged"] or row[key] > top:
            height, marker, size = top, "$\\uparrow$", 9
        else:
            height, marker = row[key], ENVELOPE.markers[row["verdict"]]
            size = 9 if len(points) == 1 else 5
        panel.plot(row[sent], height, marker=marker, color=colour, markersize=size, clip_on=False)


def _scale_the_traffic(panel: "Axes", fractions: list[float]) -> None:
    """By ratio, with room for a point that never sends."""
    least = min([fraction for fraction in fractions if fraction] or [1]) / 1.2
    panel.set_xscale("symlog", linthresh=least, linscale=0.1)
    ticks = [tick * 10.0**power for power in range(-6, 1) for tick in (1, 2, 5)]
    ticks = [tick for tick in ticks if least <= tick <= 1]
    panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.set_xlim(least if all(fractions) else 0, 1.1)


def plot_frontier(rows: Sequence[Mapping[str, Any]], is_settled: bool) -> "Figure":
    """The axes follow the points near the objective. Any other stands on the top edge."""
    sent, cost, size_key = FRONTIER_KEYS[is_settled]
    headings = FRONTIER_HEADINGS[is_settled]
    figure, panels = figures.new_figure(1, 2, size=(12.5, 4.4), sharex=True)
    labels = list(dict.fromkeys(row["policy"] for row in rows))
    rows = [row for row in rows if row[sent] is not None]
    tame = [row for row in rows if not row["diverged"]]
    near = [row for row in tame if row[size_key] < 3] or tame or rows
    for panel, key in zip(panels, (cost, size_key), strict=True):
        values = [min(float(row[key]), 1e200) for row in near]
        if key == size_key:
            values.append(1.0)  # The envelope's line must show.
        margin = 0.08 * (np.ptp(values) or max(values) or 1.0)
        top = max(values) + margin
        panel.set(ylim=(min(values) - margin, top), xlabel=headings[0])
        for number, label in enumerate(labels):
            points = [row for row in rows if row["policy"] == label]
            _draw_a_curve(panel, points, (sent, key), top, f"C{number}")
    _scale_the_traffic(panels[0], [row[sent] for row in rows])
    panels[0].set(ylabel=f"{headings[1]} per step")
    panels[1].axhline(1, color="k", linestyle="--", linewidth=1)
    panels[1].set(ylabel=headings[2])
    figure.suptitle("An arrow marks a point that diverged or lies above the axes", fontsize=10)
    _add_policies_and_verdicts(figure, panels[0], labels)
    return figure


def _add_policies_and_verdicts(
    figure: "Figure",
    panel: "Axes",
    names: Sequence[str],
    objectives: Iterable[Objective] = (ENVELOPE,),
) -> None:
    """A legend with a colour for each policy and a marker for each verdict."""
    markers = {verdict: mark for each in objectives for verdict, mark in each.markers.items()}
    lines = [panel.plot([], [], color=f"C{colour}")[0] for colour in range(len(names))]
    lines += [panel.plot([], [], marker, color="k")[0] for marker in markers.values()]
    figures.add_legend(figure, lines, [*names, *markers])


def _draw_a_policy(
    panel: "Axes", rows: list[Mapping[str, Any]], places: list[float], colour: str
) -> None:
    """A marker for each seed, and a line through their means."""
    scores = [row[objective_of(row).ranked_by] for row in rows]
    xs = sorted(set(places))
    means = [np.array(scores, float)[np.equal(places, x)].mean() for x in xs]
    panel.plot(xs, means, color=colour, linewidth=1)
    for row, x, score in zip(rows, places, scores, strict=True):
        marker = objective_of(row).markers[row["verdict"]]
        if score is None:
            top_edge = panel.get_xaxis_transform()
            panel.plot(x, 1.0, marker, color=colour, transform=top_edge, clip_on=False)
        else:
            panel.plot(x, score, marker, color=colour)


def plot_sweep(rows: Sequence[Mapping[str, Any]], parameters: Sequence[str]) -> "Figure":
    """The score that ranks against the first parameter, with a panel for each value of the rest.

    A cost that is infinite or unknown is marked on the panel's top edge.
    """
    objectives = dict.fromkeys(map(objective_of, rows))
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
    sharing = {"sharex": True, "sharey": len(objectives) == 1}
    figure, axes = figures.new_figure(height, columns, size=size, **sharing)
    for panel, key in zip(axes, shown, strict=False):
        here = [row for row in rows if tuple(row[name] for name in others) == key]
        for colour, name in enumerate(names):
            scored = [row for row in here if row["policy"] == name and row.get("verdict")]
            _draw_a_policy(panel, scored, [position[row[across]] for row in scored], f"C{colour}")
        title = ", ".join(f"{name} = {value}" for name, value in zip(others, key, strict=True))
        panel.set_title(title, parse_math=False, fontsize=10)
        headings = dict.fromkeys(objective_of(row).heading for row in here)
        panel.set(xlabel=across, ylabel=", or ".join(headings))
        if len(objectives) == 1:
            panel.label_outer()
        if not numeric:
            panel.set_xticks(range(len(values)), [str(v) for v in values], parse_math=False)
    axes[0].set_ylim(bottom=0)
    for panel in axes[len(shown) :]:
        panel.set_visible(False)
    if len(panels) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} panels")
    _add_policies_and_verdicts(figure, axes[0], names, objectives)
    return figure


def plot_scores(scores: Mapping[str, Estimate], rows: Sequence[Mapping[str, Any]]) -> "Figure":
    figure, (panel,) = figures.new_figure(size=(7.5, 1.4 + 0.45 * len(scores)))
    for place, (label, score) in enumerate(scores.items()):
        runs = [row["score"] for row in rows if row["policy"] == label and row["score"] is not None]
        panel.plot(runs, np.full(len(runs), place + 0.25), "|", color="0.5", markersize=6)
        panel.plot(
            [score.low, score.high],
            [place] * 2,
            color="C0",
            linewidth=7,
            solid_capstyle="butt",
            alpha=0.4,
        )
        panel.plot(float(score), place, "o", color="C0")
    panel.axvline(1, color="k", linestyle="--", linewidth=1)
    panel.set_yticks(range(len(scores)), list(scores), parse_math=False)
    panel.set(xlabel="score (1 is the value rule)", ylim=(len(scores) - 0.4, -0.6))
    panel.set_title("Interquartile mean with its 95% interval, above each run", fontsize=11)
    return figure
