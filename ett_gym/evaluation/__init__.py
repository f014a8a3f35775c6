"""Monte Carlo scores and verdicts, tuned baselines, benchmarks, comparisons, sweeps and plots."""

from ett_gym._files import BusyFolderError
from ett_gym.decisions import link_lower_bound as lower_bound
from ett_gym.evaluation._benchmark import (
    affordable_episodes,
    benchmark,
    score_ledger,
    score_shield,
)
from ett_gym.evaluation._catalog import policy_names
from ett_gym.evaluation._compare import LEADERBOARD_FILE, LEADERBOARD_FORMAT, compare
from ett_gym.evaluation._comparison import Comparison, median_parity
from ett_gym.evaluation._frontier import Frontier, frontier
from ett_gym.evaluation._pictures import plot_episode, plot_policy
from ett_gym.evaluation._plots import plot_members, plot_moments
from ett_gym.evaluation._priced import priced_env
from ett_gym.evaluation._ranking import Benchmark, Entry, scores_table
from ett_gym.evaluation._recipes import calibrate, describe, evaluate, make_policy, resolved_policy
from ett_gym.evaluation._shield import shield
from ett_gym.evaluation._sweep import SweepResult, sweep
from ett_gym.evaluation._user_code import CodeName, imported, imported as imported_learner
from ett_gym.evaluation._wrong_model import (
    checked_model,
    named_truth,
    warn_of_what_a_model_leaves_out,
)
from ett_gym.scoring import CostEvaluation, Estimate, Evaluation, Settled
from ett_gym.tuning import (
    CalibrationError,
    GuardWarning,
    Tuning,
    objective_prices,
    tune,
    tune_age,
    tune_threshold,
    tune_value,
)

__all__ = [
    "Benchmark",
    "BusyFolderError",
    "CalibrationError",
    "Comparison",
    "CostEvaluation",
    "Entry",
    "Estimate",
    "Evaluation",
    "Frontier",
    "GuardWarning",
    "Settled",
    "SweepResult",
    "Tuning",
    "benchmark",
    "calibrate",
    "compare",
    "evaluate",
    "frontier",
    "make_policy",
    "objective_prices",
    "plot_episode",
    "plot_members",
    "plot_moments",
    "plot_policy",
    "priced_env",
    "shield",
    "sweep",
    "tune",
    "tune_age",
    "tune_threshold",
    "tune_value",
]
