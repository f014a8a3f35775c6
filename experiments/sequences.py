"""Fifty steps of transmissions and receptions. The paper's caption says T = 1, but means T = 4."""

import gymnasium as gym
from matplotlib.figure import Figure

from ett_gym import policies, presets
from experiments._common import new_figure

FIRST, LAST = 300, 350


def draw() -> Figure:
    lossy = presets.scalar()
    perfect = lossy.replace(success_prob=1)
    runs = {
        "event-triggered, D = 1, p = 0.6": (policies.EventTriggered(lossy), lossy),
        "event-triggered, D = 1, p = 1": (policies.EventTriggered(perfect), perfect),
        "period 4, p = 0.6": (policies.Periodic(4), lossy),
    }
    figure, panels = new_figure(3, size=(9, 4), sharex=True)
    for panel, (name, (policy, problem)) in zip(panels, runs.items(), strict=True):
        env = gym.make("ETT/Scalar-v0", problem=problem)
        (observation, _), state = env.reset(seed=0), None
        for k in range(1, LAST):
            action, state = policy.predict(observation, state)
            observation, *_, info = env.step(action)
            if k >= FIRST and info["transmitted"]:
                panel.plot(k, 0, "ks", markerfacecolor="k" if info["received"] else "w")
        panel.set(title=name, yticks=[], xlim=(FIRST - 1, LAST))
    panel.set_xlabel("step k (filled: received, empty: lost)")
    return figure
