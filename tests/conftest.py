import gc
import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from ett_gym import scoring
from ett_gym._workers import projects

# The suite already fills the cores, so only tests that ask for workers start them.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The imported libraries hold a million objects, which no collection need look at again."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The suite runs one process per core."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def unit_gains(monkeypatch):
    """Calibration leaves every gain at 1. Its search is most of the time of a short run of `train`,
    which tests of storing and resuming need not repeat."""

    def unfitted(unit, effort, progress):
        return unit, scoring.simulate(unit, unit.problem, effort, scoring.SELECTING)

    monkeypatch.setattr("ett_gym.tuning._calibrate._fitted", unfitted)


@pytest.fixture
def flat_prices(monkeypatch):
    """One price for all steps. Fitting them is most of the time of a small comparison on a problem
    that is no preset."""
    monkeypatch.setattr("ett_gym.tuning._objective._KNOWN", {})
    monkeypatch.setattr("ett_gym.tuning._objective.fit_objective_prices", lambda *_: np.ones(1))


@pytest.fixture(autouse=True)
def _forget_the_user_s_modules(tmp_path_factory):
    """Tests write modules of the same names, and each must import its own."""
    path, known = sys.path[:], set(sys.modules)
    yield
    projects._LEFTOVERS.withdraw()
    sys.path[:], scratch = path, str(tmp_path_factory.getbasetemp())
    for name in sys.modules.keys() - known:
        if str(getattr(sys.modules[name], "__dict__", {}).get("__file__")).startswith(scratch):
            del sys.modules[name]
