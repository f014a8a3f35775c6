"""Exact second moments: their recursions, their limits and bounds on their errors.

This package is for ett-gym's own use. ``ett_gym.analysis`` has its public names.
"""

from ett_gym._support import lyapunov, mixed
from ett_gym.moments._costs import long_run_cost, schedule_cost, step_costs, step_form
from ett_gym.moments._dynamics import (
    ALWAYS,
    NEVER,
    Cycle,
    Dynamics,
    Schedule,
    received,
    silence_gap,
)
from ett_gym.moments._frames import Frame
from ett_gym.moments._modes import sure_radii
from ett_gym.moments._moments import (
    ILL_CONDITIONED,
    dynamics_of,
    error_share,
    has_finite_moment,
    limit_second_moment,
    moment_radius,
    moments_of,
    periodic,
    schedule_moments,
    second_moments,
    step_budget,
)
from ett_gym.moments._round_robin import longest_round, shortest_round, turns
from ett_gym.moments._run_length import (
    can_run_away,
    dying_steps,
    needed_steps,
    run_length,
    steps_for_a_cost,
    steps_for_all,
)
from ett_gym.moments._schedules import (
    LONGEST_PERIOD,
    ROUNDING,
    is_witness,
    longest_period,
    schedule_meets,
    schedule_outcome,
)
from ett_gym.moments._traces import (
    age_chances,
    always_on_trace,
    silent_spread,
    trace_floor,
    trace_limit,
)
