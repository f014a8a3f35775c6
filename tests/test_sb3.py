"""Our environments and policies inside Stable-Baselines3 and its relatives."""

import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from ett_gym import evaluate, policies, presets
from ett_gym.training import TransmissionVecEnv, TriggerFeatures, export

torch.set_num_threads(1)


@pytest.mark.parametrize("env_id", presets.ENV_IDS.values())
def test_the_checker_passes_without_warnings(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id, render_mode="ansi"), skip_render_check=False)


def assert_same_episodes(ours, theirs, steps):
    for env in (ours, theirs):
        env.seed(7)
        env.set_options({"initial_state": [3.0, 4.0]})
    np.testing.assert_equal(ours.reset(), theirs.reset())
    for action in np.random.default_rng(0).integers(2, size=(steps, 1)):
        (*arrays, infos), (*expected, expected_infos) = ours.step(action), theirs.step(action)
        for array, wanted in zip(arrays, expected, strict=True):
            np.testing.assert_allclose(array, wanted, rtol=1e-6)
        np.testing.assert_equal(list(infos), list(expected_infos))
        np.testing.assert_equal(list(ours.reset_infos), list(theirs.reset_infos))
    theirs.close()


@pytest.mark.parametrize(
    "kind", [DummyVecEnv, functools.partial(SubprocVecEnv, start_method="spawn")]
)
def test_the_native_vec_env_equals_sb3s_own(kind):
    make = functools.partial(gym.make, "ett_gym:ETT/Planar-v0", max_episode_steps=4)
    assert_same_episodes(TransmissionVecEnv("planar", 1, max_episode_steps=4), kind([make]), 13)


def test_seeds_and_attributes():
    first, same, other = (TransmissionVecEnv(num_envs=3, seed=seed).reset() for seed in (1, 1, 2))
    assert (first == same).all()
    assert len(np.unique([first[:, 1], other[:, 1]])) == 6
    env = TransmissionVecEnv("planar", 2, render_mode="rgb_array")
    env.reset()
    assert env.get_attr("problem", 1) == [presets.planar()]
    assert env.get_attr("action_space") == [gym.spaces.Discrete(2)] * 2
    assert not env.has_attr("absent")
    assert env.render().shape == (960, 800, 3)
    with pytest.raises(ValueError, match="all the environments"):
        env.set_attr("note", 1, indices=0)


def test_evaluate_policy_takes_our_policies():
    env = VecMonitor(TransmissionVecEnv(num_envs=3, max_episode_steps=10, violation_cost=0))
    assert evaluate_policy(policies.Periodic(4), env, 9) == (-2, 0)
    mean, _ = evaluate_policy(
        policies.EventTriggered("scalar"), VecMonitor(TransmissionVecEnv(seed=0)), 64
    )
    assert mean == pytest.approx(-66.5, abs=5)


def observations(problem="scalar"):
    env = TransmissionVecEnv(problem, 32, seed=0)
    env.reset()
    return np.concatenate([env.step(np.arange(32) % 16 == k % 16)[0] for k in range(300)])


def assert_export_acts_alike(model, path, batch, normalised=None):
    # Put the decision boundary in the middle of the data, so that both actions occur.
    seen = batch if normalised is None else normalised
    layer = model.q_net.q_net[-1] if isinstance(model, DQN) else model.policy.action_net
    outputs = []
    hook = layer.register_forward_hook(lambda _, __, output: outputs.append(output))
    model.predict(seen, deterministic=True)
    hook.remove()
    margins = (outputs[0][:, 1] - outputs[0][:, 0]).sort().values[len(seen) // 4 : -len(seen) // 4]
    gap = margins.diff().argmax()
    layer.bias.data[1] -= (margins[gap] + margins[gap + 1]) / 2

    export(model, path)
    expected = model.predict(seen, deterministic=True)[0]
    assert 0.2 < expected.mean() < 0.8
    np.testing.assert_array_equal(policies.load(path).predict(batch)[0], expected)


def test_plain_ppo_trains_from_the_id_and_exports(tmp_path):
    model = PPO("MlpPolicy", "ett_gym:ETT/Scalar-v0", n_steps=128, seed=0).learn(512)
    assert_export_acts_alike(model, tmp_path / "p.npz", observations())
    ours, theirs = (
        evaluate(p, "scalar", 20, 50) for p in (policies.load(tmp_path / "p.npz"), model)
    )
    assert ours.to_dict() == theirs.to_dict()


@pytest.mark.parametrize("algo", [PPO, A2C, DQN])
@pytest.mark.parametrize(
    "network", [{}, {"net_arch": []}, {"features_extractor_class": TriggerFeatures}]
)
def test_exported_models_take_the_same_actions(tmp_path, algo, network):
    model = algo("MlpPolicy", TransmissionVecEnv("reactor", 2), policy_kwargs=dict(network), seed=0)
    assert_export_acts_alike(model, tmp_path / "p.npz", observations("reactor"))


def test_monitor_normalisation_and_callback(tmp_path):
    def wrapped(**options):
        return VecNormalize(
            VecMonitor(TransmissionVecEnv(num_envs=8, max_episode_steps=20)), **options
        )

    env = wrapped()
    callback = EvalCallback(wrapped(training=False), n_eval_episodes=8, eval_freq=20, verbose=0)
    model = PPO("MlpPolicy", env, n_steps=40, seed=0).learn(640, callback)
    assert -20 <= callback.best_mean_reward <= 0
    assert [episode["l"] for episode in model.ep_info_buffer] == [20] * 32
    batch = observations()
    assert_export_acts_alike(model, tmp_path / "p.npz", batch, env.normalize_obs(batch))


def test_a_recurrent_model_is_scored_with_its_memory():
    network = {"lstm_hidden_size": 8, "net_arch": []}
    model = RecurrentPPO(
        "MlpLstmPolicy",
        TransmissionVecEnv(num_envs=4),
        n_steps=16,
        batch_size=32,
        policy_kwargs=network,
        seed=0,
    ).learn(64)
    states, predict = [], model.predict

    def watched(observation, state, **options):
        states.append(state)
        return predict(observation, state, **options)

    model.predict = watched
    assert evaluate(model, "scalar", 10, steps=5).steps == len(states)
    assert states[0] is None
    assert states[1][0].shape == (1, 10, 8)
    with pytest.raises(ValueError, match="got RecurrentActorCriticPolicy"):
        export(model)


def test_other_models_are_not_exported_wrongly():
    with pytest.raises(ValueError, match="got ELU"):
        export(
            PPO("MlpPolicy", TransmissionVecEnv(), policy_kwargs={"activation_fn": torch.nn.ELU})
        )
    with pytest.raises(ValueError, match="ett-gym environment"):
        export(PPO("MlpPolicy", "CartPole-v1"))
