"""The paper's symbols, its look-ahead criterion and its conditions.

This package is for ett-gym's own use. ``ett_gym.analysis`` has its public names.
"""

from ett_gym.paper._lookahead import Criterion, lookahead, lookahead_bound, reception_performance
from ett_gym.paper._paper import (
    Condition,
    OpenLoopShape,
    base_bound,
    critical_bound,
    horizon_margin,
    max_horizon,
    max_period,
    open_loop_performance,
    open_loop_shape,
    paper_conditions,
    period_margin,
    standing_assumptions,
    transmission_bound,
)
from ett_gym.paper._symbols import Symbols
