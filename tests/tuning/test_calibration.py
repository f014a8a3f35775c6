import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, strategies as st
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from support import LiteralModel, problems, run_python, scalar_problem

from ett_gym import ContendedLink, SharedLink, calibrate, evaluate, policies, presets
from ett_gym.evaluation import CalibrationError, benchmark, make_policy
from ett_gym.policies import Calibrated
from ett_gym.training import TransmissionVecEnv

QUICK = scalar_problem(x0=20)
"""Its envelope settles at k = 81."""


def lazy(seen):
    return seen[..., 0] * seen[..., 1] > 3


def observations(env_id="ETT/Scalar-v0", count=64):
    envs = gym.make_vec(env_id, count)
    found = [envs.reset(seed=0)[0]]
    for _ in range(220):
        found.append(envs.step(np.zeros(count, int))[0])
    return np.concatenate(found[::20])


@pytest.fixture(scope="module")
def fitted():
    return calibrate(lazy, QUICK, 2000)


@given(problems(3), st.lists(st.floats(0.2, 20), min_size=1, max_size=6))
def test_it_decides_as_the_equations_say(problem, gains):
    gains, n = gains[: max(problem.settling_time, 1)], problem.dimension
    policy = Calibrated(lambda seen: seen[..., 0] > 1, problem, gains)
    model = LiteralModel(problem, 0)
    for _ in range(25):
        gain = gains[min(model.k, len(gains)) - 1] / model.envelope**0.5
        expected = gain * model.x[0] > 1 or gain * np.linalg.norm(model.x - model.estimate) >= 4
        seen = model.observation
        assert policy.predict(seen)[0] == expected
        np.testing.assert_array_equal(seen[:n], model.observation[:n])
        model.step(expected)


@pytest.mark.slow
def test_a_violating_policy_ends_just_under_the_envelope_in_a_literal_simulation(fitted):
    rng, count = np.random.default_rng(0), 20_000
    x, estimate, ratios, sent = np.full(count, 20.0), np.full(count, 20.0), [], 0
    for k in range(400):
        gain = fitted.gains[min(k, len(fitted.gains)) - 1] / QUICK.envelope(k) ** 0.5
        sends = (k > 0) & ((gain**2 * x * (x - estimate) > 3) | (gain * abs(x - estimate) >= 4))
        estimate = np.where(sends & (rng.random(count) < 0.6), x, estimate)
        x, estimate = 1.05 * x - 0.119 * estimate + rng.normal(size=count), 0.931 * estimate
        ratios.append(np.mean(x * x) / QUICK.envelope(k + 1))
        sent += sends.mean() / 400
    assert max(ratios) < 1 and np.mean(ratios[200:]) > 0.88
    result = evaluate(fitted, QUICK, 4000)
    assert result.verdict == "met" and "calibrate" not in result.reason
    assert result.transmission_fraction == pytest.approx(sent, rel=0.02)
    assert fitted.policy is lazy and fitted.guard_share < 0.02
    assert f"{fitted.gains.min():.3g} to {fitted.gains.max():.3g}" in fitted.summary


@pytest.mark.slow
def test_an_eager_policy_comes_out_cheaper():
    found = calibrate(policies.Threshold(0.01), QUICK, 1000)
    result = evaluate(found, QUICK, 4000)
    assert (result.verdict, found.guard_share) == ("met", 0)
    assert result.transmission_fraction < 0.1


@pytest.mark.slow
def test_a_policy_that_never_sends_does_not_pass_for_a_learner():
    with pytest.warns(UserWarning, match="in part a threshold"):
        found = calibrate(policies.Never(), QUICK, 1000)
    assert (found.guard_share, found.leans_on_guard) == (1, True)
    result = evaluate(found, QUICK, 4000)
    assert result.verdict == "met" and "alone causes 100%" in result.reason
    with pytest.warns(UserWarning, match="100.0%"):  # Nor does it hide behind a second calibration.
        assert calibrate(found, QUICK, 1000).policy is found.policy


def test_a_policy_that_ignores_the_state_is_left_as_it_is():
    found = calibrate(policies.AgeOfInformation(3), QUICK, 1000)
    assert np.ravel(found.gains).tolist() == [1]


@pytest.mark.slow
def test_a_failure_gives_the_nearest_miss_and_the_cause():
    with pytest.raises(CalibrationError, match=r"nearest miss sends.*no policy can meet") as caught:
        calibrate(lazy, scalar_problem(bound=1), 200)
    assert caught.value.nearest.policy is lazy and caught.value.validation.peak_ratio > 1
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with pytest.raises(CalibrationError, match="A link has no safety fallback"):
        calibrate(policies.Never(), presets.fleet(2), 200)
    with pytest.raises(CalibrationError, match="too slow"):
        calibrate(lazy, scalar_problem(rate=0.9999), 200)


def test_a_verdict_on_a_users_policy_names_the_remedy():
    assert "calibrate(policy, problem)" in evaluate(lazy, QUICK, 200).reason
    assert "calibrate" not in evaluate(policies.Threshold(3), QUICK, 200).reason
    assert "calibrate" not in evaluate(lazy, scalar_problem(bound=1), 200).reason


@pytest.mark.slow
def test_the_gains_of_a_function_are_saved_and_put_round_it_again(fitted, tmp_path):
    fitted.save(path := tmp_path / "gains.npz")
    again, seen = Calibrated.load(path, lazy), observations()
    np.testing.assert_array_equal(again.predict(seen)[0], fitted.predict(seen)[0])
    assert again.summary == fitted.summary
    with pytest.raises(ValueError, match=r"Calibrated\.load"):
        policies.load(path)


@pytest.mark.parametrize("normalised", [False, True])
def test_a_calibrated_model_is_one_policy_file(tmp_path, normalised):
    envs = TransmissionVecEnv("scalar", 8)
    model = PPO("MlpPolicy", VecNormalize(envs) if normalised else envs, n_steps=32, seed=0)
    found = Calibrated(model.learn(256), "scalar", np.geomspace(0.5, 3, 100))
    found.save(path := tmp_path / "policy.npz")
    seen = observations()
    np.testing.assert_array_equal(policies.load(path).predict(seen)[0], found.predict(seen)[0])
    plain = policies.load(path).uncalibrated().predict(seen)[0]
    assert (plain != found.predict(seen)[0]).any()
    with pytest.raises(ValueError, match=r"policies\.load"):
        Calibrated.load(path, model)


@pytest.mark.parametrize("name", ["fleet", "contention"])
def test_a_links_network_is_one_file_too(tmp_path, name):
    found = Calibrated(policies.pretrained(name), name, np.geomspace(0.7, 2, 50))
    found.save(tmp_path / "policy.npz")
    own, stored = (evaluate(p, name, 50) for p in (found, policies.load(tmp_path / "policy.npz")))
    assert stored.mean_return == pytest.approx(own.mean_return, rel=1e-3)


def test_a_model_that_overrides_predict_is_not_replaced_by_its_network():
    class Silent(PPO):
        def predict(self, observation, *args, **kwargs):
            return np.zeros(len(observation), int), None

    assert Calibrated(Silent("MlpPolicy", "ETT/Scalar-v0"), "scalar", 1.0).network is None


def test_a_recurrent_model_keeps_its_state():
    model = RecurrentPPO("MlpLstmPolicy", "ETT/Scalar-v0", policy_kwargs={"lstm_hidden_size": 4})
    policy, seen = Calibrated(model, "scalar", 1.0), observations(count=2)[:2]
    own = theirs = None
    for _ in range(3):
        own, theirs = policy.predict(seen, own)[1], model.predict(seen, theirs)[1]
    np.testing.assert_allclose(own, theirs)


@pytest.mark.slow
def test_links_are_calibrated_with_a_gain_for_each_distinct_loop():
    loops = [QUICK, presets.planar(), QUICK]
    for link, policy in (
        (SharedLink(loops), lambda link: policies.Priority(link, "error", 3.0)),
        (ContendedLink(loops), lambda link: policies.Token(link, 3.0)),
    ):
        found = calibrate(policy(link), link, 500, 150)
        assert [len(gains) for gains in found.gains] == [81, 147] and found.guard is None
        result = evaluate(found, link, 2000, 150)
        assert result.verdict == "met" and min(loop.peak_ratio for loop in result.loops) > 0.75


def test_each_contending_loop_may_have_its_own_policy():
    link = presets.contention(2)
    team = [policies.Threshold(1.0), policies.Alone(lazy)]
    scaled = [policies.Threshold(0.5), policies.Alone(lambda seen: lazy(2 * seen))]
    found, expected = (evaluate(p, link, 100) for p in (Calibrated(team, link, 2.0), scaled))
    assert found.mean_return == expected.mean_return


@pytest.mark.slow
def test_the_name_works_in_tables_and_commands():
    assert isinstance(make_policy("calibrated:threshold:3", QUICK, 500), Calibrated)
    (entry,) = benchmark(QUICK, ["calibrated:never"], 500).entries
    assert entry.name == "calibrated:never" and "guard" in entry.result.reason
    with pytest.raises(ValueError, match="needs another policy"):
        make_policy("calibrated", QUICK)


@pytest.mark.slow
def test_it_needs_no_torch(tmp_path):
    code = (
        "import sys, ett_gym; ett_gym.calibrate(lambda s: abs(s[..., 1]) > 2, 'scalar', 500, 50)"
        ".save(sys.argv[1]); assert 'torch' not in sys.modules"
    )
    assert (done := run_python("-c", code, tmp_path / "gains.npz")).returncode == 0, done.stderr
