"""Tuning a threshold or a waiting time."""

import pytest
from support import scalar_problem

from ett_gym import (
    evaluate,
    policies,
)
from ett_gym.evaluation import tune_age, tune_threshold


def test_tuning_finds_the_edge():
    level = tune_threshold("scalar", 5000).level
    assert evaluate(policies.Threshold(level), "scalar", 5000).verdict == "met"
    assert evaluate(policies.Threshold(1.2 * level), "scalar", 5000).verdict != "met"
    age = tune_age("planar", 3000).age
    assert evaluate(policies.AgeOfInformation(age), "planar", 3000).verdict == "met"
    assert evaluate(policies.AgeOfInformation(age + 2), "planar", 3000).verdict != "met"


def test_tuning_at_the_extremes():
    easy = scalar_problem(a=0.5, abar=0.2)
    assert evaluate(tune_threshold(easy, 200), easy, 200).transmission_fraction == 0
    assert evaluate(tune_age(easy, 200), easy, 200).transmission_fraction == 0
    harmful = scalar_problem(a=0.5, abar=0.95, x0=0, bound=4)  # Here each packet does harm.
    assert evaluate(policies.Always(), harmful, 500).verdict == "violated"
    assert evaluate(tune_threshold(harmful, 500), harmful, 500).verdict == "met"
    with pytest.raises(ValueError, match="even always transmitting"):
        tune_threshold(scalar_problem(bound=3), 200)
