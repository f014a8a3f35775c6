"""The README's picture: four triggers on Scalar."""

from matplotlib.figure import Figure

from ett_gym.evaluation import benchmark, plot_moments

NAMES = {
    "PPO": "ppo",
    "tuned threshold": "threshold",
    "paper's rule": "paper",
    "period 4": "periodic:4",
}


def draw() -> Figure:
    return plot_moments({entry.name: entry.result for entry in benchmark("scalar", NAMES).entries})
