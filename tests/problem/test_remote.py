"""Noisy sensors, delay and the quadratic cost."""

import collections
import copy

import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings, strategies as st
from support import LiteralModel, problems, scalar_problem

from ett_gym import Bernoulli, Problem, Sensor, analysis, evaluate, policies, presets
from ett_gym.evaluation import sweep, tune_value


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


class QueueModel:
    """The plant, a Kalman filter, a queue of packets and a controller that predicts from them."""

    def __init__(self, problem, seed):
        self.p, a, sensor = problem, problem.state_matrix, problem.sensor
        self.link = LiteralModel(problem.replace(sensor=None, delay=0), 0)
        self.link.rng = self.rng = np.random.default_rng(seed)
        self.link.good_chance = problem.channel.chain()[2][0]
        self.x = self.sensed = self.estimate = problem.initial_state
        if sensor is not None:
            c, predicted = sensor.output_matrix, problem.noise_cov
            for _ in range(3000):
                self.gain = predicted @ c.T @ np.linalg.inv(c @ predicted @ c.T + sensor.noise_cov)
                filtered = predicted - self.gain @ c @ predicted
                predicted = a @ (filtered + filtered.T) / 2 @ a.T + problem.noise_cov
            self.x = self.x + root(filtered) @ self.rng.standard_normal(len(a))
        self.queue, self.inputs = collections.deque([None] * problem.delay), []
        self.step(0)

    def control(self):
        """Take the packet that arrives now, and bring it up to date with the inputs since."""
        p, packet = self.p, self.queue.popleft()
        if packet is not None:
            self.estimate = packet
            for u in self.inputs[len(self.inputs) - p.delay :]:
                self.estimate = p.state_matrix @ self.estimate + p.input_matrix @ u
        self.inputs.append(u := p.gain @ self.estimate)
        self.estimate = p.state_matrix @ self.estimate + p.input_matrix @ u
        return u

    def step(self, action):
        p, sensor = self.p, self.p.sensor
        if sensor is None:
            noise, delivers = self.link.draw()
        else:
            unit = self.rng.standard_normal(p.dimension + len(sensor.noise_cov))
            noise, blur = (
                root(p.noise_cov) @ unit[: p.dimension],
                root(sensor.noise_cov) @ unit[p.dimension :],
            )
            delivers = self.link.delivers()
        self.queue.append(self.sensed if action and delivers else None)
        self.u = self.control()
        self.x = p.state_matrix @ self.x + p.input_matrix @ self.u + noise
        if sensor is None:
            self.sensed = self.x
        else:
            guess = p.state_matrix @ self.sensed + p.input_matrix @ self.u
            self.sensed = guess + self.gain @ (sensor.output_matrix @ (self.x - guess) + blur)

    def predictions(self):
        """The sensor's of x at `delay` steps ahead, and the controller's if no more is sent."""
        twin, ahead = copy.copy(self), self.sensed
        twin.queue, twin.inputs = copy.copy(self.queue), self.inputs.copy()
        for _ in range(self.p.delay):
            ahead = self.p.state_matrix @ ahead + self.p.input_matrix @ twin.control()
        return ahead, twin.estimate


def assert_matches_the_queue_model(problem, seed, steps):
    n, m = problem.input_matrix.shape
    q, r = np.diag(np.arange(1.0, n + 1)), np.diag(np.arange(2.0, m + 2))
    env = gym.make("ETT/Scalar-v0", problem=problem, state_cost=q, input_cost=np.diag(r))
    model, weight = (
        QueueModel(problem, seed),
        np.eye(n) if problem.norm_weight is None else problem.norm_weight,
    )
    env.reset(seed=seed)
    for k, action in enumerate(np.random.default_rng(seed).random(steps) < 0.4, start=2):
        observation, reward, _, _, info = env.step(action)
        model.step(action)
        squared, start = model.x @ weight @ model.x, problem.initial_state
        envelope = max(
            problem.overshoot * problem.rate ** (2 * k) * start @ weight @ start, problem.bound
        )
        ahead, believed = model.predictions()
        seen = np.array([ahead, ahead - believed]) @ root(weight) / envelope**0.5
        np.testing.assert_allclose(observation[: 2 * n], seen.ravel(), rtol=1e-4, atol=1e-5)
        cost = model.x @ q @ model.x + model.u @ r @ model.u
        expected = (
            squared,
            envelope,
            cost,
            -1.0 * action - cost - min(max(squared / envelope - 1, 0), 100) / 4,
        )
        assert (
            info["squared_norm"],
            info["envelope"],
            info["control_cost"],
            reward,
        ) == pytest.approx(expected)


def test_remote_matches_a_literal_queue_and_filter():
    assert_matches_the_queue_model(presets.remote(), 0, 400)


@st.composite
def extended_problems(draw):
    problem, rng = draw(problems(9)), np.random.default_rng(draw(st.integers(0, 1000)))
    n, changes = (
        problem.dimension,
        {"delay": draw(st.integers(0, 4)), "overshoot": draw(st.sampled_from([1, 3]))},
    )
    if outputs := draw(st.integers(0, 3)):
        changes |= {
            "sensor": Sensor(rng.normal(size=(outputs, n)), rng.uniform(0.1, 2, outputs)),
            "noise": "gaussian",
        }
    if draw(st.booleans()):
        changes["norm_weight"] = scipy.linalg.toeplitz(0.5 ** np.arange(n)) * rng.uniform(0.5, 2)
    return problem.replace(**changes)


@pytest.mark.slow
@settings(max_examples=30)
@given(extended_problems(), st.integers(0, 1000))
def test_random_problems_match_a_literal_queue_and_filter(problem, seed):
    assert_matches_the_queue_model(problem, seed, 25)


@pytest.mark.slow
@settings(max_examples=20)
@given(extended_problems())
def test_exact_and_conditional_moments_are_those_of_the_true_state(problem):
    for policy in (policies.Periodic(2), policies.Threshold(0.4)):
        result = evaluate(policy, problem, 20_000, steps=12)
        np.testing.assert_allclose(result.second_moment, result.sample_second_moment, rtol=0.08)
        assert "disagree" not in result.reason


def test_the_filter_is_python_controls():
    problem = presets.remote()
    a, sensor = problem.state_matrix, problem.sensor
    predictor_gain, _, _ = control.dlqe(
        a, np.eye(4), sensor.output_matrix, problem.noise_cov, sensor.noise_cov
    )
    np.testing.assert_allclose(a @ problem.reduction.filter_gain, predictor_gain, rtol=1e-8)


def test_remotes_reference_values():
    problem = presets.remote()
    found = [problem.reduction.filter_cov.trace(), problem.offset, problem.basic.noise_cov.trace()]
    found += [analysis.limit_second_moment(problem, period) for period in (1, 3)]
    assert found == pytest.approx([0.224953, 0.279739, 0.036415, 0.615705, 1.019644], abs=1e-6)
    for policy, sent in ((policies.Ledger(problem), 0.090), (policies.Threshold(0.8), 0.078)):
        result = evaluate(policy, "remote", 4000)
        assert (result.verdict, result.transmission_fraction) == (
            "met",
            pytest.approx(sent, abs=0.002),
        )
    assert result.peak_ratio == pytest.approx(0.94, abs=0.025)
    report = analysis.check(problem)
    assert (report.verdict, report.paper_conditions_hold) == ("feasible", False)


def test_a_perfect_sensor_changes_no_moment_and_a_partial_one_may_be_exact():
    plain = presets.planar()
    np.testing.assert_allclose(
        *(analysis.second_moments(p, 9, 2) for p in (plain, plain.replace(measurement_noise=0)))
    )
    assert_matches_the_queue_model(plain.replace(sensor=Sensor([1, 0], 0), delay=1), 0, 30)


def test_from_system_takes_c_from_the_model():
    spec = {
        "noise_cov": 1e-3,
        "initial_state": [1, 0],
        "rate": 0.98,
        "bound": 9,
        "channel": Bernoulli(1),
    }
    model = control.ss([[0, 1], [9.81, 0]], [[0], [1]], [[1, 0]], 0)
    assert Problem.from_system(model, 0.1, measurement_noise=0.2, **spec).sensor == Sensor(
        [1, 0], 0.2
    )
    assert Problem.from_system(model, 0.1, **spec).sensor is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {
                "state_matrix": np.diag([1.1, 0.5]),
                "gain": -np.eye(2) / 2,
                "sensor": Sensor([0, 1], 1),
            },
            "not detectable.*1.1",
        ),
        ({"sensor": Sensor([1, 0], 1), "noise": "laplace"}, "needs Gaussian noise"),
        ({"sensor": Sensor([1, 0, 0], 1)}, "2 columns"),
        ({"sensor": Sensor([[1, 0], [1, 0]], 0)}, "no steady-state Kalman filter"),
        ({"sensor": Sensor([1, 0], 1), "measurement_noise": 1}, "got both"),
        ({"delay": 101}, "at most 100"),
        ({"delay": 0.5}, "whole number"),
    ],
)
def test_what_the_model_does_not_cover_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        presets.planar().replace(**changes)


@pytest.mark.parametrize(
    ("problem", "proof"),
    [
        (scalar_problem().replace(delay=10), "noise that no policy can report"),
        (scalar_problem(x0=0).replace(measurement_noise=200), "noise that no policy can report"),
        (scalar_problem(abar=0.97, x0=5, bound=18).replace(delay=4), "every policy has"),
    ],
)
def test_proofs_count_the_floor(problem, proof):
    report = analysis.check(problem)
    assert (report.verdict, proof in report.reasons[0]) == ("infeasible", True)
    assert evaluate(policies.Threshold(0.1), problem, 500).verdict == "violated"
    assert analysis.schedule_meets(problem.replace(bound=report.remedy.bound))


@pytest.mark.slow
def test_the_model_based_rules_work_through_the_reduction():
    problem = scalar_problem(bound=30).replace(delay=3, measurement_noise=2)
    value = evaluate(tune_value(problem, 3000), problem, 3000)
    assert value.verdict == "met"
    assert 0.85 < analysis.transmission_lower_bound(problem) / value.transmission_fraction < 1
    for rule in (policies.Ledger, policies.ExactLookahead):
        result = evaluate(rule(problem), problem, 2000)
        assert 0.6 < result.sample_second_moment[250:].mean() / 30 < 1


@pytest.mark.parametrize("mode", ["next_step", "same_step"])
def test_a_vector_environment_keeps_each_members_queue(mode):
    envs = gym.make_vec("ETT/Remote-v0", 3, autoreset_mode=mode, max_episode_steps=9, input_cost=1)
    envs.reset(seed=0)
    envs.step(np.ones(3, int))
    twin = copy.deepcopy(envs)
    envs.reset(options={"reset_mask": np.array([False, True, False])})
    twin.np_random = copy.deepcopy(envs.np_random)
    for _ in range(6):
        ours, theirs = envs.step(np.ones(3, int)), twin.step(np.ones(3, int))
        np.testing.assert_array_equal(ours[1][::2], theirs[1][::2])
    assert all(envs.step(np.ones(3, int))[4]["control_cost"].shape == (3,) for _ in range(12))


def test_the_control_cost_is_the_lqg_cost_on_a_perfect_link():
    problem = presets.reactor().replace(success_prob=1, initial_state=np.zeros(4))
    result = evaluate(policies.Always(), problem, 500, violation_cost=0, state_cost=1, input_cost=1)
    riccati = scipy.linalg.solve_discrete_are(
        problem.state_matrix, problem.input_matrix, np.eye(4), np.eye(2)
    )
    assert result.control_cost == pytest.approx(np.trace(riccati @ problem.noise_cov), rel=0.02)
    assert (
        abs(result.mean_return + 400 * (1 + result.control_cost))
        < 2 * result.mean_return.half_width
    )
    env = gym.make("ETT/Scalar-v0", violation_cost=0)
    assert "control_cost" not in env.reset(seed=0)[1]
    env.set_wrapper_attr("state_cost", 2)
    _, reward, _, _, info = env.step(0)
    assert reward == pytest.approx(-2 * info["squared_norm"])


@pytest.mark.slow
def test_a_sweep_over_the_delay(tmp_path):
    study = "problem = 'remote'\npolicies = 'ledger'\nepisodes = 200\ngrid.delay = [0, 4, 40]"
    (tmp_path / "study.toml").write_text(study)
    first, second, last = sweep(tmp_path / "study.toml", tmp_path / "out", workers=0).rows
    assert first["transmission_fraction"] < second["transmission_fraction"]
    assert (second["basis"], last["status"]) == ("proof", "infeasible")


@pytest.mark.parametrize("noise", [1e-8, 1e-9, 1e-12, 1e-16])
def test_a_filter_is_found_however_noisy_the_sensor(noise):
    given = {"initial_state": [0, 0], "rate": 0.9, "bound": 9, "channel": {"success_prob": 1}}
    plant = [[0, 1], [9.81, 0]], [0, 1]
    problem = Problem.from_system(plant, 0.1, noise_cov=noise, measurement_noise=1, **given)
    a, known = problem.state_matrix, np.eye(2)
    for _ in range(500):
        ahead = a @ known @ a.T + noise * np.eye(2)
        gain = np.linalg.solve(ahead + np.eye(2), ahead).T
        known = (np.eye(2) - gain) @ ahead @ (np.eye(2) - gain).T + gain @ gain.T
    assert problem.offset == pytest.approx(known.trace(), rel=1e-6)


@pytest.mark.parametrize("size", [1e-7, 1e-12, 1e9])
def test_lqr_is_found_in_any_units_of_input(size):
    given = {"initial_state": [0, 0], "rate": 0.9, "bound": 9, "channel": {"success_prob": 1}}
    problem = Problem.from_system(([[0, 1], [9.81, 0]], [0, size]), 0.01, noise_cov=1, **given)
    a, b, cost = problem.state_matrix, problem.input_matrix, np.eye(2)
    for _ in range(5000):
        gain = -np.linalg.solve(1 + b.T @ cost @ b, b.T @ cost @ a)
        cost = (a + b @ gain).T @ cost @ (a + b @ gain) + gain.T @ gain + np.eye(2)
    np.testing.assert_allclose(problem.gain, gain, rtol=1e-4)
