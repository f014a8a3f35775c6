"""The bound that needs no model."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from ett_gym import calibrate, evaluate, loop, policies, presets, shield
from ett_gym.evaluation import make_policy
from ett_gym.policies import DebtWarning, SelfTuning

SCALAR = presets.scalar().replace(initial_state=0)


def test_it_follows_its_equations():
    rng, shown = np.random.default_rng(0), []

    class Recorder:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            shown.append(observation[0].copy())
            return np.zeros(1, int), None

    policy, state, debt = SelfTuning(Recorder(), "scalar", 10), None, 0.0
    for k, size in enumerate([*rng.uniform(0, 1.5, 40), *[0] * 30, 7, 1, *[0] * 20]):
        root_bound = 0.5 if k < 40 else 1.0
        action, state = policy.predict([size, 0.1, 0, root_bound, 0.5, 0], state)
        debt = max(debt + size**2 - 0.98, 0 if k < 40 else -10)
        assert state.debt == pytest.approx(debt) and action == (debt >= 25)
        assert shown[-1][1] == pytest.approx(0.1 * np.exp(min(debt / 10, 2.5)), rel=1e-5)


@settings(max_examples=4)
@given(st.floats(0.3, 1.4), st.floats(0.6, 1), st.sampled_from([0.3, 3.0, 1e9]))
def test_any_policy_keeps_the_time_average_on_a_wrong_model(variance, success, level):
    real = SCALAR.replace(noise_cov=variance, success_prob=success)
    policy = SelfTuning(policies.Threshold(level), SCALAR, 20)
    run = loop.rollout(policy, SCALAR, 2500, episodes=20, truth=real)
    assert run.squared_norm[:, 500:].mean() < 0.99 * SCALAR.bound  # The debt has built up by then.


def test_it_counts_what_a_sensor_and_a_delay_hide():
    remote = presets.remote().replace(initial_state=np.zeros(4))
    policy = SelfTuning(policies.Threshold(1.0), remote, 100)
    assert evaluate(policy, remote, 100, 1500).settled.ratio == pytest.approx(0.98, abs=0.03)


def test_the_user_is_told_where_even_always_transmitting_misses():
    with pytest.warns(DebtWarning, match="own model"):
        SelfTuning(policies.Never(), SCALAR.replace(bound=5))
    policy = SelfTuning(policies.Threshold(1), SCALAR, 50)
    with pytest.warns(DebtWarning, match="keeps growing"):
        loop.rollout(policy, SCALAR, 1500, truth=SCALAR.replace(noise_cov=4))
    with warnings.catch_warnings(action="error"):
        loop.rollout(policy, SCALAR, 1500, episodes=50)


def test_it_saves_works_by_name_and_goes_behind_a_shield(tmp_path):
    named = make_policy("shielded:self-tuning:threshold:0.9", "scalar")
    named.save(tmp_path / "both.npz")
    loaded = policies.load(tmp_path / "both.npz")
    assert repr(loaded.policy) == "SelfTuning(Threshold(0.9), time_constant=1000)"
    results = [evaluate(each, "scalar", 256, 60) for each in (named, loaded)]
    assert results[0].mean_return == results[1].mean_return and results[1].basis == "proof"
    assert loop.rollout("self-tuning:threshold:0.9", "scalar").transmission_fraction > 0
    bare = make_policy("self-tuning", SCALAR, 200)
    assert isinstance(bare.policy, policies.ValueOfInformation)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: SelfTuning(policies.Never(), "walk"), "envelope"),
        (lambda: SelfTuning(policies.Never(), "fleet"), "single loop"),
        (lambda: SelfTuning(policies.Never(), "scalar-set"), "single loop"),
        (lambda: SelfTuning(policies.Never(), "scalar", 0.5), "at least 1"),
        (lambda: SelfTuning(shield("never", "scalar"), "scalar"), "shield outside"),
        (lambda: calibrate(SelfTuning(policies.Never(), "scalar"), "scalar"), "SelfTuning must"),
        (lambda: shield("self-tuning:never", "scalar", send_prob=0.9), "hold a packet back"),
    ],
)
def test_what_would_void_it_is_refused(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()
