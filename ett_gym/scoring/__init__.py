"""One policy on one problem: Monte Carlo, bands, verdicts and tuning.

This package is for ett-gym's own use. ``ett_gym.evaluation`` has its public names.
"""

from ett_gym.scoring._evaluate import (
    SELECTING,
    STEERING,
    Effort,
    Progress,
    checked_effort,
    evaluate,
    simulate,
)
from ett_gym.scoring._prices import fit_prices, tune_value
from ett_gym.scoring._result import Evaluation
from ett_gym.scoring._search import INFEASIBLE, meets_with_headroom, padded_ratios, room_used
from ett_gym.scoring._statistics import Estimate
from ett_gym.scoring._tuning import tune_age, tune_priority, tune_threshold
from ett_gym.scoring._verdict import LEAST_EPISODES, cut_short

__all__ = [
    "INFEASIBLE",
    "LEAST_EPISODES",
    "SELECTING",
    "STEERING",
    "Effort",
    "Estimate",
    "Evaluation",
    "Progress",
    "checked_effort",
    "cut_short",
    "evaluate",
    "fit_prices",
    "meets_with_headroom",
    "padded_ratios",
    "room_used",
    "simulate",
    "tune_age",
    "tune_priority",
    "tune_threshold",
    "tune_value",
]
