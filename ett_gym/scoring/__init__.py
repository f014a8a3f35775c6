"""One policy on one problem: Monte Carlo, bands, stress tests and verdicts.

This package is for ett-gym's own use. ``ett_gym.evaluation`` has its public names.
"""

import importlib as _importlib

from ett_gym.scoring._cost_result import CostEvaluation, Result
from ett_gym.scoring._draws import keeping_draws
from ett_gym.scoring._evaluate import SIMULATIONS, evaluate
from ett_gym.scoring._findings import CAVEATS, Code, prose
from ett_gym.scoring._long_run import LONGEST_RUN, simulate_cost
from ett_gym.scoring._result import (
    SETTLED_RATIO,
    Evaluation,
    count_met,
    members_table,
    named_parts,
    of_a_set,
    settled_columns,
    shown_peak,
    shown_steps,
    worst_parts,
)
from ett_gym.scoring._settled import SETTLED, Settled
from ett_gym.scoring._shields import plan_for
from ett_gym.scoring._simulate import (
    REPORTING,
    SELECTING,
    STEERING,
    Effort,
    Progress,
    checked_effort,
)
from ett_gym.scoring._statistics import Estimate
from ett_gym.scoring._tasks import on_every_core, remembered, simulate, spread
from ett_gym.scoring._truth import require_independent_episodes
from ett_gym.scoring._verdict import LEAST_EPISODES, cut_short


def __getattr__(name: str) -> object:
    """Release 0.2.0 offered the names of ``ett_gym.tuning`` here."""
    if not name.startswith("_"):
        tuning = _importlib.import_module("ett_gym.tuning")
        if hasattr(tuning, name):
            return getattr(tuning, name)
    raise AttributeError(f"module 'ett_gym.scoring' has no attribute {name!r}")
