"""The compiled transition, the batch simulator and the observation's layout.

This package is for ett-gym's own use, and its names may change in any release.
"""

from ett_gym.simulation._batch import Batch, Step, simulator_for
from ett_gym.simulation._box_actions import from_box
from ett_gym.simulation._contended import ContendedSimulator
from ett_gym.simulation._cost import FRAME_HEIGHT, CostSimulator
from ett_gym.simulation._observation import (
    Context,
    Observation,
    PhaseClock,
    columns_by_loop,
    dimension_of,
    dimensions_in,
    in_usual_units,
    looks_raw,
    loop_columns,
    observation_limits,
    observation_unit,
    own_part,
    split_contention,
    split_observation,
    state_and_error,
    unpacked,
    width_of,
)
from ett_gym.simulation._outcome import Outcome
from ett_gym.simulation._prices import (
    PRICES_FILE,
    PRICES_FORMAT,
    PRICES_VERSION,
    Prices,
    PricesLike,
    checked_prices,
    cost_limit,
    require_one_price_list,
    require_prices_within,
    shipped_prices,
)
from ett_gym.simulation._quadratic import COSTS, add_form, control_costs
from ett_gym.simulation._rows import RowSimulator
from ett_gym.simulation._set import ANY_MEMBER, SetSimulator, checked_member
from ett_gym.simulation._simulator import ACTION_RULE, WEIGHTS, Simulator, checked_actions
from ett_gym.simulation._transition import BLAS_FROM
from ett_gym.simulation._truth import TrueSimulator
