import json

import numpy as np
import pytest
from hypothesis import given, settings
from support import COUNTEREXAMPLE, problems, random_problem, scalar_problem

from ett_gym import Bernoulli, GilbertElliott, Problem, analysis, evaluate, policies, presets
from ett_gym.evaluation import tune_threshold


def two_modes(noise_cov, a=((2, 0), (0, 0.5)), p=0.3):
    return Problem(a, np.eye(2), -np.array(a), noise_cov, [1, 1], 0.9, 10, Bernoulli(p))


def failing(conditions):
    return [condition.name for condition in conditions if not condition.holds]


def test_the_papers_example():
    report = analysis.check(presets.scalar())
    assert (report.verdict, report.witness_period, report.remedy) == ("feasible", 3, None)
    assert (report.paper_conditions_hold, report.max_horizon, report.max_period) == (True, 3, 1)
    assert report.critical_bound == pytest.approx(12.923244)
    assert report.transmission_bound == pytest.approx(1 / 2.2)
    assert "guarantee" not in str(report)
    assert not analysis.check(presets.scalar(), horizon=4).paper_conditions_hold


def test_the_counterexample():
    report = analysis.check(COUNTEREXAMPLE)
    result = evaluate(policies.EventTriggered(COUNTEREXAMPLE), COUNTEREXAMPLE, 5000)
    assert (report.paper_conditions_hold, report.verdict, result.verdict) == (
        True,
        "feasible",
        "violated",
    )
    assert result.second_moment[100:].mean() == pytest.approx(3.43, abs=0.02)


@pytest.mark.parametrize(
    ("problem", "condition"),
    [
        (scalar_problem(p=0.05), "the channel keeps up with the plant"),
        (scalar_problem(a=2, abar=0, p=0.75), "the channel keeps up with the plant"),
        (
            presets.scalar().replace(channel=GilbertElliott(0.01, 0.05)),
            "the channel keeps up with the plant",
        ),
        (two_modes(np.diag([1e-3, 1])), "the channel keeps up with the plant"),
        (two_modes(np.diag([1, 0]), a=[[2, 1], [0, 2]]), "the channel keeps up with the plant"),
        (scalar_problem(bound=1.7), "the noise floor is below the bound"),
        (scalar_problem(abar=0.99), "no overshoot is forced"),
        (scalar_problem(abar=0.97, x0=5), "no overshoot is forced"),
    ],
)
def test_proofs_of_infeasibility(problem, condition):
    report = analysis.check(problem)
    assert (report.verdict, report.witness) == ("infeasible", None)
    assert failing(report.conditions)[0] == condition


def test_a_late_overshoot_of_the_mean_is_a_proof():
    closed = np.array([[0.9, 0.4], [0, 0.9]])
    a = closed + 0.2 * np.eye(2)
    problem = Problem(a, np.eye(2), closed - a, 1e-4 * np.eye(2), [0, 10], 0.99, 1, Bernoulli(0.9))
    report = analysis.check(problem)
    assert report.verdict == "infeasible"
    assert "at k = 2" in report.reasons[0]


def test_always_transmit_failing_proves_nothing():
    """Here a sensor that withholds the packets that would hurt beats one that sends them all."""
    problem = scalar_problem(abar=-0.9, p=1, x0=0, bound=3)
    assert analysis.limit_second_moment(problem) > 5
    assert analysis.check(problem).verdict == "unknown"

    def selective(observation):
        x, e = observation[:, 0], observation[:, 1]
        return np.abs(-0.9 * x) < np.abs(-0.9 * (x - e) + 1.05 * e)

    assert evaluate(selective, problem, 2000, steps=100).verdict == "met"


def test_an_unstable_mode_that_the_noise_misses_does_no_harm():
    problem = two_modes(np.diag([0, 1]))
    assert analysis.check(problem).verdict == "feasible"
    assert evaluate(policies.Never(), problem, 500).verdict == "met"


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [two_modes(np.diag([1e-25, 1])), two_modes(np.ones((2, 2)), a=[[1.25, -0.75], [-0.75, 1.25]])],
)
def test_excitation_within_rounding_is_left_open(problem):
    assert analysis.check(problem).verdict == "unknown"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "verdict", "assumption"),
    [
        (scalar_problem(p=1), "feasible", None),
        (scalar_problem(abar=0), "feasible", None),
        (scalar_problem(a=-1.05, abar=-0.931), "feasible", None),
        (scalar_problem(abar=-0.5), "feasible", None),
        (scalar_problem(x0=0), "feasible", None),
        (scalar_problem(a=1), "feasible", "‖A‖ > 1"),
        (scalar_problem(a=0.5, abar=0.2), "feasible", "‖A‖ > 1"),
        (scalar_problem(a=0, abar=0), "feasible", "‖A‖ > 1"),
        (scalar_problem(a=0.97, abar=0.97), "infeasible", "‖A‖ > 1"),
        (scalar_problem(noise=0, p=0.01), "feasible", "tr Σ > 0"),
        (scalar_problem(abar=0.98 - 1e-9), "infeasible", "B > B*"),
        (scalar_problem(abar=0.98 - 1e-9, x0=0, bound=40), "feasible", "B > B*"),
        (scalar_problem(a=1.25, abar=0.5, rate=0.5, noise=0), "feasible", "‖Ā‖ < c"),
        (presets.planar().replace(noise_cov=[[0.1, 0.1], [0.1, 0.1]]), "feasible", None),
        (presets.reactor(), "feasible", "‖Ā‖ < c"),
        (presets.bursty(), "feasible", "independent losses"),
        (presets.scalar().replace(channel=GilbertElliott(0.4, 0.6)), "feasible", None),
        (presets.scalar().replace(channel=GilbertElliott(0, 0.01, 0.6)), "feasible", None),
        (presets.scalar().replace(channel=GilbertElliott(1, 1)), "feasible", "independent losses"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_edge_cases_get_answers(problem, verdict, assumption):
    report = analysis.check(problem)
    assert report.verdict == verdict
    assert failing(report.paper_conditions)[:1] == ([assumption] if assumption else [])
    assert "nan" not in str(report) + json.dumps(report.to_dict(), allow_nan=False)


def test_remedies_leave_slack_and_the_papers_are_tight():
    problem = scalar_problem(p=0.2, bound=14)
    report = analysis.check(problem)
    assert "the noise takes" in report.cause
    assert report.remedy.overshoot is None
    for name in ("bound", "success_prob"):
        mended = problem.replace(**{name: getattr(report.remedy, name)})
        assert 1.49 < mended.bound / analysis.limit_second_moment(mended) < 1.7
        for factor in (1, 0.998):
            changed = problem.replace(**{name: factor * getattr(report.paper_remedy, name)})
            assert analysis.check(changed).paper_conditions_hold == (factor == 1)
    assert analysis.check(scalar_problem(p=0.05)).remedy.bound is None
    assert analysis.check(scalar_problem(bound=1)).remedy.success_prob is None


def test_an_overshoot_is_named_as_the_cause_and_its_remedy_can_be_tuned():
    spec = {"noise_cov": 1e-4, "rate": 0.98, "bound": 0.05, "channel": Bernoulli(0.8)}
    problem = Problem.from_system(([[0, 1], [9.81, 0]], [0, 1]), 0.02, initial_state=[1, 0], **spec)
    report = analysis.check(problem)
    assert str(report).startswith(
        "The plant has 2 states and 1 input. In discrete time, ρ(A) = 1.06"
    )
    assert "overshoots" in report.cause
    assert str(report.remedy).startswith("overshoot = ")
    mended = problem.replace(overshoot=report.remedy.overshoot)
    result = evaluate(tune_threshold(mended, 2000), mended, 2000)
    assert (result.verdict, result.transmission_fraction < 0.2) == ("met", True)
    assert failing(analysis.check(mended).paper_conditions)[0] == "no overshoot"


def test_two_causes_get_a_combined_remedy():
    problem = scalar_problem(abar=0.99)
    report = analysis.check(problem)
    assert "the noise takes" in report.cause and "more slowly than the rate" in report.cause
    assert analysis.schedule_meets(problem.replace(**report.combined_remedy))


@pytest.mark.slow
@settings(max_examples=30)
@given(problems())
def test_simulation_never_contradicts_a_verdict(problem):
    report = analysis.check(problem)
    if report.verdict == "feasible":
        period = report.witness_period
        witness = policies.Periodic(period) if period else policies.Never()
        assert evaluate(witness, problem, 1000, steps=80).verdict != "violated"
    if report.verdict == "infeasible":
        for policy in (
            policies.Always(),
            policies.Threshold(0.3),
            policies.ExactLookahead(problem),
        ):
            assert evaluate(policy, problem, 1000, steps=200).verdict != "met"


def test_a_fifty_state_plant():
    problem = random_problem(1, 50).replace(initial_state=np.zeros(50))
    limit = analysis.second_moments(problem, 500)[-1]
    assert analysis.check(problem.replace(bound=1.01 * limit)).verdict == "feasible"
    assert analysis.check(problem.replace(bound=100)).verdict == "infeasible"


def test_a_bursty_link_is_told_that_the_remedy_has_independent_losses():
    bursty = scalar_problem(a=1.3, abar=0.5).replace(channel=GilbertElliott(0.03, 0.17))
    assert bursty.channel.mean_success == pytest.approx(0.85)
    for line in (
        line for line in str(analysis.check(bursty)).splitlines() if "success_prob =" in line
    ):
        assert "with independent losses" in line
    assert "with independent losses" in str(analysis.check(bursty))
