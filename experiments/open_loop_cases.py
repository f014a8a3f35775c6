"""The four shapes of H. The paper gives no parameters, so these vary B and y on its example."""

import numpy as np
from matplotlib.figure import Figure

from ett_gym import analysis, presets
from experiments._common import new_figure

CASES = {"I": (15.5, 20.0), "II": (15.5, 17.0), "III": (10.0, 10.75), "IV": (10.0, 10.5)}


def draw() -> Figure:
    figure, panels = new_figure(1, 4, size=(14, 3.6))
    for number, (name, (bound, y)) in enumerate(CASES.items(), start=1):
        problem, panel = presets.scalar().replace(bound=bound), panels[number - 1]
        shape = analysis.open_loop_shape(problem, y)
        if shape.case != number:
            raise RuntimeError(f"B = {bound} and y = {y} give case {shape.case}, not {name}")
        s = np.linspace(0, 2.2 * max(shape.minimum[0], shape.crossing[0] / 1.8), 400)
        h = analysis.open_loop_performance(problem, s, y)
        decay = problem.rate ** (2 * s) * y
        moment = h + np.maximum(decay, bound)
        panel.plot(s, h, color="0.75", linewidth=6, label="H")
        panel.plot(s, moment - decay, label="f₁")
        panel.plot(s, moment - bound, label="f₂")
        panel.plot(*shape.minimum, "ko", label="(s*, F*)")
        panel.plot(*shape.crossing, "ks", label="(s**, F**)")
        panel.set_ylim(top=3 * np.abs(h[s <= max(shape.minimum[0], shape.crossing[0])]).max())
        panel.set_ylim(bottom=1.5 * h.min())
        panel.axhline(0, color="k", linewidth=0.8)
        panel.set(title=f"Case {name}: B = {bound:g}, y = {y:g}", xlabel="steps since reception s")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right upper")
    return figure
