"""Input checks, intervals, tables, figures and compilation. Nothing here is about control."""

from ett_gym._support import checks, estimates, figures, origins, progress_bar
from ett_gym._support._compile import collect_garbage_seldom, compiled
from ett_gym._support._linalg import spectral_radius
from ett_gym._support._series import lyapunov, mixed, series
from ett_gym._support._versions import VERSION, versions
from ett_gym._support.checks import Array, FixedSettingError
from ett_gym._support.estimates import Estimate
from ett_gym._support.tabular import (
    Column,
    Table,
    Tabular,
    all_columns,
    data_frame,
    flattened,
    shared_notes,
    with_first_row,
)
