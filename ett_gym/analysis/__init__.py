"""Whether a problem can be solved at all, the least cost, exact moments and the paper's formulas.

"The paper" is Tallapragada, Franceschetti and Cortés, *Event-triggered second-moment
stabilization of linear systems under packet drops*. Its formulas use these symbols:

* a and ā are the plant's growth per step without control and with it, and M is the noise's
  variance. For a plant with several states they are ‖A‖₂, ‖A + QL‖₂ and tr Σ. M̄ is M/(a² − 1).
* p is the mean probability that a packet arrives, c the envelope's decay rate and B its bound.
* z is ‖x‖² at the last reception, multiplied by c² for each step since.
* h = ‖x‖² − max(z, B) is the *performance function*, whose mean the rule aims to keep below 0.
* D is the rule's *horizon*: it asks whether it can afford D more silent steps.
* g_D(b) is b^D/(1 − b(1−p)).
"""

from ett_gym import (
    checker as _checker,
    decisions as _decisions,
    moments as _moments,
    paper as _paper,
)
from ett_gym.checker import CostReport, LinkReport, Remedy, Report, SetReport, check, suggest
from ett_gym.decisions import transmission_lower_bound
from ett_gym.moments import (
    limit_second_moment,
    longest_period,
    run_length,
    schedule_meets,
    second_moments,
)
from ett_gym.paper import (
    Condition,
    OpenLoopShape,
    base_bound,
    critical_bound,
    horizon_margin,
    lookahead,
    lookahead_bound,
    max_horizon,
    max_period,
    open_loop_performance,
    open_loop_shape,
    paper_conditions,
    period_margin,
    reception_performance,
    standing_assumptions,
    transmission_bound,
)
from ett_gym.tuning import least_cost

__all__ = [
    "Condition",
    "CostReport",
    "LinkReport",
    "OpenLoopShape",
    "Remedy",
    "Report",
    "SetReport",
    "base_bound",
    "check",
    "critical_bound",
    "horizon_margin",
    "least_cost",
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


def __getattr__(name: str) -> object:
    """Earlier releases offered the four packages' other names here too."""
    for package in (_moments, _paper, _decisions, _checker):
        if not name.startswith("_") and hasattr(package, name):
            return getattr(package, name)
    raise AttributeError(f"module 'ett_gym.analysis' has no attribute {name!r}")
