"""Scores and verdicts on a set, against each member's own."""

import json
import os
import time

import numpy as np
import pytest

from ett_gym import ProblemSet, analysis, evaluate, evaluation, policies, presets, scoring

SMALL = presets.scalar().replace(initial_state=10)
SET = ProblemSet.grid(
    SMALL, noise_cov=[0.5, 1], held_out=[SMALL.replace(noise_cov=2)], delay=[0, 1]
)


def test_a_set_s_scores_are_its_members_own():
    policy = policies.Threshold(0.5)
    result = evaluate(policy, SET, 500, state_cost=1)
    for own, problem in zip(
        result.members + result.held_out, SET.members + SET.held_out, strict=True
    ):
        alone = evaluate(policy, problem, 500, state_cost=1)
        assert (own.verdict, own.control_cost) == (alone.verdict, alone.control_cost)
        np.testing.assert_array_equal(own.band_high, alone.band_high)
        # The members share the risk of a false "violated", and a held-out problem has its own.
        assert (own.band_low < alone.band_low).any() == (own in result.members)
    fractions = [member.transmission_fraction for member in result.members]
    assert result.transmission_fraction == pytest.approx(np.mean(fractions))
    assert (result.verdict, result.held_out[0].verdict) == ("met", "violated")
    assert "held out 0" in str(result) and "noise_cov=2" in str(result)
    stored = json.loads(json.dumps(result.to_dict()))
    assert (len(stored["members"]), len(stored["held_out"])) == (4, 1)
    assert "members" not in alone.to_dict()


def test_one_violated_member_decides_and_is_named():
    result = evaluate(policies.Periodic(4), SET, 100)
    assert (result.verdict, result.basis) == ("violated", "exact")
    assert result.reason.startswith("member 3 (noise_cov=1, delay=1) is the worst")
    for own, member in zip(result.members, SET.members, strict=True):
        np.testing.assert_allclose(own.second_moment, analysis.second_moments(member, 401, 4))


def test_the_default_number_of_episodes_is_the_set_s_own():
    one = ProblemSet([SMALL])
    assert evaluate(policies.Always(), one, steps=2).episodes == 4000
    assert evaluate(policies.Always(), one, 20_000, steps=2).episodes == 20_000


def test_what_is_built_for_one_problem_is_refused_and_proves_nothing():
    for name in ("ledger", "ledger:threshold:1", "paper", "optimal"):
        with pytest.raises(ValueError, match="built for one problem"):
            evaluation.make_policy(name, SET)
    with pytest.raises(ValueError, match="for a set of problems"):
        evaluation.make_policy("adaptive", SMALL)
    result = evaluate(policies.Ledger(SMALL), ProblemSet([SMALL]), 300)
    assert result.basis == result.members[0].basis == "simulation"


class Counting:
    calls = 0

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.calls += 1
        return np.abs(observation[:, 1]) > 0.4 + self.calls % 7 / 10, state


def _slow_process_id(_):
    time.sleep(0.1)
    return os.getpid()


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    level = 0.6
    makers = [
        lambda: policies.Random(0.3),
        lambda: lambda seen: abs(seen[..., 1]) > level,
        Counting,
    ]
    alone = [evaluate(make(), SET, 200, workers=1).to_dict() for make in makers]
    with scoring.on_every_core(2):
        while set(scoring.spread(_slow_process_id, range(4), [])) == {os.getpid()}:
            pass  # The worker is still starting.
        assert [evaluate(make(), SET, 200).to_dict() for make in makers] == alone


def test_the_checker_needs_one_schedule_for_all():
    report = analysis.check(SET)
    assert report.verdict == "feasible"
    assert report.witness_period == min(own.witness_period for own in report.members)
    assert report.held_out[0].verdict != "feasible" and "held out 0" in str(report)
    broken = analysis.check(ProblemSet([SMALL, SMALL.replace(bound=1)]))
    assert broken.verdict == "infeasible" and "for member 1" in broken.reasons[0]
    assert broken.advice[0].startswith("Member 1") and len(broken.to_dict()["members"]) == 2
