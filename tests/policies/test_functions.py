"""Score the policy that the user wrote, and claim a proof only where it applies."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest

from ett_gym import evaluate, policies, presets
from ett_gym.envs import split_observation
from ett_gym.evaluation import make_policy
from ett_gym.policies import as_policy

SCALAR = presets.scalar()


def pooled(observation):
    seen = split_observation(observation)
    return (np.linalg.norm(seen.error) > 1.5) & (seen.inverse_age < 1 / 6.5)


def test_a_norm_that_would_run_over_the_batch():
    result = evaluate(pooled, SCALAR, 300)
    assert result.verdict == "violated"
    assert result.transmission_fraction == pytest.approx(0.049, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("system", [SCALAR, presets.fleet(2), presets.contention(2)])
def test_a_function_that_differs_only_late_in_the_run_is_scored_again(system):
    def late(observation):
        error, age = np.abs(observation[..., 1]), 1 / observation[..., 4]
        return error > 0.8 if np.max(age) > 300 else age > 400

    def by_row(observation):
        return bool(late(observation))

    found, truth = (evaluate(each, system, 100) for each in (late, by_row))
    assert found.transmission_fraction == truth.transmission_fraction > 0


def calls_for_a_batch(function):
    calls = []
    actor = as_policy(lambda seen: calls.append(1) or function(seen), SCALAR)
    calls.clear()
    actor.predict(gym.make_vec("ETT/Scalar-v0", 50).reset(seed=0)[0])
    return len(calls)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("chance", [0.6, 0.1])
def test_each_row_gets_its_own_coin(seed, chance):
    rng = np.random.default_rng(seed)
    functions = {
        lambda seen: (abs(seen[..., 1]) > 0.6) & (rng.random() < chance): 50,
        lambda seen: (seen[..., 1] > 0) ^ (rng.random() < chance): 50,
        lambda seen: (abs(seen[..., 1]) > 0.6) & (rng.random(seen.shape[:-1]) < chance): 1,
        lambda batch: rng.random(len(batch)) < chance: 1,
    }
    for function, calls in functions.items():
        with pytest.warns(UserWarning, match="fine if\nit is stochastic"):
            assert calls_for_a_batch(function) == calls


def test_plain_batched_functions_stay_fast_and_quiet():
    with warnings.catch_warnings(action="error"):
        assert calls_for_a_batch(lambda batch: np.abs(batch[:, 1]) > 0.6) == 1
        assert calls_for_a_batch(lambda seen: np.abs(seen[..., 1:2]) > 0.6) == 1
        assert calls_for_a_batch(lambda seen: abs(seen[1]) > 0.6) == 50


def test_the_warning_shows_a_policy_with_memory_that_works():
    counter, scope = itertools.count(), {"np": np}
    with pytest.warns(UserWarning, match="memory") as caught:
        as_policy(lambda seen: next(counter) % 2 == 0, SCALAR)
    exec("if True:" + str(caught[0].message).partition(":\n")[2], scope)
    result = evaluate(scope["EveryOther"](), SCALAR, 2000)
    assert (result.verdict, result.transmission_fraction) == ("met", 0.5)


def test_a_model_that_takes_masks_is_refused():
    from sb3_contrib import MaskablePPO

    model = MaskablePPO("MlpPolicy", gym.make("ETT/Scalar-v0"))
    with pytest.raises(ValueError, match="action masks"):
        evaluate(model, SCALAR, 100)

    def masked(seen):
        masks = np.broadcast_to([False, True], (*seen.shape[:-1], 2)).copy()
        return model.predict(seen, action_masks=masks, deterministic=True)[0]

    assert evaluate(masked, SCALAR, 100, 20).transmission_fraction == 1


def test_a_guarded_policy_cannot_change_what_the_ledger_sees():
    def meddling(observation):
        observation[..., :2] /= 1.35
        return np.zeros(observation.shape[:-1], bool)

    guarded, alone = (evaluate(policies.Ledger(SCALAR, g), SCALAR, 300) for g in (meddling, None))
    assert guarded.transmission_fraction == alone.transmission_fraction


def test_a_ledger_that_sees_other_observations_has_no_proof():
    class Statistics:
        norm_obs, obs_rms = True, type("Moments", (), {"count": 5})

        def normalize_obs(self, observation):
            return observation * np.float32([0.9, 0.9, 1, 1, 1, 1])

    ledger = policies.Ledger(SCALAR)
    assert evaluate(ledger, SCALAR, 300, normalize=Statistics()).basis == "simulation"
    ledger.predict = policies.Threshold(0.5).predict
    assert evaluate(ledger, SCALAR, 300).basis == "simulation"


@pytest.mark.parametrize("start", [155.0, 0.0])
def test_a_ledger_without_its_balance_warns_just_after_a_reception(start):
    env = gym.make("ETT/Scalar-v0", initial_state=start, success_prob=1.0)
    ledger = policies.Ledger(env.unwrapped.problem)
    with warnings.catch_warnings(action="error"):
        ledger.predict(env.reset(seed=0)[0])
    with pytest.warns(UserWarning, match="did not see this episode begin"):
        assert ledger.predict(env.step(1)[0])[0] == 1


def test_a_fitted_threshold_takes_most_of_the_learners_lead():
    result = evaluate(make_policy("fitted-threshold", SCALAR, 6000), SCALAR, 6000)
    assert result.verdict == "met"
    assert 0.066 < result.transmission_fraction < 0.074
