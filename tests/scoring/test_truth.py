"""A design on the loop as it really is, against a literal simulation and against its own model."""

import itertools
import json
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from literal_costs import cost_problems
from support import combinations
from typer.testing import CliRunner

from ett_gym import (
    Bernoulli,
    CostProblem,
    Problem,
    Sensor,
    evaluate,
    loop,
    policies,
    presets,
    shield,
)
from ett_gym.cli._commands import app
from ett_gym.evaluation import benchmark

SCALAR, REMOTE = presets.scalar(), presets.remote()
WRONG = REMOTE.replace(
    state_matrix=1.01 * REMOTE.state_matrix,
    input_matrix=0.95 * REMOTE.input_matrix,
    noise_cov=1.5 * REMOTE.noise_cov,
    sensor=Sensor(1.05 * REMOTE.sensor.output_matrix, 2 * REMOTE.sensor.noise_cov),
    success_prob=0.8,
)


def literal(design, real, sends, steps, count=3000):
    """Rows of x, u and the decisions. The packet of step k is used at k + d."""
    rng, (a, b, gain) = (
        np.random.default_rng(1),
        (design.state_matrix, design.input_matrix, design.gain),
    )

    def drawn(covariance):
        return rng.multivariate_normal(np.zeros(len(covariance)), covariance, count)

    def moved_on(x, inputs):
        for u in inputs:
            x = x @ a.T + u @ b.T
        return x

    s = np.tile(design.initial_state, (count, 1))
    x, estimates = s + drawn(design.reduction.filter_cov), [s]
    for _ in range(design.delay):
        estimates.append(estimates[-1] @ design.closed_loop.T)
    states, decisions = [x], []
    for k in range(1, steps + 1):
        u = estimates[k - 1] @ gain.T
        x = x @ real.state_matrix.T + u @ real.input_matrix.T + drawn(real.noise_cov)
        y = x @ real.sensor.output_matrix.T + drawn(real.sensor.noise_cov)
        s = moved_on(s, [u])
        s = s + (y - s @ design.sensor.output_matrix.T) @ design.kalman_gain.T
        ahead = moved_on(s, [each @ gain.T for each in estimates[k:]])
        expected = estimates[-1] @ design.closed_loop.T
        sent = sends(k, ahead - expected) | np.zeros(count, bool)
        arrives = sent & (rng.random(count) < real.channel.success_prob)
        estimates.append(np.where(arrives[:, None], ahead, expected))
        states.append(x), decisions.append(sent)
    return np.array(states), np.array(estimates[: steps + 1]) @ gain.T, np.array(decisions)


def as_a_function(problem):
    root = np.linalg.cholesky(problem.noise_cov)

    def plant(x, u, rng):
        noise = rng.standard_normal(x.shape) @ root.T
        return x @ problem.state_matrix.T + u @ problem.input_matrix.T + noise

    return plant


def nearly(problem):
    """So that it is simulated as a truth, and not as the problem itself."""
    return problem.replace(state_matrix=(1 + 1e-13) * problem.state_matrix)


@pytest.mark.parametrize("is_a_schedule", [True, False])
def test_a_wrong_plant_sensor_and_link_behind_a_delay_are_a_literal_simulation_s(is_a_schedule):
    def sends(k, error):
        return k % 2 == 0 if is_a_schedule else (error**2).sum(1) >= 0.09 * REMOTE.envelope(k)

    policy = policies.Periodic(2) if is_a_schedule else policies.Threshold(0.3)
    x, u, sent = literal(REMOTE, WRONG, sends, 201)
    result = evaluate(policy, REMOTE, 1000, 200, truth=WRONG, state_cost=1, input_cost=2)
    squares = (x**2).sum(2)
    for part in (slice(1, 4), slice(4, 60), slice(100, 201)):
        assert result.second_moment[part].mean() == pytest.approx(squares[part].mean(), rel=0.02)
    cost = squares[2:].mean() + 2 * (u[1:-1] ** 2).sum(2).mean()
    assert result.control_cost == pytest.approx(cost, rel=0.02)
    assert result.transmission_fraction == pytest.approx(sent[:200].mean(), rel=0.02)
    assert result.basis == ("exact" if is_a_schedule else "simulation") and "truth" in result.reason
    run = loop.rollout(policy, REMOTE, 200, episodes=1000, truth=WRONG)
    assert run.squared_norm[:, 100:].mean() == pytest.approx(squares[100:].mean(), rel=0.03)


@settings(max_examples=20)
@given(combinations())
def test_on_the_model_it_gives_the_model_s_episodes(problem):
    policy = policies.Relative(0.3, 0.2)
    plain, found = (evaluate(policy, problem, 20, 30, truth=t) for t in (None, nearly(problem)))
    np.testing.assert_allclose(found.sample_second_moment, plain.sample_second_moment, rtol=1e-6)
    assert (found.mean_return, found.worst_ratio) == pytest.approx(
        (plain.mean_return, plain.worst_ratio)
    )
    one, batch = (loop.rollout(policy, problem, 30, 5, episodes=count) for count in (None, 1))
    for name in ("state", "estimate", "input", "sent", "received", "squared_norm"):
        np.testing.assert_allclose(getattr(batch[0], name), getattr(one, name), 1e-6, 1e-8)


@settings(max_examples=12)
@given(combinations().filter(lambda problem: problem.channel.is_exact))
def test_on_the_model_a_schedule_has_the_model_s_moments(problem):
    weights = {"state_cost": 1, "input_cost": 0.5}
    plain, found = (
        evaluate(policies.Periodic(2), problem, 2, 30, truth=t, **weights)
        for t in (None, nearly(problem))
    )
    assert (found.verdict, found.basis) == (plain.verdict, "exact")
    np.testing.assert_allclose(found.second_moment, plain.second_moment, rtol=1e-6)
    assert found.control_cost == pytest.approx(plain.control_cost)


@settings(max_examples=12)
@given(cost_problems())
def test_on_the_model_a_schedule_has_the_model_s_cost(problem):
    sensor = problem.sensor or Sensor(np.eye(problem.dimension), 0)
    same = problem.replace(
        sensor=Sensor(sensor.output_matrix, sensor.noise_cov + 1e-12 * sensor.output_matrix)
    )
    plain, found = (evaluate(policies.Periodic(2), problem, truth=t) for t in (None, same))
    assert found.basis == "exact" and found.total_cost == pytest.approx(plain.total_cost)


def test_a_filter_that_has_the_wrong_model_misses_and_model_says_what_it_leaves_out():
    real = REMOTE.replace(state_matrix=1.02 * REMOTE.state_matrix)
    (row,) = benchmark(REMOTE, ["periodic:3"], 20, truth=real).entries
    assert (row.result.verdict, row.result.basis) == ("violated", "exact")
    assert row.result.settled.ratio == pytest.approx(1.23, abs=0.005)
    with pytest.warns(UserWarning, match="filter and the predictor.*truth="):
        table = benchmark(real, ["periodic:3"], 20, model=REMOTE)
    assert table.entries[0].result.verdict == "met" and "truth=" in str(table)
    with warnings.catch_warnings(action="error"):  # Another link changes nothing but the trigger.
        benchmark(SCALAR.replace(success_prob=0.9), ["paper"], 20, model=SCALAR)


def test_a_design_that_is_unstable_on_the_truth_is_violated():
    real = Problem(1.3, 1, -0.5, 1, 1, 0.9, 1, Bernoulli(0.9))
    assert evaluate(policies.Always(), SCALAR, 20, truth=real).verdict == "violated"
    assert evaluate(policies.Threshold(0.1), SCALAR, 200, truth=real).verdict == "violated"


def test_nothing_has_a_proof_on_a_truth_even_if_that_is_the_model():
    for policy in (policies.Ledger(SCALAR), shield(policies.Threshold(0.5), SCALAR, 4)):
        assert evaluate(policy, SCALAR, 100, 50, truth=SCALAR).basis == "simulation"


def test_a_function_scores_as_the_linear_plant_that_it_is():
    policy = policies.Threshold(0.5)
    plain, found = (evaluate(policy, SCALAR, 2000, truth=t) for t in (None, as_a_function(SCALAR)))
    assert found.verdict == "met" and "plain mean" in found.reason
    assert abs(found.settled.ratio - plain.settled.ratio) < 2 * found.settled.ratio.half_width
    assert (
        evaluate(policies.Periodic(2), SCALAR, 200, truth=as_a_function(SCALAR)).basis
        == "simulation"
    )
    walk = presets.walk()
    cost = evaluate(policies.Threshold(4.64), walk, 500, truth=as_a_function(walk)).total_cost
    assert abs(cost - 9.641) < 2 * cost.half_width < 0.4


def test_a_nonlinear_plant_that_runs_away_is_violated_and_no_error():
    def cubic(x, u, rng):
        with np.errstate(over="ignore"):
            return np.exp(np.abs(x)) + u

    assert evaluate(policies.Always(), SCALAR, 200, 50, truth=cubic).verdict == "violated"


def test_estimation_with_a_wrong_predictor():
    """With a perfect link at every other step, the error is (a − 0.5) x + v, or else 0."""
    design = CostProblem.estimation(0.5, noise_cov=1, channel=Bernoulli(1))
    found = evaluate(policies.Periodic(2), design, truth=design.replace(state_matrix=0.9))
    assert found.total_cost == pytest.approx((0.16 / 0.19 + 1) / 2)
    # A state that grows without limit does no harm as long as its own model is right.
    both = CostProblem.estimation(np.diag([1.2, 0.5]), noise_cov=1, channel=Bernoulli(1))
    real = both.replace(state_matrix=np.diag([1.2, 0.9]))
    assert evaluate(policies.Periodic(2), both, truth=real).total_cost == pytest.approx(
        found.total_cost + 0.5
    )
    assert evaluate(policies.Threshold(1), both, 200, truth=real).verdict == "bounded"
    faster = both.replace(state_matrix=np.diag([1.3, 0.5]))
    assert evaluate(policies.Periodic(2), both, 200, truth=faster).verdict != "bounded"


@pytest.mark.parametrize(
    ("problem", "truth", "cause"),
    [
        ("scalar", "planar", "1 states; got 2"),
        ("remote", "reactor", "2 measured outputs; got 4"),
        ("scalar", SCALAR.replace(delay=1), "delay of 0"),
        ("scalar", "fleet", "single loop"),
        ("fleet", "scalar", "single loop"),
        ("scalar", lambda x, u, rng: x[:, 0], r"shape \(20, 1\)"),
        ("scalar", lambda x, u, rng: x * np.nan, "NaN or infinity at k = 0"),
    ],
)
def test_what_does_not_fit_is_refused(problem, truth, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(policies.Never(), problem, 20, truth=truth)


def _with_a_clock():
    clock = itertools.count()
    return lambda x, u, rng: x + np.sin(next(clock)) + rng.normal(size=x.shape)


@pytest.mark.parametrize("problem", ["scalar", "remote", "walk"])
@pytest.mark.parametrize(
    "truth",
    [
        lambda x, u, rng: x + rng.normal(),
        lambda x, u, rng: x + rng.normal(size=x.shape[1]),
        lambda x, u, rng: x + rng.normal(size=x.shape) + rng.normal(0, 0.3),  # One gust for all.
        _with_a_clock(),
    ],
)
def test_episodes_that_share_their_noise_get_no_verdict(problem, truth):
    """One draw for all rows made a loop that meets its objective "violated", at 4.5 envelopes."""
    with pytest.raises(ValueError, match="not independent"):
        evaluate(policies.Threshold(0.8), problem, 1000, truth=truth)
    with pytest.raises(ValueError, match="not independent"):
        benchmark(problem, ["value"], 1000, truth=truth)


@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, shape: np.zeros(shape),
        lambda rng, shape: rng.standard_cauchy(shape),
        lambda rng, shape: 50.0 * (rng.random(shape) < 0.001),
        lambda rng, shape: 1e-9 * rng.normal(size=shape),
        lambda rng, shape: np.random.default_rng(rng.integers(2**32)).normal(size=shape),
    ],
)
@pytest.mark.parametrize("episodes", [2, 30, 1000])
def test_independent_noise_of_any_kind_is_scored(noise, episodes):
    def truth(x, u, rng):
        return 1.05 * x + u + noise(rng, x.shape)

    assert evaluate(policies.Always(), SCALAR, episodes, 5, truth=truth).episodes == episodes


def test_memory_does_not_grow_with_the_episodes():
    def peak(episodes):
        tracemalloc.start()
        evaluate(policies.Threshold(1.0), SCALAR, episodes, 20, truth=nearly(SCALAR))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(100)
    assert peak(100_000) < 1.2 * peak(10_000)


def test_many_episodes_have_a_first_axis():
    run = loop.rollout(policies.Periodic(3), "planar", 10, episodes=4)
    assert run.state.shape == (4, 11, 2) and run.envelope.shape == (11,)
    assert run.transmission_fraction == 0.3 and run.inter_event_times.tolist() == [3] * 8
    assert run.to_frame().query("episode == 2")["state_1"].tolist() == run[2].state[:, 1].tolist()
    assert run.plot().axes and loop.rollout("never", "scalar", 5, truth="bursty").state.shape == (
        6,
        1,
    )
    with pytest.raises(ValueError, match="do not go with"):
        loop.rollout("never", "scalar", episodes=2, ack_prob=0.5)


def test_the_commands_take_a_file_or_a_function(tmp_path):
    SCALAR.replace(noise_cov=3).save(tmp_path / "real.toml")
    (tmp_path / "plant.py").write_text(
        "def f(x, u, rng): return 1.05 * x + u + 3 * rng.normal(size=x.shape)"
    )
    for truth in (f"{tmp_path}/real.toml", f"{tmp_path}/plant.py:f"):
        options = ["--policy", "periodic:3", "--episodes", "300", "--truth", truth, "--json"]
        found = [
            json.loads(CliRunner().invoke(app, [c, *options]).stdout)
            for c in ("evaluate", "benchmark")
        ]
        assert found[0]["verdict"] == found[1]["entries"][0]["verdict"] == "violated"
        assert "truth" in found[1]["note"]
