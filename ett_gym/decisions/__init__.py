"""What a decision is worth: the cost of a silence, beliefs and dynamic programming.

This package is for ett-gym's own use. ``ett_gym.analysis`` has its public names.
"""

from ett_gym.decisions._age_index import age_indices
from ett_gym.decisions._belief import LinkFilter
from ett_gym.decisions._coins import best_coin
from ett_gym.decisions._cost_of_silence import CostOfSilence, cost_of_silence
from ett_gym.decisions._dual import link_lower_bound, transmission_lower_bound
from ett_gym.decisions._grid import Grid, knows_last_drop
from ett_gym.decisions._pool import PooledLedger
from ett_gym.decisions._relaxation import relaxation_bound, why_no_bound
from ett_gym.decisions._scalar_optimum import scalar_optimum, thresholds, why_no_scalar_optimum
from ett_gym.decisions._silence import Silence, weigh
from ett_gym.decisions._slack import least_slack, tail_bound
from ett_gym.decisions._window import Budget, CostWindow

least_room = least_slack  # Its name up to 0.3.0.
