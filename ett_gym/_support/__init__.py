"""Input checks, figures, processes and compilation. Nothing here is about control."""

from ett_gym._support import checks, figures, markov, parallel
from ett_gym._support._compile import compiled
from ett_gym._support._linalg import spectral_radius
from ett_gym._support._versions import VERSION, versions
from ett_gym._support._worker import WorkerDied
from ett_gym._support.checks import Array
from ett_gym._support.defaults import (
    EPISODES,
    HINGE_CAP,
    MAX_STEPS,
    SATURATION,
    STEPS,
    TRANSMIT_COST,
    VIOLATION_COST,
)

__all__ = [
    "EPISODES",
    "HINGE_CAP",
    "MAX_STEPS",
    "SATURATION",
    "STEPS",
    "TRANSMIT_COST",
    "VERSION",
    "VIOLATION_COST",
    "Array",
    "WorkerDied",
    "checks",
    "compiled",
    "figures",
    "markov",
    "parallel",
    "spectral_radius",
    "versions",
]
