"""What a delay and a noisy sensor cost in packets, on Remote."""

from matplotlib.figure import Figure

from ett_gym import analysis, presets
from ett_gym.evaluation import benchmark
from experiments._common import new_figure

EPISODES = 3000
AXES = {"delay": (0, 2, 4, 6, 8, 10), "measurement_noise": (0.001, 0.01, 0.1, 0.3, 1.0)}


def draw() -> Figure:
    figure, panels = new_figure(1, 2, size=(11, 3.8), sharey=True)
    for panel, (field, values) in zip(panels, AXES.items(), strict=True):
        curves: dict[str, dict[float, float]] = {"ledger": {}, "threshold": {}, "value": {}}
        for value in values:
            problem = presets.remote().replace(**{field: value})
            for entry in benchmark(problem, list(curves), EPISODES).entries:
                if entry.result.verdict == "met":
                    curves[entry.name.partition(":")[0]][value] = entry.result.transmission_fraction
            sent = ", ".join(
                f"{name} {curve[value]:.3f}" for name, curve in curves.items() if value in curve
            )
            print(f"{field} = {value}: {sent or analysis.check(problem).verdict}")
        for name, curve in curves.items():
            panel.plot(list(curve), list(curve.values()), "o-", label=name)
    panels[0].set(
        xlabel="delay in steps (R = 0.01 I)", ylabel="fraction sent, objective met", ylim=(0, None)
    )
    panels[1].set(xlabel="measurement noise R / I (delay 2)", xscale="log")
    panels[0].legend()
    return figure
