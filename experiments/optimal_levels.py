"""The best thresholds for estimating a random walk, beside those of the published example.

The example is from Chakravorty, Subramanian and Mahajan, "Stochastic approximation based methods
for computing the optimal thresholds in remote-state estimation with packet drops", ACC 2017.
"""

import numpy as np
from matplotlib.figure import Figure

from ett_gym import analysis, evaluate, policies, presets
from experiments._common import new_figure

PUBLISHED = {100: 4.65, 300: 6.37, 700: None}
"""The level at each price, as read from that paper's plots."""


def draw() -> Figure:
    figure, (panel,) = new_figure(size=(7, 4))
    for price, published in PUBLISHED.items():
        problem = presets.walk().replace(price=price)
        best, least = policies.Optimal(problem), analysis.least_cost(problem)
        found = evaluate(best, problem)
        print(
            f"price {price}: level {best.level:.3f} (published: {published}), total cost "
            f"{least:.3f}, simulated {found.total_cost.shown(3)}, sends "
            f"{found.transmission_fraction:.4f}"
        )
        levels = best.level * np.linspace(0.6, 1.5, 10)
        costs = [evaluate(policies.Threshold(level), problem, 2000).total_cost for level in levels]
        (line,) = panel.plot(levels, costs, ".-", label=f"price {price}")
        panel.plot(best.level, least, "*", color=line.get_color(), markersize=12)
        if published is not None:
            panel.axvline(published, color=line.get_color(), linestyle=":")
    panel.set(xlabel="threshold on |e|", ylabel="total cost per step")
    panel.set_title("Simulated costs, our optimum (star) and the published level (dotted)")
    panel.legend()
    return figure
