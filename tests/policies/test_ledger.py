"""The cost of silence, and the trigger that it proves."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor
from support import (
    CONTROLLERS,
    COUNTEREXAMPLE,
    LiteralModel,
    own_model,
    pendulum,
    problems,
    random_problem,
    scalar_problem,
    silence_costs,
    tightened,
    with_controller,
)

from ett_gym import GilbertElliott, analysis, evaluate, policies, presets
from ett_gym.evaluation import benchmark, make_policy
from ett_gym.training import TransmissionVecEnv


def our_costs(problem, lags):
    silence = analysis.Silence(problem)
    weights = silence.squared_norm
    for _ in range(lags):
        cost, weights = silence.step(weights)
        units = np.diag(silence.frame.inverse)
        yield cost * np.outer(np.tile(units, 2), units)


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize("bursty", [False, True])
def test_the_identity_is_exact_over_all_paths_of_two_point_noise(bursty, controller):
    """Every value of the noise, state of the link and fate of a packet, for an odd policy."""
    push, last = np.array([1.0, -0.5]), 5
    problem = with_controller(random_problem(4, 2, bursty), controller).replace(
        noise_cov=np.outer(push, push), initial_state=[1, 2]
    )
    transition, success, stationary = problem.channel.chain()
    a, feedback, costs = (
        problem.state_matrix,
        problem.input_matrix @ problem.gain,
        list(our_costs(problem, last)),
    )
    moments, booked, silences = np.zeros(last + 1), np.zeros(last + 1), 0
    # A path is what the sensor has seen, with its joint chance with each state of the link.
    paths = [(stationary, problem.initial_state, problem.initial_state)]
    for k in range(last + 1):
        longer = []
        for chances, x, estimate in paths:
            moments[k] += chances.sum() * x @ x
            error = x - estimate
            if np.sin(7 * x[0] + 3 * error[1]) > 0:
                fates = [(chances * success, x), (chances * (1 - success), estimate)]
            else:
                fates, silences = [(chances, estimate)], silences + 1
                for j in range(k + 1, last + 1):
                    booked[j] += chances @ (costs[j - k - 1] @ error @ np.append(estimate, error))
            for (weight, known), sign in itertools.product(fates, (-1, 1)):
                moved = a @ x + feedback @ known + sign * push
                longer.append((weight @ transition / 2, moved, own_model(problem) @ known))
        paths = longer
    assert silences > 50 and np.abs(booked).max() > 0.1
    np.testing.assert_allclose(analysis.second_moments(problem, last) + booked, moments, rtol=1e-12)


def worst_share_of_slack(problem, ledger, seed, steps, lags):
    """Books kept from the definitions in float64, on a literal episode, against the exact room."""
    costs, (transition, success, belief) = silence_costs(problem, lags), problem.channel.chain()
    times = np.arange(steps + lags + 1)
    room = problem.envelope(times) - analysis.second_moments(problem, steps + lags)
    model, state, books, worst, silences = (
        LiteralModel(problem, seed),
        None,
        np.zeros(len(times)),
        0,
        0,
    )
    for k in range(1, steps + 1):
        action, state = ledger.predict(model.observation.astype(np.float32), state)
        if not action:
            y, later = (
                np.append(model.estimate, model.x - model.estimate),
                slice(k + 1, k + 1 + lags),
            )
            books[later] += costs @ y @ y @ belief
            worst, silences = max(worst, (books[later] / room[later]).max()), silences + 1
        model.step(action)
        belief = belief * (success if model.received else 1 - success if model.dropped else 1)
        belief = belief @ transition / belief.sum()
    return worst, silences / steps


@pytest.mark.slow
@pytest.mark.parametrize("controller", CONTROLLERS)
@settings(max_examples=12)
@given(problems(), st.floats(1.01, 3), st.integers(0, 1000), st.booleans())
def test_every_path_stays_within_its_slack_far_past_the_window(
    controller, problem, slack, seed, guards
):
    problem = with_controller(problem, controller)
    assume(analysis.moment_radius(problem) < 0.98)
    problem = tightened(problem, slack)
    assume(analysis.schedule_meets(problem))
    ledger = policies.Ledger(problem, policies.Random(0.2, seed) if guards else None)
    assert worst_share_of_slack(problem, ledger, seed, steps=200, lags=400)[0] <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        scalar_problem(a=1.002, abar=0.9995, x0=0, bound=1400),
        scalar_problem(a=1.002, abar=-0.9995, x0=30, rate=0.9999, bound=1400),
        pendulum().replace(initial_state=[0, 0], bound=5e-4),
        # Each silence costs most long after the window has ended.
        pendulum().replace(
            state_matrix=[[1.001, 0], [0.01, 0.999]],
            input_matrix=[1, 0],
            gain=[-0.003, 0],
            noise_cov=np.diag([1e-7, 0]),
            initial_state=[0, 0],
            bound=2e-3,
            channel=GilbertElliott(0.1, 0.3),
        ),
    ],
)
def test_slow_plants_stay_within_their_slack_and_save_packets(problem):
    worst, silent = worst_share_of_slack(
        problem, policies.Ledger(problem), 0, steps=2500, lags=3000
    )
    assert 0.02 < worst <= 1
    assert silent > 0.5


@pytest.mark.parametrize(
    ("problem", "sent", "settled"),
    [
        ("scalar", 0.0915, 0.79),
        ("planar", 0.088, 0.57),
        ("reactor", 0.090, 0.68),
        ("bursty", 0.125, 0.85),
        (COUNTEREXAMPLE, 0.498, 0.87),
    ],
)
def test_the_prototypes_figures(problem, sent, settled):
    result = evaluate(policies.Ledger(problem), problem, 3000)
    assert (result.verdict, result.basis) == ("met", "proof")
    assert result.transmission_fraction == pytest.approx(sent, abs=0.0035)
    assert (result.second_moment / result.envelope)[-50:].mean() == pytest.approx(settled, abs=0.02)


def test_a_badly_scaled_plant_still_saves_packets():
    plain, units = presets.planar().replace(initial_state=[0, 0]), np.array([1e5, 1e-4])
    problem = plain.replace(
        state_matrix=units[:, None] * plain.state_matrix / units,
        input_matrix=np.diag(units),
        gain=plain.gain / units,
        noise_cov=plain.noise_cov * np.outer(units, units),
        bound=2e10,
    )
    result = evaluate(policies.Ledger(problem), problem, 1000)
    assert result.transmission_fraction < 0.2
    assert 0.4 < result.sample_second_moment[100:].mean() / problem.bound < 1


def test_it_is_met_all_over_the_counterexamples_map():
    for pole, bound in itertools.product(np.linspace(0.05, 0.9, 6), np.geomspace(1, 16, 9)):
        problem = COUNTEREXAMPLE.replace(gain=pole - 1.1, bound=bound)
        if not analysis.schedule_meets(problem):
            with pytest.raises(ValueError, match="ett-gym check"):
                policies.Ledger(problem)
            continue
        result = evaluate(policies.Ledger(problem), problem, 1000, steps=60)
        assert result.verdict == "met"
        assert result.sample_second_moment[20:].mean() < 1.03 * bound


def test_it_sends_whenever_the_guarded_policy_does():
    ledger, clock = policies.Ledger("planar", policies.Periodic(20)), np.arange(1, 401)
    result = evaluate(ledger, "planar", 200)
    assert (result.send_rate[clock[clock % 20 == 0]] == 1).all()
    assert (result.basis, result.send_rate[1:-1].min() < 0.2) == ("proof", True)


def test_it_guards_models_functions_and_names():
    model = PPO("MlpPolicy", TransmissionVecEnv(num_envs=2), seed=0)
    for guarded in (model, lambda observation: 0):
        assert evaluate(policies.Ledger("scalar", guarded), "scalar", 20, 50).basis == "proof"
    first, again = (benchmark("scalar", ["ledger:random"], 50).entries[0] for _ in range(2))
    assert (first.name, first.result.to_dict()) == ("ledger:random:0.5", again.result.to_dict())


@pytest.mark.parametrize("change", [{"initial_state": 150}, {"success_prob": 0.15}, {"bound": 16}])
def test_no_proof_is_claimed_for_another_problem(change):
    result = evaluate(policies.Ledger("scalar"), presets.scalar().replace(**change), 200)
    assert result.basis == "simulation" or result.verdict == "violated"


def test_a_simulation_that_contradicts_the_proof_is_reported(monkeypatch):
    monkeypatch.setattr("ett_gym.decisions._window.least_slack", lambda *_: np.array([50.0]))
    result = evaluate(policies.Ledger("scalar"), "scalar", 500)
    assert (result.verdict, result.basis) == ("violated", "simulation")
    assert "contradicts" in result.reason


@pytest.mark.parametrize("name", ["ledger", "value"])
def test_a_users_loop_a_batch_and_evaluate_policy_agree(name):
    problem = presets.bursty().replace(initial_state=8)
    policy = make_policy(name, problem, 500, 60)
    env, seen, actions, starts, total = gym.make("ETT/Bursty-v0", problem=problem), [], [], [], 0
    observation, _ = env.reset(seed=0)
    for length in (60, 60):
        state = None
        for k in range(length):
            action, state = policy.predict(observation, state)
            seen.append(observation), actions.append(int(action)), starts.append(k == 0)
            observation, reward, *_ = env.step(action)
            total += reward
        observation, _ = env.reset()
    assert 5 < sum(actions) < 100

    state = None  # The second row restarts out of step with the first.
    for t in range(60):
        rows = [t, t if t < 25 else t + 35]
        batch, state = policy.predict(np.array(seen)[rows], state, np.array(starts)[rows])
        assert batch.tolist() == [actions[row] for row in rows]
    envs = VecMonitor(TransmissionVecEnv(problem, 1, seed=0, max_episode_steps=60))
    assert evaluate_policy(policy, envs, 2)[0] == pytest.approx(total / 2)


def test_a_ledger_that_loses_its_state_sends_and_warns():
    with pytest.warns(UserWarning, match="Pass on the state"):
        assert policies.Ledger("scalar").predict(np.array([0, 0, 0, 1, 0.5, 0]))[0] == 1


def test_a_large_plants_default_table_leaves_the_ledger_out(monkeypatch):
    monkeypatch.setattr("ett_gym.evaluation._catalog.LEDGER_WORK", 1e3)
    assert "would take minutes" in benchmark("planar", None, 100, 20).skipped["ledger"]
    assert benchmark("planar", ["ledger"], 100, 20).entries
