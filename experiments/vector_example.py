"""The paper's two-state example: second moments and running fractions."""

from matplotlib.figure import Figure

from ett_gym import policies, presets
from experiments._common import draw_fractions, draw_moments, new_figure, score


def draw() -> Figure:
    problem = presets.planar()
    results = score({f"D = {d}": (policies.EventTriggered(problem, d), problem) for d in (1, 2)})
    figure, (moments, fractions) = new_figure(1, 2)
    draw_moments(moments, results)
    draw_fractions(fractions, results)
    return figure
