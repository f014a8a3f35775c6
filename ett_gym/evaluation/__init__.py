"""Monte Carlo scores and verdicts, tuned opponents, benchmarks, sweeps and plots."""

from ett_gym.evaluation._benchmark import Benchmark, Entry, benchmark
from ett_gym.evaluation._catalog import make_policy
from ett_gym.evaluation._evaluate import Evaluation, evaluate
from ett_gym.evaluation._plots import plot_moments
from ett_gym.evaluation._statistics import Estimate
from ett_gym.evaluation._sweep import SweepResult, sweep
from ett_gym.evaluation._tuning import tune_age, tune_threshold

__all__ = [
    "Benchmark",
    "Entry",
    "Estimate",
    "Evaluation",
    "SweepResult",
    "benchmark",
    "evaluate",
    "make_policy",
    "plot_moments",
    "sweep",
    "tune_age",
    "tune_threshold",
]
