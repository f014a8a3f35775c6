"""What is being controlled, over which link, and to what specification.

Names that are not in ``__all__`` are offered to the other packages of ett-gym only.
"""

from ett_gym.problem._controller import first_steps as first_steps
from ett_gym.problem._decisions import Kind as Kind
from ett_gym.problem._file import render as render, with_files_read as with_files_read
from ett_gym.problem._links import (
    NAMED as NAMED,
    ContendedLink,
    SharedLink,
    named as named,
    resolve as resolve,
    resolve_loop as resolve_loop,
)
from ett_gym.problem._noise import LAWS as LAWS, mixing_matrix as mixing_matrix
from ett_gym.problem._problem import CHANGEABLE as CHANGEABLE, REQUIRED as REQUIRED, Problem
from ett_gym.problem._sensor import Sensor
from ett_gym.problem._stability import (
    basic_envelope as basic_envelope,
    burst_growth as burst_growth,
    error_dynamics as error_dynamics,
    error_radius as error_radius,
    loss_rate as loss_rate,
    noisy_states as noisy_states,
)
from ett_gym.problem._system import System as System
from ett_gym.problem._systems import (
    checked_pair as checked_pair,
    discrete_plant as discrete_plant,
    lqr_gain as lqr_gain,
)

__all__ = ["ContendedLink", "Problem", "Sensor", "SharedLink"]
