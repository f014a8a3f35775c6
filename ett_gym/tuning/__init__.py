"""The search for the cheapest setting that meets the objective, and the fitting of prices.

This package is for ett-gym's own use. ``ett_gym.evaluation`` has its public names.
"""

from ett_gym.tuning._calibrate import (
    CalibrationError,
    GuardWarning,
    calibrate,
    measured_guard_share,
)
from ett_gym.tuning._cost_rules import cheapest_round, cheapest_wait, curve_prices, tuned_value_rule
from ett_gym.tuning._families import Tuning, member_of, tune
from ett_gym.tuning._least_cost import cost_bound, exact_bounds, is_optimum_known, least_cost
from ett_gym.tuning._levels import (
    rough_level,
    tune_age,
    tune_aloha,
    tune_level,
    tune_oldest,
    tune_priority,
    tune_threshold,
)
from ett_gym.tuning._objective import (
    KnownPrices,
    fit_member_prices,
    fit_objective_prices,
    has_prices_to_fit,
    known_prices,
    objective_prices,
    remember_prices,
)
from ett_gym.tuning._prices import (
    FailedSearchError,
    ValueRule,
    calibration_gains,
    fit_prices,
    fit_value_rule,
    tune_fitted_threshold,
    tune_value,
)
from ett_gym.tuning._search import (
    INFEASIBLE,
    meets_with_headroom,
    padded_ratios,
    require_tunable,
    slack_used,
)
from ett_gym.tuning._set_rules import tune_adaptive, tune_common_value, tune_informed

room_used = slack_used  # Its name up to 0.3.0.
