"""Any environment behind a lossy link, and its trade-off."""

import json
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings, strategies as st
from typer.testing import CliRunner

from ett_gym import Bernoulli, GilbertElliott, Trace
from ett_gym.cli._commands import app
from ett_gym.wrappers import (
    ActionChange,
    LossyLink,
    ObservationChange,
    _tuning,
    swing_up,
    trade_off,
)

PENDULUM = "ett_gym:ETT/Pendulum-v0"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def balance(seen):
    return int(seen[2] + seen[3] > 0)


class Drift(gym.Env):
    """A noisy integrator with a Dict observation, whose episodes differ in length."""

    observation_space = spaces.Dict(x=spaces.Box(-np.inf, np.inf, (1,)), side=spaces.Discrete(2))
    action_space = spaces.Box(-9, 9, (1,))

    def seen(self):
        return {"x": np.float32([self.x]), "side": int(self.x > 0)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.left = 0.0, self.np_random.integers(10, 30)
        return self.seen(), {}

    def step(self, action):
        self.x, self.left = self.x + float(action[0]) + self.np_random.normal(), self.left - 1
        return self.seen(), -1 - self.x**2, False, bool(self.left == 0), {"applied": action[0]}


def centre(seen):
    return np.clip(-0.3 * seen["x"], -9, 9)


@pytest.mark.parametrize(
    ("name", "controller"), [("Pendulum-v1", swing_up), ("CartPole-v1", balance)]
)
def test_always_transmitting_on_a_perfect_link_is_the_unwrapped_episode(name, controller):
    plain, env = gym.make(name), LossyLink(gym.make(name), controller, channel=Bernoulli(1))
    (seen, _), (observation, _), ended = plain.reset(seed=3), env.reset(seed=3), False
    while not ended:
        np.testing.assert_array_equal(env.split_observation(observation).observation, seen)
        seen, reward, *ends, _ = plain.step(controller(seen))
        observation, paid, *own_ends, info = env.step(1)
        assert (paid, info["task_reward"], own_ends) == (reward - 1, reward, ends)
        ended = any(ends)


@settings(max_examples=20)
@given(st.integers(0, 99), st.sampled_from(["hold", "zero"]), st.booleans())
def test_the_actuator_applies_what_last_arrived(seed, between, controlled):
    env = LossyLink(Drift(), centre if controlled else None, between_packets=between)
    rng, parts = np.random.default_rng(seed), env.split_observation(env.reset(seed=seed)[0])
    held, delivered, age = parts.proposed[0] if controlled else 0, parts.observation, 1
    for _ in range(9):
        assert (parts.held[0], parts.inverse_age) == pytest.approx((held, 1 / age))
        np.testing.assert_array_equal(parts.delivered, delivered)
        sends, wanted = rng.integers(2), parts.proposed[0] if controlled else rng.normal()
        observation, *_, info = env.step(sends if controlled else [wanted, sends - 0.5])
        if info["received"]:
            held, delivered, age = wanted, parts.observation, 0
        parts = env.split_observation(observation)
        assert (info["applied"], info["transmitted"]) == (pytest.approx(held), sends)
        assert parts.dropped == (sends and not info["received"])
        held, age = held * (between == "hold"), age + 1


@pytest.mark.parametrize(
    "channel", [Bernoulli(0.6), GilbertElliott(0.2, 0.3), Trace("11010")], ids=str
)
def test_policies_on_one_seed_meet_the_same_losses(channel):
    def arrivals(period):
        env = gym.make(PENDULUM, channel=channel, max_episode_steps=-1)
        env.reset(seed=0)
        return np.array([env.step(k % period == 0)[4]["received"] for k in range(3000)])

    every = arrivals(1)
    np.testing.assert_array_equal(arrivals(3)[::3], every[::3])
    assert every.mean() == pytest.approx(0.6, abs=0.05)
    if isinstance(channel, GilbertElliott):
        assert every[1:][~every[:-1]].mean() == pytest.approx(0.3, abs=0.05)


def test_the_controller_runs_once_a_step_and_forgets_at_a_reset():
    class Counting:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            assert episode_start.item() == (state is None)
            return [(state := (state or 0) + 1)], state

    env = LossyLink(Drift(), Counting())
    for _ in range(2):
        seen = [env.reset()[0], env.step(0)[0], env.step(1)[0]]
        assert env.split_observation(np.array(seen)).proposed.ravel().tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make(PENDULUM),
        lambda: gym.make(PENDULUM, controller=None, channel=GilbertElliott(0.2, 0.3)),
        lambda: LossyLink(gym.make("CartPole-v1"), balance),
        lambda: LossyLink(gym.make("FrozenLake-v1")),
    ],
)
def test_the_checkers_pass_and_the_spec_rebuilds_it(make):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    check_env(env := make(), skip_render_check=True)
    check_for_sb3(env)
    spec = EnvSpec.from_json(env.spec.to_json()) if "ETT" in env.spec.id else env.spec
    twin, action = gym.make(spec), env.action_space.sample()
    np.testing.assert_array_equal(twin.reset(seed=1)[0], env.reset(seed=1)[0])
    np.testing.assert_array_equal(twin.step(action)[0], env.step(action)[0])


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vector_environments_and_a_cost_that_changes(mode):
    envs = gym.make_vec(PENDULUM, 2, mode)
    envs.reset(seed=0)
    envs.set_attr("transmit_cost", [0.25, 3.0])
    _, rewards, _, _, info = envs.step(np.array([1, 1]))
    envs.close()
    assert info["task_reward"] - rewards == pytest.approx([0.25, 3.0])


def changed(**attributes):
    vars(env := Drift()).update(attributes)
    return env


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: LossyLink(changed(action_space=spaces.MultiBinary(2))), "Box or a Discrete"),
        (
            lambda: LossyLink(changed(observation_space=spaces.Sequence(spaces.Discrete(2)))),
            "flatten",
        ),
        (lambda: LossyLink(gym.make("CartPole-v1"), between_packets="zero"), "no zero"),
        (lambda: LossyLink(Drift(), lambda _: [10.0]).reset(), "outside the environment's space"),
        (lambda: LossyLink(Drift(), lambda _: [np.nan]).reset(), "outside"),
        (lambda: LossyLink(gym.make("CartPole-v1"), lambda _: 0.5).reset(), "outside"),
        (lambda: LossyLink(Drift(), 3), "function of the observation"),
        (lambda: LossyLink(Drift(), transmit_cost=-1), "zero or more"),
        (lambda: ActionChange(LossyLink(Drift()), 1), "needs a controller"),
        (lambda: trade_off(Drift()), "behind a LossyLink"),
        (lambda: trade_off(LossyLink(Drift())), "without a controller"),
        (lambda: trade_off(PENDULUM, tolerance=0.2, floor=3), "got both"),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(use, message):
    with pytest.raises(ValueError, match=message):
        use()


def test_the_triggers_compare_what_they_name():
    env = gym.make(PENDULUM)
    batch = np.float32([[1, 0, 3, 1, 0, 0, 1, 1.5, 1, 0], [1, 0, 0, 1, 0, 0, -1, 1, 1, 0]])
    assert ObservationChange(env, 1).predict(batch)[0].tolist() == [1, 0]
    assert ActionChange(env, 1).predict(batch)[0].tolist() == [0, 1]


@pytest.mark.slow
def test_a_trade_off_ranks_everything_and_does_not_depend_on_the_workers(tmp_path):
    env, free = LossyLink(Drift(), centre), LossyLink(Drift())
    policies = {
        "$silent": lambda seen: 0,
        "batched": ActionChange(env, 0.2),
        "by row": lambda seen: ActionChange(env, 0.2).predict(seen)[0],
        "free": (lambda seen: [-0.3 * free.split_observation(seen).observation[-1], 1], free),
    }
    table, again = (
        trade_off(env, policies, tolerance=1, episodes=300, workers=count) for count in (1, 2)
    )
    assert table.to_dict() == again.to_dict()
    rows = {entry.name: entry for entry in table.entries}
    assert table.floor == pytest.approx(2 * rows["always"].task_return)
    assert (table.entries[-1].name, table.entries[-1].verdict) == ("$silent", "violated")
    assert rows["batched"].task_return == pytest.approx(rows["by row"].task_return)
    assert rows["free"].transmission_fraction == 1
    met = [entry.transmission_fraction for entry in table.entries if entry.verdict == "met"]
    assert met == sorted(met) and met[0] < 0.8
    table.save(tmp_path)
    assert len(json.loads((tmp_path / "trade_off.json").read_text())["entries"]) == len(rows)
    assert "not the second-moment objective" in str(table)


@pytest.mark.slow
def test_the_verdict_is_right_about_a_known_mean_and_needs_no_copy():
    """Under silence, x_k has the variance k, and an episode lasts 10 to 29 steps."""
    env = LossyLink(changed(lock=threading.Lock()))
    exact = -np.mean([n + n * (n + 1) / 2 for n in range(10, 30)])
    for factor, verdict in ((1.2, "met"), (0.8, "violated")):
        table = trade_off(env, {"silent": lambda _: [0, -1]}, floor=factor * exact, episodes=1000)
        (entry,) = table.entries
        assert entry.verdict == verdict
        assert abs(entry.task_return - exact) < 1.5 * entry.task_return.half_width


@pytest.mark.slow
def test_the_command_prints_the_pendulum_s_table():
    done = CliRunner().invoke(app, "benchmark pendulum --episodes 30 --workers 1 --json")
    rows = {row["name"].partition(":")[0]: row for row in json.loads(done.stdout)["entries"]}
    assert rows["always"]["task_return"]["mean"] == pytest.approx(-155, abs=40)
    assert rows["action-change"]["transmission_fraction"]["mean"] < 0.6


@pytest.mark.parametrize(("power", "lowest", "highest"), [(0.01, 0.65, 0.8), (1.0, 0.9, 1.0)])
def test_a_level_stays_back_from_the_edge_only_if_that_is_free(monkeypatch, power, lowest, highest):
    def run(env, level, seeds):
        ones = np.ones(len(seeds))
        return _tuning.Sample(ones * (1 - level), ones / level**power, 100 * ones, 0 * ones)

    monkeypatch.setattr(_tuning, "run_rule", run)
    monkeypatch.setattr(_tuning, "rule_of", lambda env, family, level: level)
    monkeypatch.setattr(_tuning, "_first_setting", lambda *_: 0.13)
    floor = _tuning.LeastReturn(np.zeros(50))
    level = _tuning.tuned(None, "action-change", floor, range(50), 100).setting
    assert lowest <= level <= highest


@pytest.mark.parametrize("name", ["success_prob", "channel", "between_packets"])
def test_a_setting_of_the_link_is_refused_rather_than_ignored(name):
    env = gym.make("ETT/Pendulum-v0")
    for change in (
        lambda: env.set_wrapper_attr(name, 0.1),
        lambda: setattr(env.unwrapped, name, 0),
    ):
        with pytest.raises(AttributeError):
            change()
    assert env.get_wrapper_attr("success_prob") == 0.8


def test_a_reset_that_ignores_its_seed_is_warned_of():
    class Unseeded(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset()

    env = LossyLink(Unseeded(gym.make("CartPole-v1", max_episode_steps=3)), lambda seen: 0)
    with pytest.warns(UserWarning, match="with one seed start differently"):
        trade_off(env, episodes=30)
