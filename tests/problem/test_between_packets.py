"""Controllers that hold their input, apply none, or have the wrong model."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import CONTROLLERS, LiteralModel, own_model, problems, random_problem, with_controller

from ett_gym import Bernoulli, Problem, SharedLink, Trace, analysis, evaluate, policies, presets
from ett_gym.decisions import _grid
from ett_gym.evaluation import sweep, tune_value
from ett_gym.moments import _dynamics

SCALAR, HOLD, INF = presets.scalar(), presets.hold(), np.inf


@given(problems(6), st.sampled_from(CONTROLLERS), st.integers(0, 99))
def test_the_environment_follows_the_equations(problem, controller, seed):
    problem = with_controller(problem, controller)
    env, model = gym.make("ETT/Scalar-v0", problem=problem), LiteralModel(problem, seed)
    env.reset(seed=seed)
    for action in np.random.default_rng(seed).integers(2, size=8):
        model.step(action)
        np.testing.assert_allclose(env.step(action)[0], model.observation, 1e-4, 1e-5)


@pytest.mark.parametrize(
    ("name", "controller", "radius", "limits"),
    [
        ("scalar", "hold", 0.854475, [8.240816, 10.08652, 13.43405]),
        ("scalar", "zero", 0.961057, [25.67829, INF, INF]),
        ("scalar", 0.98 * 1.05 - 0.119, 0.870363, [8.946539, 12.09305, 16.34698]),
        ("reactor", "hold", 0.703490, [0.2244687, 0.3272332, INF]),
        ("reactor", "zero", 0.869690, [0.3297579, INF, INF]),
    ],
)
def test_the_table_of_limits(name, controller, radius, limits):
    problem = presets.resolve(name).replace(between_packets=controller)
    assert analysis.moment_radius(problem) == pytest.approx(radius, abs=1e-6)
    found = [analysis.limit_second_moment(problem, period) for period in (1, 2, 3)]
    assert found == pytest.approx(limits, rel=1e-6)


def literal_moments(problem, period, steps):
    """In (x, x̂), with a matrix for each state of the link."""
    a, push, own = problem.state_matrix, problem.input_matrix @ problem.gain, own_model(problem)
    transition, success, stationary = problem.channel.chain()
    zero, n = 0 * a, problem.dimension
    unheard, heard = np.block([[a, push], [zero, own]]), np.block([[a + push, zero], [own, zero]])
    start, weights = np.tile(problem.initial_state, 2), stationary[:, None, None]
    moments, found = weights * np.outer(start, start), []
    for k in range(steps + 1):
        found.append(np.trace(moments.sum(axis=0)[:n, :n]))
        p = success[:, None, None] * (k % period == 0)
        moved = p * heard @ moments @ heard.T + (1 - p) * unheard @ moments @ unheard.T
        moments = np.einsum("st,sab->tab", transition, moved)
        moments[:, :n, :n] += weights * problem.noise_cov
    return np.array(found)


@given(problems(), st.sampled_from(CONTROLLERS), st.integers(1, 3))
def test_exact_moments_and_their_verdict(problem, controller, period):
    problem = with_controller(problem, controller)
    literal = literal_moments(problem, period, 80)
    np.testing.assert_allclose(analysis.second_moments(problem, 80, period), literal, 1e-7)
    if (literal > problem.envelope(np.arange(81)) * (1 + 1e-7))[1:].any():
        assert analysis.schedule_meets(problem, period) is False


@pytest.mark.parametrize("bursty", [False, True])
def test_a_large_plant_s_limit_is_found_by_iteration(bursty):
    plant = random_problem(1, 20, bursty)
    problem = plant.replace(gain=-0.2 * plant.state_matrix, between_packets="hold")
    assert _dynamics._DENSE < 20 * 41
    assert analysis.limit_second_moment(problem) == pytest.approx(
        literal_moments(problem, 1, 400)[-1], rel=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("controller", CONTROLLERS[1:])
@pytest.mark.parametrize(
    "changes", [{}, {"delay": 2, "measurement_noise": 0.01, "norm_weight": [1, 4, 0.5, 2]}]
)
def test_the_conditional_estimate_agrees_with_the_plain_mean(controller, changes):
    channel = {"good_to_bad": 0.1, "bad_to_good": 0.8}
    problem = with_controller(presets.reactor(), controller)
    problem = problem.replace(channel=channel, bound=3, **changes)
    for policy in (policies.Always(), policies.Threshold(0.12)):
        result = evaluate(policy, problem, 6000, 60)
        ratios = result.sample_second_moment[1:] / result.second_moment[1:]
        assert abs(ratios.mean() - 1) < 0.015
        assert abs(ratios - 1).max() < 0.1


@settings(max_examples=8)
@given(st.sampled_from(CONTROLLERS[1:]), st.floats(0.6, 1))
def test_the_grid_keeps_always_transmit_s_moments(controller, chance):
    problem = with_controller(SCALAR, controller).replace(success_prob=chance)
    grid = _grid.Grid(problem, _grid.knows_last_state(problem.channel), 30)
    mass = grid.start
    for _ in range(49):
        mass = grid.push(0 * mass, mass)
    exact = analysis.second_moments(problem, 50)[-1]
    assert np.vdot(mass[0], grid.squares) * problem.bound == pytest.approx(exact, rel=0.005)


@pytest.mark.slow
def test_the_lower_bound_lies_just_under_the_value_rule():
    problem = SCALAR.replace(between_packets="hold", initial_state=0)
    result = evaluate(tune_value(problem, 4000, 120), problem, 4000, 120)
    bound = analysis.transmission_lower_bound(problem, 120)
    assert result.verdict == "met"
    assert 0.75 * result.transmission_fraction < bound < result.transmission_fraction


def test_without_noise_policies_differ_so_that_proof_is_withheld():
    problem = SCALAR.replace(
        noise_cov=0, between_packets="hold", rate=0.93, bound=1e-3, overshoot=1.1
    )
    assert "same moments" not in str(analysis.check(problem))
    assert "same moments" in str(analysis.check(problem.replace(between_packets="predict")))


def test_the_paper_s_conditions_do_not_apply_but_its_rule_runs():
    report = analysis.check(HOLD)
    assert (report.verdict, report.witness_period) == ("feasible", 2)
    assert "not a predictor, to which the paper's conditions do not apply" in str(report)
    assert evaluate(policies.EventTriggered(HOLD), HOLD, 200).transmission_fraction > 0


def test_a_gain_that_does_not_survive_gets_verified_remedies():
    given = {"noise_cov": 1, "channel": Bernoulli(0.5), "between_packets": "hold"}
    with pytest.raises(
        ValueError, match=r"does not survive.*success_prob = .*input_weight = (\S+);"
    ):
        analysis.suggest((1.05, 1), input_weight=1e-3, **given)
    problem = Problem(1.05, 1, -1.05, initial_state=0, rate=0.9, bound=50, **given)
    report = analysis.check(problem)
    assert "does not survive" in report.cause
    assert analysis.schedule_meets(problem.replace(success_prob=report.remedy.success_prob))
    weight = float(report.cause.split("input_weight = ")[1].split(";")[0])
    assert analysis.schedule_meets(analysis.suggest((1.05, 1), input_weight=weight, **given))
    assert evaluate(policies.Threshold(0.1), problem, 200).verdict != "met"


@pytest.mark.parametrize("value", ["hodl", np.eye(3), None, True])
def test_a_wrong_value_is_refused_with_the_choices(value):
    with pytest.raises(ValueError, match='"predict", "hold", "zero" or a 4 × 4 matrix'):
        HOLD.replace(between_packets=value)


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_files_are_written_at_the_lowest_version(tmp_path, controller):
    problem, path = with_controller(presets.planar(), controller), tmp_path / "p.toml"
    for system, version in ((problem, 3), (SharedLink([problem, SCALAR]), 2)):
        system.save(path)
        assert presets.resolve(path) == system
        assert f"version = {1 if controller == 'predict' else version}\n" in path.read_text()


@pytest.mark.slow
def test_it_works_with_links_traces_costs_frames_and_sweeps(tmp_path):
    link = SharedLink([HOLD, SCALAR], 2)
    assert evaluate(policies.Priority(link, "error", 0.1), link, 500).verdict == "met"
    measured = HOLD.replace(channel=Trace([1, 1, 0, 1, 0, 0, 1]))
    assert evaluate(policies.Threshold(0.1), measured, 500).verdict == "met"
    assert analysis.check(measured).verdict == "unknown"
    env = gym.make("ETT/Hold-v0", render_mode="ansi", input_cost=1.0)
    env.reset(seed=0)
    held = HOLD.gain @ HOLD.initial_state
    assert [env.step(0)[4]["control_cost"] for _ in range(2)] == pytest.approx([held @ held] * 2)
    assert "|estimate| = 10 " in env.render()
    np.save(tmp_path / "m.npy", [[0.91]])
    (study := tmp_path / "s.toml").write_text(
        "policies = 'periodic:2'\nepisodes = 10\ngrid.between_packets = ['hold', 'zero', 'm.npy']"
    )
    rows = sweep(study, tmp_path / "out", workers=0).rows
    assert [row["verdict"] or row["status"] for row in rows][::2] == ["met", "met"]
    assert rows[1]["verdict"] != "met"
