"""Sends against the settled second moment, for every family of policies on each single loop."""

import numpy as np
from matplotlib.figure import Figure

from ett_gym import Problem, evaluate, policies, presets
from ett_gym.evaluation import tune_value
from ett_gym.policies import Policy
from experiments._common import new_figure

EPISODES = 4000


def families(name: str, problem: Problem) -> dict[str, list[Policy]]:
    scalar = problem.dimension == 1
    rule = tune_value(problem, EPISODES)
    return {
        "value rule (by price)": [
            policies.ValueOfInformation(problem, factor * rule.prices, send_prob=rule.send_prob)
            for factor in (0.4, 0.7, 1, 2, 5, 20)
        ],
        "ledger": [policies.Ledger(problem)],
        "paper's rule (by horizon)": [policies.EventTriggered(problem, d) for d in (1, 2, 3, 5)],
        "exact look-ahead (by horizon)": [
            policies.ExactLookahead(problem, d) for d in (1, 2, 3, 5) if not scalar
        ],
        "threshold": [policies.Threshold(level) for level in np.geomspace(0.25, 1.5, 12)],
        "age of information": [policies.AgeOfInformation(age) for age in (1, 2, 3, 4, 6, 8, 11)],
        "periodic": [policies.Periodic(period) for period in (1, 2, 3, 4, 6, 8)],
        "random": [policies.Random(chance) for chance in (0.9, 0.7, 0.5, 0.35, 0.25)],
        "dynamic programming (by weight)": [
            policies.Optimal(problem, violation_cost=w) for w in (0.05, 0.25, 1, 4) if scalar
        ],
        "PPO": [policies.pretrained(name, "ppo")],
        "DQN": [policies.pretrained(name, "dqn")],
    }


def draw() -> Figure:
    figure, panels = new_figure(2, 3, size=(18, 8))
    for panel, name in zip(panels, presets.ENV_IDS, strict=True):
        problem = presets.resolve(name)
        for index, (label, members) in enumerate(families(name, problem).items()):
            # The learners ride so close to the envelope that only all the episodes confirm them.
            episodes = 20_000 if label in ("PPO", "DQN") else EPISODES
            results = [evaluate(policy, problem, episodes) for policy in members]
            sends = [result.transmission_fraction for result in results]
            moments = [result.second_moment[-96:].mean() / problem.bound for result in results]
            colour = "k" if label == "DQN" else f"C{index}"
            marker = {"DQN": "*", "PPO": "D", "ledger": "s"}.get(label, "o")
            panel.plot(sends, moments, color=colour, marker=marker, label=label)
            for result, point in zip(results, zip(sends, moments, strict=True), strict=True):
                if result.verdict != "met":
                    panel.plot(*point, marker, color=colour, markerfacecolor="w")
        panel.axhline(1, color="k", linestyle="--")
        panel.set(xscale="log", xlim=(0.03, 1.1), ylim=(0, 1.6), title=name.capitalize())
        panel.set_xticks(ticks := [0.05, 0.1, 0.2, 0.5, 1], [str(tick) for tick in ticks])
        panel.set(xlabel="fraction sent", ylabel="settled E‖x‖² / B")
    title = "filled: objective met\nempty: not shown to be met"
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center", title=title)
    return figure
