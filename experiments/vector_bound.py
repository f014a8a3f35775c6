"""What the paper's vector bound Ḡ costs against the exact look-ahead G."""

import numpy as np
from matplotlib.figure import Figure

from ett_gym import analysis, evaluate, policies, presets
from experiments._common import new_figure

RULES = {"the paper's bound": policies.EventTriggered, "exact": policies.ExactLookahead}


def draw() -> Figure:
    figure, (regions, *panels) = new_figure(1, 3, size=(14, 4.2))
    planar = presets.planar()
    axis = np.linspace(-2.5, 2.5, 301)
    error = np.stack(np.meshgrid(axis, axis), axis=-1)
    for colour, criterion in (("C1", analysis.lookahead), ("C0", analysis.lookahead_bound)):
        values = criterion(planar, error + np.array([0.4, 0.0]), error, 0.0)
        regions.contourf(axis, axis, values, [values.min(), 0], colors=colour, alpha=0.6)
    regions.text(-0.1, -0.1, "Ḡ < 0", ha="center", color="w")
    regions.text(-0.3, -1.2, "G < 0", ha="center")
    regions.set(
        xlabel="e₁", ylabel="e₂", aspect=1, title="Planar: where each stays silent, x̂ = (0.4, 0)"
    )

    for panel, name in zip(panels, ("planar", "reactor"), strict=True):
        for label, rule in RULES.items():
            result = evaluate(rule(name), name)
            summary = f"{label}: sends {result.transmission_fraction:.3f}, {result.verdict}"
            print(f"{name}, {summary}")
            panel.plot(range(1, 402), (result.second_moment / result.envelope)[1:], label=summary)
        panel.axhline(1, color="k", linestyle="--")
        panel.set(
            xlabel="step k", ylabel="E‖x‖² / envelope", ylim=(0, 1.35), title=name.capitalize()
        )
        panel.legend(loc="upper right")
    return figure
