"""Policies built for Scalar's success probability of 0.6, run on links that differ."""

from matplotlib.figure import Figure

from ett_gym import evaluate, presets
from ett_gym.evaluation import make_policy
from experiments._common import new_figure

CHANCES = (0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6, 0.7, 0.8, 0.9, 1.0)


def draw() -> Figure:
    figure, (peaks, sends) = new_figure(1, 2, size=(12, 4))
    believed = presets.scalar()
    for name in ("paper", "ledger", "value", "threshold", "ppo"):
        policy = make_policy(name, believed)
        results = [evaluate(policy, believed.replace(success_prob=p), 5000) for p in CHANCES]
        met = [p for p, result in zip(CHANCES, results, strict=True) if result.verdict == "met"]
        print(f"{name}: met at p = {met}")
        peaks.plot(CHANCES, [result.peak_ratio for result in results], "o-", label=name)
        sends.plot(CHANCES, [result.transmission_fraction for result in results], "o-")
    peaks.axhline(1, color="k", linestyle="--")
    for panel, label in ((peaks, "peak ratio"), (sends, "fraction sent")):
        panel.axvline(0.6, color="0.5", linestyle=":")
        panel.set(xlabel="true success probability (built for 0.6)", ylabel=label)
    peaks.legend()
    return figure
