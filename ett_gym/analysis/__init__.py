"""Closed forms, exact moments and the feasibility checker.

"The paper" is Tallapragada, Franceschetti and Cortés, *Event-triggered second-moment
stabilization of linear systems under packet drops*. Its formulas take p as the channel's mean
success, and for a vector plant a = ‖A‖₂, ā = ‖Ā‖₂ and M = tr Σ.
"""

from ett_gym.analysis._belief import LinkFilter as LinkFilter
from ett_gym.analysis._check import (
    check,
    describe_plant as describe_plant,
    feasibility as feasibility,
)
from ett_gym.analysis._dual import link_lower_bound as link_lower_bound, transmission_lower_bound
from ett_gym.analysis._dynamics import ALWAYS as ALWAYS, NEVER as NEVER, Schedule as Schedule
from ett_gym.analysis._grid import Grid as Grid, knows_last_drop as knows_last_drop
from ett_gym.analysis._lookahead import (
    Criterion as Criterion,
    lookahead,
    lookahead_bound,
    reception_performance,
)
from ett_gym.analysis._moments import (
    ILL_CONDITIONED as ILL_CONDITIONED,
    dynamics_of as dynamics_of,
    error_share as error_share,
    has_finite_moment as has_finite_moment,
    limit_second_moment,
    moment_radius as moment_radius,
    moments_of as moments_of,
    schedule_moments as schedule_moments,
    second_moments,
)
from ett_gym.analysis._paper import (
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
from ett_gym.analysis._proofs import infeasibility_proofs as infeasibility_proofs
from ett_gym.analysis._remedy import Remedy
from ett_gym.analysis._report import LinkReport, Report
from ett_gym.analysis._room import least_room as least_room, tail_bound as tail_bound
from ett_gym.analysis._round_robin import (
    longest_round as longest_round,
    shortest_round as shortest_round,
    turns as turns,
)
from ett_gym.analysis._run_length import needed_steps as needed_steps, run_length
from ett_gym.analysis._schedules import (
    LONGEST_PERIOD as LONGEST_PERIOD,
    ROUNDING as ROUNDING,
    longest_period,
    schedule_meets,
    schedule_outcome as schedule_outcome,
)
from ett_gym.analysis._silence import (
    Silence as Silence,
)
from ett_gym.analysis._suggest import always_limit as always_limit, suggest
from ett_gym.analysis._traces import age_chances as age_chances, silent_spread as silent_spread

__all__ = [
    "Condition",
    "LinkReport",
    "OpenLoopShape",
    "Remedy",
    "Report",
    "base_bound",
    "check",
    "critical_bound",
    "horizon_margin",
    "limit_second_moment",
    "longest_period",
    "lookahead",
    "lookahead_bound",
    "max_horizon",
    "max_period",
    "open_loop_performance",
    "open_loop_shape",
    "paper_conditions",
    "period_margin",
    "reception_performance",
    "run_length",
    "schedule_meets",
    "second_moments",
    "standing_assumptions",
    "suggest",
    "transmission_bound",
    "transmission_lower_bound",
]
