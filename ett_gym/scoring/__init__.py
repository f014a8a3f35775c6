"""One policy on one problem: Monte Carlo, bands, verdicts and tuning.

This package is for ett-gym's own use. ``ett_gym.evaluation`` has its public names.
"""

from ett_gym.scoring._evaluate import (
    LEAST_EPISODES,
    SELECTING,
    STEERING,
    Evaluation,
    Progress,
    checked_effort,
    evaluate,
    simulate,
)
from ett_gym.scoring._statistics import Estimate
from ett_gym.scoring._tuning import meets_with_headroom, padded_ratios, tune_age, tune_threshold

__all__ = [
    "LEAST_EPISODES",
    "SELECTING",
    "STEERING",
    "Estimate",
    "Evaluation",
    "Progress",
    "checked_effort",
    "evaluate",
    "meets_with_headroom",
    "padded_ratios",
    "simulate",
    "tune_age",
    "tune_threshold",
]
