"""Monte Carlo scores and verdicts, tuned opponents, benchmarks, sweeps and plots."""

from ett_gym.decisions import link_lower_bound as lower_bound
from ett_gym.evaluation._benchmark import (
    affordable_episodes,
    benchmark,
    checked_model,
    score_ledger,
)
from ett_gym.evaluation._catalog import TITLES, policy_names
from ett_gym.evaluation._plots import plot_moments
from ett_gym.evaluation._ranking import Benchmark, Entry, scores_table
from ett_gym.evaluation._recipes import describe, make_policy
from ett_gym.evaluation._sweep import SweepResult, sweep
from ett_gym.scoring import Estimate, Evaluation, evaluate
from ett_gym.tuning import (
    CalibrationError,
    calibrate,
    objective_prices,
    tune_age,
    tune_threshold,
    tune_value,
)

__all__ = [
    "Benchmark",
    "CalibrationError",
    "Entry",
    "Estimate",
    "Evaluation",
    "SweepResult",
    "benchmark",
    "calibrate",
    "evaluate",
    "make_policy",
    "objective_prices",
    "plot_moments",
    "sweep",
    "tune_age",
    "tune_threshold",
    "tune_value",
]
