"""Input checks, figures, processes and compilation. Nothing here is about control."""

from ett_gym._support import (
    checks,
    estimates,
    figures,
    identity,
    parallel,
    parcels,
    progress_bar,
    projects,
    sources,
)
from ett_gym._support._compile import collect_garbage_seldom, compiled
from ett_gym._support._linalg import spectral_radius
from ett_gym._support._versions import VERSION, versions
from ett_gym._support._worker import OUR_HOME, AtHome, Home, WorkerDied
from ett_gym._support.checks import Array
from ett_gym._support.defaults import (
    EPISODES,
    HINGE_CAP,
    LINEAR_UP_TO,
    MAX_STEPS,
    MOST_EPISODES,
    MOST_STEPS,
    SATURATION,
    SET_EPISODES,
    STEPS,
    TRAIN_STEPS,
    TRANSMIT_COST,
    VIOLATION_COST,
    Default,
    DefaultCount,
    SuitedCount,
)
from ett_gym._support.estimates import Estimate
from ett_gym._support.tabular import (
    Column,
    Table,
    Tabular,
    all_columns,
    data_frame,
    flattened,
    shared_notes,
)
