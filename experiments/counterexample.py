"""The paper's conditions hold and its rule misses the objective: one problem, and a map of more."""

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from ett_gym import Bernoulli, Problem, analysis, evaluate, policies
from ett_gym.evaluation import tune_value
from experiments._common import new_figure

PROBLEM = Problem(1.1, 1.0, 0.65 - 1.1, 1.0, 1.0, rate=0.98, bound=2.5, channel=Bernoulli(0.8))


def mean_performance_at_receptions() -> float:
    """The paper's main proof claims that this is negative."""
    envs, rule = (
        gym.make_vec("ETT/Scalar-v0", 5000, problem=PROBLEM),
        policies.EventTriggered(PROBLEM),
    )
    observation, info = envs.reset(seed=0)
    values = []
    for _ in range(400):
        performance = info["performance"]
        observation, *_, info = envs.step(rule.predict(observation)[0])
        values.append(performance[info["received"]])
    return float(np.concatenate(values).mean())


def draw() -> Figure:
    figure, (curve, chart) = new_figure(1, 2, size=(12, 4.4))
    report, result = analysis.check(PROBLEM), evaluate(policies.EventTriggered(PROBLEM), PROBLEM)
    print(
        f"conditions hold: {report.paper_conditions_hold}; {report.verdict}; rule {result.verdict}"
    )
    print(f"the rule settles at {result.second_moment[100:].mean():.2f}")
    print(f"mean h at receptions: {mean_performance_at_receptions():+.2f}")
    k = np.arange(61)
    curve.plot(
        k,
        result.second_moment[k],
        label=f"the paper's rule: sends {result.transmission_fraction:.3f}, {result.verdict}",
    )
    curve.fill_between(k, result.band_low[k], result.band_high[k], alpha=0.25)
    for label, policy in (
        ("value rule", tune_value(PROBLEM)),
        ("ledger", policies.Ledger(PROBLEM)),
    ):
        scored = evaluate(policy, PROBLEM)
        summary = f"{label}: sends {scored.transmission_fraction:.3f}, {scored.verdict}"
        curve.plot(k, scored.second_moment[k], label=summary)
        print(summary)
    curve.plot(k, analysis.second_moments(PROBLEM, 60), label="always transmit (exact)")
    curve.plot(k, result.envelope[k], "k--", label="envelope")
    curve.set(xlabel="step k", ylabel="E x²", title="a = 1.1, ā = 0.65, p = 0.8, c = 0.98, B = 2.5")
    curve.legend(loc="lower right")

    poles, bounds = np.linspace(0.05, 0.9, 18), np.geomspace(1, 16, 17)
    ledgers = []
    peaks, misses = np.full((len(bounds), len(poles)), np.nan), []
    for row, column in np.ndindex(peaks.shape):
        problem = PROBLEM.replace(gain=poles[column] - 1.1, bound=bounds[row])
        if analysis.schedule_meets(problem):
            ledgers.append(evaluate(policies.Ledger(problem), problem, 2000, steps=80).verdict)
        if all(condition.holds for condition in analysis.paper_conditions(problem)):
            scored = evaluate(policies.EventTriggered(problem), problem, 8000, steps=80)
            peaks[row, column] = scored.peak_ratio
            if scored.verdict == "violated":
                misses.append((poles[column], bounds[row]))
    print(
        f"violated in {len(misses)} of {np.isfinite(peaks).sum()} cells where the conditions hold"
    )
    print(f"the ledger is met in {ledgers.count('met')} of {len(ledgers)} cells where always is")
    chart.grid(False)
    mesh = chart.pcolormesh(poles, np.log2(bounds), peaks, cmap="RdBu_r", vmin=0.5, vmax=1.5)
    chart.plot([pole for pole, _ in misses], np.log2([b for _, b in misses]), "kx", markersize=5)
    chart.set_yticks(range(5), [str(2**power) for power in range(5)])
    chart.set(xlabel="closed-loop pole ā", ylabel="bound B", facecolor="0.6")
    chart.set_title("×: conditions hold, rule violates. Grey: conditions fail")
    figure.colorbar(mesh, label="peak ratio of the paper's rule")
    return figure
