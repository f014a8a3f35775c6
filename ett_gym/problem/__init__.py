"""Problems: the plant under control, its link, and the objective that a policy must meet.

Names that are not in ``__all__`` are offered to the other packages of ett-gym only.
"""

from ett_gym.problem._controller import first_steps
from ett_gym.problem._cost import CostProblem, refuse_cost_problem
from ett_gym.problem._decisions import Kind
from ett_gym.problem._file import (
    COST_KEYS,
    PLANT_KEYS,
    VERSION as FILE_VERSION,
    file_version,
    render,
    with_files_read,
)
from ett_gym.problem._links import ContendedLink, SharedLink
from ett_gym.problem._lookup import (
    ProblemLike,
    Task,
    any_loops_in,
    loop_or_set,
    loops_in,
    require_envelope,
    require_order,
    resolve,
    resolve_system,
    system_of,
    with_its_plant_changed,
)
from ett_gym.problem._noise import LAWS, mixing_matrix
from ett_gym.problem._problem import CHANGEABLE, REQUIRED, Problem
from ett_gym.problem._sensor import Sensor, unseen_mode
from ett_gym.problem._set import ProblemSet
from ett_gym.problem._single import Loop, Preset, any_loop, is_a_file, named, register, resolve_loop
from ett_gym.problem._stability import (
    basic_envelope,
    burst_growth,
    error_dynamics,
    error_radius,
    loss_rate,
    noisy_states,
)
from ett_gym.problem._system import System
from ett_gym.problem._systems import (
    SystemLike,
    checked_pair,
    checked_square,
    discrete_plant,
    lqr_gain,
)
from ett_gym.problem._truth import PlantFunction, TrueLoop, TruthLike, true_loop
from ett_gym.problem._weights import Weights

__all__ = ["ContendedLink", "CostProblem", "Problem", "ProblemSet", "Sensor", "SharedLink"]
