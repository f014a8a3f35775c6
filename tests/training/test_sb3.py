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
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecMonitor,
    VecNormalize,
)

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


@pytest.mark.slow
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
        env.env_method("step", 1, indices=0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["ansi", "rgb_array", "ansi_list", None])
@pytest.mark.filterwarnings("ignore")
def test_each_method_answers_as_dummy_vec_env_does(mode):
    """With no noise and no loss, separate generators and a shared one give the same episodes."""
    keywords = {"noise_cov": np.zeros((2, 2)), "success_prob": 1, "max_episode_steps": 3}
    keywords["render_mode"] = mode
    ours = TransmissionVecEnv("planar", 3, **keywords)
    theirs = DummyVecEnv([functools.partial(gym.make, "ETT/Planar-v0", **keywords)] * 3)
    calls = [
        lambda env: env.seed(4),
        lambda env: env.set_options([{"initial_state": [3, 4]}, None, {}]),
        lambda env: (env.reset(), env.reset_infos),
        lambda env: env.step(np.array([0, 1, 0])),
        lambda env: env.env_method("render"),
        lambda env: env.env_method("set_wrapper_attr", "transmit_cost", 5.0, indices=[0, 2]),
        lambda env: env.env_method("set_wrapper_attr", "absent", 1, force=False),
        lambda env: env.env_method("get_wrapper_attr", "transmit_cost", indices=2),
        lambda env: env.env_method("has_wrapper_attr", "violation_cost"),
        lambda env: env.env_method("reset", options={"initial_state": [0, 9]}, indices=1),
        lambda env: env.env_method("step", 1),
        lambda env: env.env_method("render", indices=[2, -3]),
        lambda env: (env.step([1, 1, 1]), env.reset_infos),
        lambda env: (env.step_async(np.ones(3, int)), env.step_wait(), env.reset_infos),
        lambda env: env.get_images(),
        lambda env: env.render(),
        lambda env: env.set_attr("note", "mine", indices=[1]),
        lambda env: (env.get_attr("note", 1), env.has_attr("note"), env.has_attr("problem")),
        lambda env: [env.get_attr(name) for name in ("transmit_cost", "bound", "render_mode")],
        lambda env: [env.get_attr(f"{name}_space", 0) for name in ("action", "observation")],
        lambda env: env.env_is_wrapped(Monitor, indices=[0, 1]),
        lambda env: env.set_options(None),
        lambda env: env.reset(),
        lambda env: env.close(),
    ]
    for number, call in enumerate(calls):
        np.testing.assert_equal(call(ours), call(theirs), f"call {number}")


def test_set_attr_changes_the_reward_or_is_refused():
    env = VecMonitor(TransmissionVecEnv(num_envs=2, violation_cost=0))
    env.reset()
    env.set_attr("transmit_cost", 5.0)
    env.set_attr("transmit_cost", 2.0, indices=1)
    assert env.step(np.ones(2, int))[1].tolist() == [-5, -2]
    for name in ("bound", "problem", "success_prob", "max_episode_steps", "transmit_costs"):
        with pytest.raises(AttributeError, match=name):
            env.set_attr(name, 7)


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


def scores(policy, **options):
    return evaluate(policy, "scalar", 50, 60, **options).to_dict()


@pytest.mark.parametrize("algo", [A2C, DQN])
def test_a_normalised_model_is_scored_on_normalised_inputs_or_refused(tmp_path, algo):
    env = VecNormalize(TransmissionVecEnv(num_envs=8))
    model = algo("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0).learn(400)
    # Send when 1/age is below its mean. On raw inputs that never happens.
    layer = model.q_net.q_net[-1] if algo is DQN else model.policy.action_net
    layer.bias.data[:], layer.weight.data[:] = 0, 0
    layer.weight.data[1, 4] = -1
    expected, count = scores(export(model)), env.obs_rms.count
    assert scores(model) == expected != scores(model, normalize=False)
    assert env.obs_rms.count == count

    model.save(tmp_path / "model")
    bare = algo.load(tmp_path / "model")
    assert scores(bare, normalize=env) == scores(export(bare, normalize=env)) == expected
    assert scores(algo.load(tmp_path / "model", env)) == expected
    wrong = [bare, algo.load(tmp_path / "model", VecNormalize(TransmissionVecEnv()))]
    wrong += [algo.load(tmp_path / "model", TransmissionVecEnv())] * (algo is A2C)
    for loaded in wrong:
        for use in (scores, export):
            with pytest.raises(ValueError, match=r"normalize=VecNormalize\.load"):
                use(loaded)


@pytest.mark.parametrize("algo", [A2C, DQN])
def test_normalised_rewards_alone_need_no_statistics(tmp_path, algo):
    env = VecNormalize(TransmissionVecEnv(num_envs=8), norm_obs=False)
    model = algo("MlpPolicy", env, seed=0).learn(80)
    model.save(tmp_path / "model")
    assert scores(algo.load(tmp_path / "model")) == scores(model) == scores(export(model))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(env, 2)),
        gym.wrappers.NormalizeObservation,
    ],
)
def test_a_model_of_changed_observations_is_refused(wrap):
    model = PPO("MlpPolicy", wrap(gym.make("ETT/Scalar-v0")))
    for use in (export, scores, functools.partial(evaluate, problem="reactor")):
        with pytest.raises(ValueError, match="stacked, rescaled"):
            use(model)


def test_an_environment_that_was_stepped_by_hand_is_not_taken_for_a_wrapped_one():
    model = PPO("MlpPolicy", env := gym.make("ETT/Scalar-v0"), n_steps=64, seed=0).learn(64)
    before = scores(model)
    env.reset(seed=5)
    assert scores(model) == before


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


def test_on_a_set_a_start_alone_gives_the_episodes_of_a_dummy_vec_env():
    ours = TransmissionVecEnv("scalar-set", 1)
    dummy = DummyVecEnv([lambda: gym.make("ETT/ScalarSet-v0")])
    for seed in (3, None):
        seen = []
        for env in (ours, dummy):
            if seed is not None:
                env.seed(seed)
            env.set_options({"initial_state": [7.0]})
            seen.append([env.reset(), *(env.step(np.ones(1, int))[0] for _ in range(5))])
        assert np.array_equal(*seen)
    for change in (lambda: setattr(ours, "member", 1), lambda: ours.set_attr("member", 1)):
        with pytest.raises(AttributeError, match="options"):
            change()
