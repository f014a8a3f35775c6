"""Every function of `analysis` takes a problem in any form."""

import inspect

import numpy as np
import pytest

from ett_gym import analysis, presets

ARGUMENTS = {"x": [2.0], "e": [1.0], "z": 4.0, "y": 100.0, "steps": 5, "period": 2}


FUNCTIONS = sorted(
    {name for name in analysis.__all__ if name.islower()} - {"suggest", "least_cost"}
)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_analysis_takes_a_name_or_a_file(name, tmp_path):
    function = getattr(analysis, name)
    given = {
        key: ARGUMENTS[key] for key in inspect.signature(function).parameters if key in ARGUMENTS
    }
    presets.scalar().save(tmp_path / "mine.toml")
    for source in ("scalar", tmp_path / "mine.toml"):
        np.testing.assert_equal(function(source, **given), function(presets.scalar(), **given))
