"""With continuous=True an action above 0 sends, and such a model is a policy like any other."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from ett_gym import evaluate, loop, policies, presets, shield, training
from ett_gym.training import TransmissionVecEnv

SMALL = presets.scalar().replace(initial_state=10)
ACTIONS = np.array([-1, 0, 1e-6, 1, 7, -0.3] * 5, np.float32)


@pytest.mark.parametrize("env_id", ["ETT/Remote-v0", "ETT/ScalarSetPriced-v0"])
def test_every_form_gives_the_discrete_environment_s_episode(env_id):
    plain, single = gym.make(env_id), gym.make(env_id, continuous=True)
    vector = gym.make_vec(env_id, 1, continuous=True)
    for_sb3 = TransmissionVecEnv(env_id, 1, seed=0, continuous=True)
    box = gym.spaces.Box(-1, 1, (1,))
    assert single.action_space == vector.single_action_space == for_sb3.action_space == box
    for env in (plain, single, vector):
        env.reset(seed=0)
    for_sb3.reset()
    for action in ACTIONS:
        seen, reward, *_ = plain.step(int(action > 0))
        for found in (single.step([action]), vector.step([[action]]), for_sb3.step([[action]])):
            assert np.array_equal(np.ravel(found[0]), seen) and found[1] == pytest.approx(reward)
    check_env(single.unwrapped)
    assert gym.make(single.spec).action_space == box


def test_what_makes_no_sense_is_refused():
    (env := gym.make("ETT/Scalar-v0", continuous=True).unwrapped).reset()
    for action in (np.nan, [0.1, 0.2], "send", None):
        with pytest.raises(ValueError, match="continuous action"):
            env.step(action)
    with pytest.raises(AttributeError, match="fixed"):
        env.continuous = False
    for make in (
        lambda: gym.make("ETT/Fleet-v0", continuous=True),
        lambda: TransmissionVecEnv("contention", 1, continuous=True),
        lambda: gym.make("ETT/Scalar-v0", continuous="yes"),
    ):
        with pytest.raises(ValueError, match="continuous"):
            make()
    with pytest.raises(ValueError, match="action > 0"):
        evaluate(lambda seen: np.tanh(seen[..., 1]), "scalar", 10)


def by_hand(model):
    return lambda seen: model.predict(seen, deterministic=True)[0][..., 0] > 0


@pytest.mark.parametrize("kind", [SAC, TD3, PPO])
def test_a_model_is_scored_calibrated_shielded_and_saved(kind, tmp_path):
    envs = VecNormalize(TransmissionVecEnv(SMALL, 2, continuous=True), norm_obs=False)
    model = kind("MlpPolicy", envs, seed=1, policy_kwargs={"net_arch": [16, 16]})
    expected = evaluate(by_hand(model), SMALL, 20, 30).mean_return
    assert evaluate(model, SMALL, 20, 30).mean_return == expected
    assert evaluate(training.export(model), SMALL, 20, 30).mean_return == expected
    assert (
        loop.rollout(model, SMALL, 20).sent == loop.rollout(by_hand(model), SMALL, 20).sent
    ).all()
    for made in (policies.Calibrated(model, SMALL, 2.0), shield(model, SMALL, copies=4)):
        made.save(tmp_path / "policy.npz")
        scores = [
            evaluate(own, SMALL, 20, 30).mean_return for own in (made, tmp_path / "policy.npz")
        ]
        assert scores[0] == scores[1]
    with pytest.raises(ValueError, match="one loop"):
        evaluate(model, "contention", 10)


def test_stacked_frames_and_other_libraries_agents_work_too():
    stacked = PPO("MlpPolicy", VecFrameStack(TransmissionVecEnv(SMALL, 2, continuous=True), 2))
    assert 0 <= evaluate(stacked, SMALL, 10, 20).transmission_fraction <= 1

    class Agent:
        action_space = gym.spaces.Box(-1, 1, (1,))

        def predict(self, seen):
            return np.tanh(np.abs(seen[..., 1:2]) - 0.5)

    scores = [evaluate(p, SMALL, 20, 30).mean_return for p in (Agent(), policies.Threshold(0.5))]
    assert scores[0] == scores[1]
