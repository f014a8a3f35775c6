"""What several experiments draw alike."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from ett_gym import Problem, evaluate
from ett_gym._support import figures
from ett_gym.evaluation import Evaluation
from ett_gym.policies import Policy

__all__ = ["draw_fractions", "draw_moments", "new_figure", "score"]

PAPER_EPISODES = 1000

new_figure = figures.new_figure


def score(runs: Mapping[str, tuple[Policy, Problem]]) -> dict[str, Evaluation]:
    """Curves from the paper's 1,000 episodes. The printed verdicts come from 20,000."""
    for name, run in runs.items():
        full = evaluate(*run)
        late = full.send_rate[-101:-1].mean()
        print(
            f"{name}: sends {full.transmission_fraction:.4f} ({late:.4f} in the last 100 steps), "
            f"peak ratio {full.peak_ratio:.3f}, {full.verdict}"
        )
    return {name: evaluate(*run, episodes=PAPER_EPISODES) for name, run in runs.items()}


def draw_moments(panel: Axes, results: Mapping[str, Evaluation]) -> None:
    for name, result in results.items():
        panel.semilogy(result.second_moment, label=name)
    panel.semilogy(result.envelope, "k--", label="envelope")
    panel.set(xlabel="step k", ylabel="mean of ‖x‖²", title="Second moment")
    panel.legend()


def draw_fractions(panel: Axes, results: Mapping[str, Evaluation]) -> None:
    for name, result in results.items():
        k = np.arange(1, result.steps + 1)
        panel.plot(k, result.send_rate[k].cumsum() / k, label=name)
    panel.set(xlabel="step k", ylabel="fraction sent up to k", title="Running fraction sent")
    panel.legend()
