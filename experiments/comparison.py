"""The README's picture: four triggers on Scalar."""

from matplotlib.figure import Figure

from ett_gym.evaluation import benchmark, plot_moments

NAMES = {"PPO": "ppo", "value rule": "value", "ledger": "ledger", "paper's rule": "paper"}


def draw() -> Figure:
    return plot_moments({entry.name: entry.result for entry in benchmark("scalar", NAMES).entries})
