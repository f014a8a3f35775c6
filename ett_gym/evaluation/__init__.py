"""Monte Carlo scores and verdicts, tuned opponents, benchmarks, sweeps and plots."""

from ett_gym.analysis import link_lower_bound as lower_bound  # noqa: F401
from ett_gym.evaluation._benchmark import (
    Benchmark,
    Entry,
    affordable_episodes as affordable_episodes,
    benchmark,
    checked_model as checked_model,
    score_ledger as score_ledger,
)
from ett_gym.evaluation._catalog import (
    TITLES as TITLES,
    policy_names as policy_names,
)
from ett_gym.evaluation._plots import plot_moments
from ett_gym.evaluation._recipes import describe as describe, make_policy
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
