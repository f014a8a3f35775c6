"""Other people's policies are scored as they were trained, or refused."""

import gc
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecNormalize

from ett_gym import calibrate, evaluate, loop, policies, presets, shield, training
from ett_gym._agents import is_policy

SMALL = presets.scalar().replace(initial_state=10)


def sent(policy, **options):
    return evaluate(policy, SMALL, 100, 60, **options).transmission_fraction


class Agent:
    def __init__(self, decide):
        self.decide = decide

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.decide(observation), state


@pytest.mark.parametrize("form", [Agent, lambda function: function])
def test_a_network_in_training_mode_is_scored_in_evaluation_mode_and_left_as_it_was(form):
    net = torch.nn.Sequential(
        torch.nn.BatchNorm1d(1, eps=1e-12), torch.nn.Dropout(), torch.nn.ReLU()
    )
    net[2].eval()

    def decide(seen):
        return (net(torch.tensor(np.abs(seen[:, 1:2])))[:, 0] >= 0.5).numpy()

    assert sent(form(decide)) == sent(policies.Threshold(0.5))
    ours, plain = (loop.rollout(p, SMALL, 40) for p in (form(decide), policies.Threshold(0.5)))
    assert (ours.sent == plain.sent).all()
    assert [part.training for part in net] == [True, True, False] and not net[0].running_mean


class Gate(torch.nn.Module):
    """Its own mode matters, and it calls no other module."""

    def forward(self, seen):
        return seen[:, 1].abs() >= (0.05 if self.training else 0.5)

    def act(self, seen):
        return self.forward(torch.as_tensor(seen)).numpy()


GATES = {"gate": Gate()}


def by_a_global(seen):
    return GATES["gate"].act(seen)


def test_a_network_whose_methods_are_called_directly_is_in_evaluation_mode_too():
    gate, expected = Gate(), sent(policies.Threshold(0.5))
    ways = gate.act, Agent(gate.act), lambda seen: gate.forward(torch.tensor(seen)).numpy()
    for policy in (*ways, by_a_global, lambda seen: by_a_global(seen)):
        assert sent(policy) == expected
    assert gate.training and GATES["gate"].training


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*global hooks")
def test_a_compiled_network_is_scored_and_compiled_only_a_few_times():
    gate, graphs = Gate(), []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    for target in (gate, lambda seen: gate(seen)):
        fast = torch.compile(target, backend=backend, fullgraph=True, dynamic=True)
        found = sent(lambda seen, fast=fast: fast(torch.tensor(seen).reshape(-1, 6)).numpy())
        assert found == sent(policies.Threshold(0.5))
    assert len(graphs) <= 6 and gate.training


def test_a_model_that_is_attached_to_an_action_wrapper_is_refused():
    def flipped():
        return gym.wrappers.TransformAction(gym.make("ETT/Scalar-v0"), lambda a: 1 - a, None)

    model = PPO("MlpPolicy", DummyVecEnv([flipped]), seed=0)
    for use in (sent, training.export, lambda own: calibrate(own, SMALL)):
        with pytest.raises(ValueError, match="attached to an ActionWrapper"):
            use(model)
    assert 0 <= sent(model, normalize=False) <= 1


@pytest.mark.parametrize("name", ["policy.onnx", "policy.PT", "policy.pkl"])
def test_a_policy_is_not_saved_in_silence_under_another_format_s_name(tmp_path, name):
    with pytest.raises(ValueError, match=r"NumPy archive.*policy\.npz"):
        training.export(PPO("MlpPolicy", "ETT/Scalar-v0"), tmp_path / name)
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="NumPy archive"):
        policies.Threshold(1).save(tmp_path / name)


def test_private_names_in_a_rule_are_the_user_s():
    class Helped(policies.Stateless):
        def sends(self, batch):
            return self._decide(batch[:, 1], 0.5, abs) & self._sends(True)

        def _decide(self, error, level, size):
            return size(error) >= level

        def _sends(self, always):
            return always

    class From04(policies.Threshold):
        def _sends(self, batch):
            return super()._sends(2 * batch)

    assert sent(Helped()) == sent(From04(1)) == sent(policies.Threshold(0.5))


def test_one_random_number_for_a_whole_batch_gets_a_warning():
    rng = np.random.default_rng(0)
    for decide in (
        lambda seen, size: np.abs(seen[:, 1]) > rng.exponential(0.6, size),
        lambda seen, size: (np.abs(seen[:, 1]) > 0.8) | (rng.random(size) < 0.1),
    ):
        with pytest.warns(UserWarning, match="one random number for a whole batch"):
            sent(Agent(lambda seen, decide=decide: decide(seen, None)))
        with warnings.catch_warnings(action="error"):
            assert sent(Agent(lambda seen, decide=decide: decide(seen, len(seen)))) > 0


def test_a_policy_whose_row_depends_on_the_others_is_refused():
    rng = np.random.default_rng(0)
    for decide in (
        lambda seen: np.abs(seen[:, 1]) > seen[:, 1].std(),
        lambda seen: np.abs(seen[:, 1]) + 0.05 * rng.random(len(seen)) > np.abs(seen[:, 1]).mean(),
    ):
        with pytest.raises(ValueError, match="depends on the other episodes"):
            sent(Agent(decide))
    # Coins are no such dependence, and nor is reading the common time from the first row.
    assert sent(Agent(lambda seen: rng.random(len(seen)) < 0.3)) == pytest.approx(0.3, abs=0.03)
    assert sent(Agent(lambda seen: np.abs(seen[:, 1]) > seen[0, 3] / 2)) > 0


def test_other_libraries_forms_work():
    def decide(seen):
        return np.abs(seen[:, 1]) >= 0.5

    class OfObservationsAlone:  # As in d3rlpy.
        def predict(self, x):
            return decide(x)

    class OnlyActions:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return decide(observation)

    class Forwarding:
        def __getattr__(self, name):
            return getattr(Agent(decide), name)

    assert is_policy(Forwarding())
    for policy in (OfObservationsAlone(), OnlyActions(), Forwarding()):
        assert sent(policy) == sent(policies.Threshold(0.5))
        assert (
            evaluate(policy, SMALL, 2, 60).mean_return == evaluate(decide, SMALL, 2, 60).mean_return
        )


class CleanAgent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.actor = torch.nn.Linear(6, 2)


@pytest.mark.parametrize("network", [torch.nn.Linear(6, 2), CleanAgent()])
def test_a_bare_network_is_refused_with_the_lines_that_wrap_it(network):
    with pytest.raises(ValueError, match=r"net\(torch.as_tensor\(seen\)\).argmax"):
        sent(network)


def ppo(env, steps=64):
    return PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(steps)


def envs(wrap=lambda env: env):
    return DummyVecEnv([lambda: wrap(gym.make("ETT/Scalar-v0"))])


@pytest.mark.slow
def test_a_model_s_policy_does_not_lose_its_statistics_in_silence():
    plain, model = ppo(envs()), ppo(statistics := VecNormalize(envs()), 256)
    assert sent(plain.policy) == sent(plain)
    with pytest.raises(ValueError, match="Give the model itself"):
        sent(model.policy)
    assert sent(model.policy, normalize=statistics) == sent(model)
    (fresh := VecNormalize(envs())).reset()
    with pytest.warns(UserWarning, match="may not be its statistics"):
        sent(model, normalize=fresh)
    orphan = model.policy
    del model
    gc.collect()
    with pytest.warns(UserWarning, match="policy alone"):
        sent(orphan)


@pytest.mark.parametrize("factors", [2, [2, 2, 1, 1, 1, 1]])
@pytest.mark.parametrize("outer", [lambda e: e, lambda e: VecNormalize(e, norm_obs=False)])
def test_a_model_of_transformed_observations_is_not_taken_for_one_of_raw_ones(factors, outer):
    def doubled(env):
        change = np.float32(factors).__mul__
        return gym.wrappers.TransformObservation(env, lambda seen: seen * change(1), None)

    model = ppo(outer(envs(doubled)))
    for refused in (training.export, sent):
        with pytest.raises(ValueError, match="a wrapper changes the observations"):
            refused(model)


def test_an_export_is_compared_with_its_model():
    model = ppo(envs(), 0)
    head = model.policy.action_net
    model.policy.action_net = torch.nn.Sequential(head)
    assert (
        training.export(model).predict(np.ones(6))[0]
        == model.predict(np.ones(6), deterministic=True)[0]
    )
    with head.register_forward_hook(lambda module, given, out: -out):
        with pytest.raises(ValueError, match="would act otherwise"):
            training.export(model)
        assert policies.Calibrated(model, SMALL, 1).network is None
    model.policy.mlp_extractor.policy_net[3] = torch.nn.ReLU()
    with pytest.raises(ValueError, match="one kind of activation"):
        training.export(model)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_failed_sensor_does_not_silence_the_loop(value):
    seen = np.float32([value, value, 1, 1, 1, 0])
    guard = policies.Calibrated(lambda seen: seen[..., 1] > 9, "scalar", 1)
    for policy in (
        policies.Threshold(1),
        policies.pretrained("scalar"),
        guard,
        policies.Ledger(SMALL),
    ):
        with pytest.raises(ValueError, match="must be finite"):
            policy.predict(seen)


@pytest.mark.slow
def test_a_rule_that_no_gain_moves_says_so():
    with pytest.warns(UserWarning, match="same at any gain.*tune"):
        found = calibrate(
            lambda seen: np.abs(seen[..., 1]) >= 0.1 * np.abs(seen[..., 0]), SMALL, 200
        )
    assert "same at any gain" in evaluate(found, SMALL, 200).reason


def test_a_draft_decides_nearly_as_its_network_on_any_number_of_threads():
    from ett_gym._workers import parallel

    network = training.export(ppo(envs()))
    rows = np.random.default_rng(0).normal(size=(1500, 6)).astype(np.float32)
    draft, exact = policies.draft_of(network), network.scores(rows)
    np.testing.assert_allclose(alone := draft.scores(rows), exact, atol=1e-3 * np.abs(exact).max())
    with parallel.worker_pool(3):
        np.testing.assert_array_equal(draft.scores(rows), alone)
    assert type(draft) is not type(network)


class Repeats(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Unchanged(gym.ActionWrapper):
    def action(self, action):
        return action


class Flips(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(1 - actions)

    def step_wait(self):
        return self.venv.step_wait()


def behind(wrapper, **options):
    return DummyVecEnv([lambda: wrapper(gym.make("ETT/Scalar-v0", **options))])


def test_an_unknown_wrapper_is_named_and_a_known_one_is_not():
    for envs, name in ((behind(Repeats), "Repeats"), (Flips(behind(Monitor)), "Flips")):
        model = PPO("MlpPolicy", envs, seed=0)
        with pytest.warns(UserWarning, match=f"behind {name}, and"):
            sent(model)
    model.harmless_wrappers = True
    scaled = behind(lambda env: gym.wrappers.TransformReward(env, abs))
    rescaled = behind(lambda env: gym.wrappers.RescaleAction(env, -1, 1), continuous=True)
    others = [PPO("MlpPolicy", VecNormalize(envs)) for envs in (scaled, rescaled)]
    with warnings.catch_warnings(action="error"):
        assert all(0 <= sent(each) <= 1 for each in (model, *others))


def test_the_cure_for_a_harmless_wrapper_keeps_the_statistics():
    envs = VecNormalize(behind(Unchanged))
    model = PPO("MlpPolicy", envs, seed=0, n_steps=64).learn(64)
    for options in ({}, {"normalize": False}):
        with pytest.raises(ValueError, match="Unchanged.*harmless_wrappers = True"):
            sent(model, **options)
    model.harmless_wrappers = True
    by_hand = sent(lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0])
    assert sent(model) == by_hand != sent(model, normalize=False)


def test_another_box_is_refused_by_its_name():
    envs = behind(lambda env: gym.wrappers.RescaleAction(env, 0, 1), continuous=True)
    model = PPO("MlpPolicy", envs)
    model.env = None  # As after loading.
    for use in (sent, lambda policy: shield(policy, SMALL)):
        with pytest.raises(ValueError, match=r"Box\(0\.0, 1\.0"):
            use(model)


def test_a_module_s_own_train_method_decides_what_evaluation_mode_is():
    class Noisy(torch.nn.Module):
        level = 9.0

        def train(self, mode=True):
            self.level = 9.0 if mode else 0.5
            return super().train(mode)

        def forward(self, seen):
            return seen[..., 1].abs() >= self.level

    network = Noisy()
    found = sent(lambda seen: network(torch.as_tensor(seen)).numpy())
    assert found == sent(policies.Threshold(0.5)) and network.training and network.level == 9
