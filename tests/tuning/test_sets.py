"""Calibration and tuning on a set."""

import numpy as np
import pytest
from support import LiteralModel

from ett_gym import ProblemSet, calibrate, evaluate, evaluation, policies, presets
from ett_gym.tuning._phases import by_phase

SMALL = presets.scalar().replace(initial_state=10)


@pytest.mark.slow
def test_a_set_of_one_calibrates_as_its_problem_does():
    delayed = SMALL.replace(delay=1, bound=20)
    held_out = [SMALL.replace(noise_cov=9)]  # No gains could meet it, so it must play no part.
    alone, in_a_set = (
        calibrate(policies.Threshold(2), own, 300)
        for own in (delayed, ProblemSet([delayed], held_out))
    )
    np.testing.assert_array_equal(alone.gains, in_a_set.gains)


@pytest.mark.slow
def test_a_calibrated_policy_meets_every_member_in_a_literal_simulation(tmp_path):
    members = [
        SMALL,
        SMALL.replace(initial_state=30, rate=0.96, success_prob=0.9),
        SMALL.replace(initial_state=0, bound=5, noise_cov=0.3),
        SMALL.replace(initial_state=6, noise_cov=0.5),
        presets.bursty().replace(initial_state=12, noise_cov=0.5),
    ]
    found = calibrate(inner := policies.Threshold(2), problems := ProblemSet(members), 1000)
    result = evaluate(found, problems, 1000, seed=1)
    assert result.verdict == "met" and result.peak_ratio > 0.9
    for member in members[:3]:
        runs, costs = [LiteralModel(member, seed) for seed in range(40)], []
        for _ in range(100):
            actions = found.predict(np.array([run.observation for run in runs]))[0]
            for run, action in zip(runs, actions, strict=True):
                run.step(action)
            costs.append([run.x @ run.x / run.envelope for run in runs])
        means = np.mean(costs, axis=0)
        expected = result.members[members.index(member)]
        expected = (expected.second_moment / expected.envelope)[2:102].mean()
        assert abs(means.mean() - expected) < 4 * means.std() / len(runs) ** 0.5

    found.save(tmp_path / "gains.npz")
    again = policies.Calibrated.load(tmp_path / "gains.npz", inner)
    assert again.problem == problems and (again.gains == found.gains).all()


def test_a_member_stands_for_the_starts_half_way_to_its_neighbours():
    starts = [155 * 0.98**steps for steps in (0, 40.5, 61)]
    problems, used = ProblemSet.grid("scalar", initial_state=starts), np.zeros(400)
    used[29] = 1  # At its own k = 30, which is the clock's 70.5.
    (row,) = by_phase(problems, {1: used})
    assert np.flatnonzero(row[:182] > 0)[[0, -1]].tolist() == [69 - 20, 70 + 10]


@pytest.mark.slow
def test_each_member_gets_its_own_prices():
    problems = ProblemSet([SMALL, SMALL.replace(noise_cov=0.5)])
    prices = evaluation.objective_prices(problems, 300)
    for own, member in zip(prices, problems.members, strict=True):
        np.testing.assert_array_equal(own, evaluation.objective_prices(member, 300))
    result = evaluate(policy := policies.Threshold(0.8), problems, 100, prices=prices)
    alone = evaluate(policy, problems.members[1], 100, prices=prices[1])
    assert result.members[1].priced_cost == alone.priced_cost


def test_an_infeasible_member_is_named():
    with pytest.raises(ValueError, match="for member 1"):
        evaluation.make_policy("threshold", ProblemSet([SMALL, SMALL.replace(bound=1)]))
