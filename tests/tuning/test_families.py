"""Tuning a user's own family."""

import numpy as np
import pytest

from ett_gym import ProblemSet, analysis, evaluate, policies, presets
from ett_gym.evaluation import tune, tune_threshold

SMALL = presets.scalar().replace(initial_state=10)
EFFORT = {"episodes": 1000, "steps": 150}


@pytest.fixture(scope="module")
def best():
    return evaluate(tune_threshold(SMALL, **EFFORT), SMALL, **EFFORT).transmission_fraction


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "low", "high"),
    [
        (lambda s: s, 0.0, 3.0),
        (lambda s: 1 / s, 1e-3, 1e4),
        (lambda s: np.exp(s / 100), -900.0, 300.0),
        (lambda s: abs(s - 2), 0.0, 5.0),
        # Two good stretches, of which the wide one never comes near the edge.
        (lambda s: 0.3 if s < 6 else 3.0 if s < 8 else 0.5 + (s - 8) / 2, 0.0, 10.0),
    ],
)
def test_it_finds_what_our_own_tuner_does_whichever_way_the_setting_runs(level, low, high, best):
    found = tune(lambda setting: policies.Threshold(level(setting)), SMALL, low, high, **EFFORT)
    assert (found.met, found.at_end, found.result.verdict) == (True, False, "met")
    assert found.result.transmission_fraction == pytest.approx(best, rel=0.02)
    assert found.policy.level == level(found.setting)


def test_the_least_may_lie_inside_the_good_stretch():
    found = tune(lambda s: policies.Threshold(0.6 - (s - 0.37) ** 2), SMALL, 0.0, 1.0, **EFFORT)
    assert found.policy.level > 0.595


@pytest.mark.parametrize("task", [SMALL.replace(success_prob=1), ProblemSet.near(SMALL)])
def test_whole_numbers_give_the_longest_exact_period(task):
    found = tune(policies.Periodic, task, 1, 9, 100, 150)
    assert (found.setting, type(found.setting)) == (analysis.longest_period(task), int)


def test_it_says_when_the_range_is_at_fault():
    with pytest.warns(UserWarning, match="an end of the range"):
        found = tune(policies.Threshold, SMALL, 0.1, 0.4, 300, 150)
    assert (found.setting, found.met, found.at_end) == (0.4, True, True)
    with pytest.warns(UserWarning, match="nearest miss is 2"):
        found = tune(policies.Threshold, SMALL, 2.0, 9.0, 300, 150)
    assert (found.met, found.result.verdict) == (False, "violated")


@pytest.mark.parametrize(
    ("family", "cause"),
    [
        (lambda s: policies.Threshold(1 / (3 - s)), "raised ZeroDivisionError.* setting 3"),
        (lambda s: s, "no policy for the setting 1"),
        (lambda s: lambda seen: (s + 1) * np.ones(len(seen), int), "setting 1"),
        (policies.Threshold(1), "must make a policy"),
    ],
)
def test_a_broken_family_is_named_with_its_setting(family, cause):
    with pytest.raises(ValueError, match=cause):
        tune(family, SMALL, 1, 4, 100, 20)


def test_a_range_of_ints_says_that_only_whole_numbers_were_tried():
    with pytest.warns(UserWarning, match="Only whole numbers were tried") as said:
        tune(policies.Threshold, "scalar", 0, 3, episodes=200)
    assert "wider" not in str(said[0].message)
