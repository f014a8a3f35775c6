"""Many loops on one link."""

import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import env_checker
from support import LiteralModel, scalar_problem
from typer.testing import CliRunner

from ett_gym import SharedLink, Trace, analysis, evaluate, policies, presets
from ett_gym.cli._commands import app
from ett_gym.envs import split_observation
from ett_gym.evaluation import benchmark, make_policy, sweep
from ett_gym.training import TransmissionVecEnv, train

ID = "ETT/Fleet-v0"
MIXED = ["scalar", "remote", "bursty", "scalar", "planar"]


@pytest.mark.parametrize("name", ["bursty", "remote"])
def test_a_link_with_one_loop_gives_that_loops_episodes_and_scores(name):
    shared, alone = gym.make(ID, loops=[name]), gym.make("ETT/Scalar-v0", problem=name)
    np.testing.assert_array_equal(shared.reset(seed=1)[0], alone.reset(seed=1)[0])
    for action in np.random.default_rng(0).integers(2, size=50):
        (*ours, info), (*theirs, expected) = shared.step(action), alone.step(action)
        np.testing.assert_equal(ours, theirs)
        assert {key: value.item() for key, value in info.items()} == expected
    scored = evaluate(policies.Priority(SharedLink([name]), "error", 0.6), SharedLink([name]), 300)
    assert scored.loops[0].to_dict() == evaluate(policies.Threshold(0.6), name, 300).to_dict()


def test_unequal_loops_follow_their_own_equations():
    loops = [presets.scalar(), presets.reactor(), presets.bursty()]
    env, rng = gym.make(ID, loops=loops, slots=2), np.random.default_rng(3)
    models = [LiteralModel(loop, rng) for loop in loops]  # One generator, loop after loop.
    env.reset(seed=3)
    for action in np.random.default_rng(0).integers(4, size=(60, 2)):
        observation, reward, _, _, info = env.step(action)
        sends = [number in action for number in (1, 2, 3)]
        for model, send in zip(models, sends, strict=True):
            model.step(send)
        np.testing.assert_allclose(
            observation, np.hstack([m.observation for m in models]), 1e-5, 1e-6
        )
        assert reward == pytest.approx(-sum(sends) - sum(m.cost for m in models) / 4)
        assert info["transmitted"].tolist() == sends
        assert info["squared_norm"] == pytest.approx([m.x @ m.x for m in models])


def test_equal_loops_keep_their_places_among_others():
    envs = gym.make_vec(ID, 2, loops=["scalar", "planar", "scalar"])
    starts = [[10, 0, 20, 30], [40, 50, 0, 60]]
    _, info = envs.reset(seed=0, options={"initial_state": starts})
    np.testing.assert_allclose(
        info["envelope"], (0.98 * np.array([[10, 20, 30], [40, 50, 60]])) ** 2
    )
    envs.set_attr("transmit_cost", [2, 5])
    envs.violation_cost = 0
    observation, reward, _, _, info = envs.step([3, 2])
    assert info["transmitted"].tolist() == [[False, False, True], [False, True, False]]
    assert reward.tolist() == [-2, -5]
    np.testing.assert_allclose(
        observation[:, 14] ** 2, (info["squared_norm"] / info["envelope"])[:, 2], 1e-5
    )


@pytest.mark.parametrize("keywords", [{}, {"loops": MIXED, "slots": 2}])
def test_both_checkers_pass_and_a_copy_goes_on_alike(keywords, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    env = gym.make(ID, **keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)
        env_checker.check_env(env)
    twin, action = pickle.loads(pickle.dumps(env)), env.action_space.sample()
    np.testing.assert_equal(twin.step(action), env.step(action))
    assert (
        gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.problem == env.unwrapped.problem
    )


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_native_vector_environment_equals_gymnasiums_own(mode):
    keywords = {"loops": MIXED, "slots": 2, "max_episode_steps": 4, "state_cost": 0.1}
    native, plain = (
        gym.make_vec(ID, 1, autoreset_mode=mode, **keywords),
        gym.make_vec(ID, 1, "sync", {"autoreset_mode": mode}, **keywords),
    )
    np.testing.assert_equal(native.reset(seed=4), plain.reset(seed=4))
    for action in np.random.default_rng(0).integers(6, size=(14, 1, 2)):
        ours, theirs = native.step(action), plain.step(action)
        if "final_obs" in theirs[4]:
            np.testing.assert_equal(ours[4].pop("final_obs")[0], theirs[4].pop("final_obs")[0])
        np.testing.assert_equal(ours, theirs)
        if mode is AutoresetMode.DISABLED and ours[3].any():
            np.testing.assert_equal(
                *(e.reset(options={"reset_mask": ours[3]}) for e in (native, plain))
            )


def test_a_masked_reset_restarts_every_loop_of_those_links_only():
    envs = gym.make_vec(ID, 3, loops=MIXED)
    first = envs.reset(seed=0)[1]["envelope"]
    before = envs.step([1, 2, 3])[0]
    after, info = envs.reset(options={"reset_mask": np.array([False, True, False])})
    np.testing.assert_array_equal(after[::2], before[::2])
    np.testing.assert_array_equal(info["envelope"][1], first[1])


@pytest.mark.parametrize("action", [9, -1, 1.0, [1, 2], None])
def test_a_bad_action_changes_nothing(action):
    env = gym.make(ID)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="1 to 8"):
        env.step(action)
    np.testing.assert_equal(env.step(1), twin.step(1))


def test_frames_show_each_loop_and_who_had_the_slot():
    frames = {}
    for mode, last in (("ansi", 3), ("rgb_array", 3), ("rgb_array", 5)):
        env = gym.make(ID, render_mode=mode, success_prob=1, noise_cov=0)
        env.reset(seed=0)
        env.step(0), env.step(last)
        frames[mode, last] = env.render()
    lines = frames["ansi", 3].splitlines()
    assert (lines[0], lines[5][:6], lines[6].strip(), lines[8].strip()) == (
        "k = 3   served: 3",
        "loop 3",
        ".o",
        "..",
    )
    assert frames["rgb_array", 3].shape == (480, 800, 3)
    assert (frames["rgb_array", 3] != frames["rgb_array", 5]).any()


def test_a_file_holds_every_loop(tmp_path):
    link = SharedLink(
        ["scalar", "scalar", "remote", presets.planar().replace(channel=Trace([1, 0, 1] * 50))], 2
    )
    link.save(path := tmp_path / "link.toml")
    assert SharedLink.load(path) == presets.resolve(path) == presets.resolve(link.to_dict()) == link
    presets.planar().save(tmp_path / "mine.toml")
    path.write_text(
        "[[loop]]\nproblem = 'scalar'\ncount = 2\ndelay = 1\n[[loop]]\nproblem = 'mine.toml'"
    )
    assert SharedLink.load(path) == SharedLink([presets.scalar().replace(delay=1)] * 2 + ["planar"])
    for text, message in (
        ("version = 5\nloops = ['scalar']", "Upgrade"),
        ("loops = ['scaler']", "loop 1: .*Did you mean 'scalar'"),
        ("loops = ['link.toml']", "loop 1: .*a single loop is needed"),
        ("[[loop]]\nproblem = 'scalar'\nslots = 2", "slots must stand above"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            presets.resolve(path)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: presets.fleet(257), "at most 256"),
        (lambda: SharedLink([]), "loops must be"),
        (lambda: SharedLink(["scalar"], 0), "slots must be"),
        (lambda: SharedLink(["fleet"]), "single loop"),
        (lambda: SharedLink(MIXED).replace(loops=3), "all loops are equal"),
        (lambda: gym.make("ETT/Scalar-v0", problem="fleet"), "ETT/Fleet-v0"),
        (lambda: policies.Ledger("fleet"), "single loop"),
        (lambda: policies.RoundRobin("fleet", 7), "8 or more"),
        (lambda: policies.Priority("fleet", "age", prices=[1]), "by='value'"),
        (lambda: evaluate(policies.Threshold(1), "fleet", 10), "needs a scheduler"),
        (lambda: evaluate(policies.Always(), "fleet", 10), "needs a scheduler"),
        (lambda: evaluate(policies.RoundRobin(presets.fleet(2)), "reactor", 10), "not built for"),
        (lambda: make_policy("paper", "fleet"), "not for a shared link"),
        (lambda: train(SharedLink(MIXED)), "equal loops"),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("by", ["age", "error", "value"])
def test_a_priority_serves_the_highest_scores_that_reach_its_level(by):
    link = SharedLink(MIXED, 2)
    level = {"age": 3, "error": 0.3, "value": 0.5}[by]
    policy, env, state = policies.Priority(link, by, level), gym.make(ID, problem=link), None
    rules, beliefs = [policies.ValueOfInformation(loop, 1) for loop in link.loops], [None] * 5
    observation, served = env.reset(seed=0)[0], 0
    for _ in range(250):
        scores = []
        for i, own in enumerate(np.split(observation, [6, 18, 24, 30])):
            value, beliefs[i] = rules[i].values(own, beliefs[i])
            error = own[len(own) // 2 - 2 : -4]
            scores.append(
                {"age": round(1 / own[-2]), "error": np.linalg.norm(error), "value": value[0]}[by]
            )
        ranked = sorted(range(5), key=lambda i: -scores[i])[:2]
        action, state = policy.predict(observation, state)
        assert action.tolist() == [i + 1 if scores[i] >= level else 0 for i in ranked]
        observation, served = env.step(action)[0], served + action.all()
    assert served


def test_round_robin_is_exact_and_carries_three_loops():
    link = SharedLink(MIXED, 2)
    result = evaluate(policies.RoundRobin(link), link, 20_000, steps=9)
    for number, loop in enumerate(result.loops):
        assert loop.send_rate[1:10].tolist() == [k % 3 == number // 2 for k in range(9)]
    quiet = presets.fleet(3).replace(initial_state=0)
    for loop in evaluate(policies.RoundRobin(quiet), quiet, 40_000, steps=9).loops:
        np.testing.assert_allclose(loop.second_moment, loop.sample_second_moment, rtol=0.03)
    verdicts = [evaluate(policies.RoundRobin(each), each, 2) for each in map(presets.fleet, (3, 4))]
    assert [(each.verdict, each.basis) for each in verdicts] == [
        ("met", "exact"),
        ("violated", "exact"),
    ]


def test_each_loop_has_its_own_estimate_and_the_reason_names_the_worst():
    def neglecting_the_third(batch):
        return np.where(np.abs(batch[:, 1::6]) > [0.5, 0.5, 1.6], [1, 2, 3], 0)

    link = presets.fleet(3).replace(slots=3)
    result = evaluate(neglecting_the_third, link, 2000)
    assert [loop.verdict for loop in result.loops] == ["met", "met", "violated"]
    assert (result.verdict, result.reason[:6]) == ("violated", "loop 3")
    assert result.mean_return == pytest.approx(sum(loop.mean_return for loop in result.loops))
    assert result.transmission_fraction == pytest.approx(
        np.mean([loop.transmission_fraction for loop in result.loops])
    )
    for loop, level in zip(result.loops, (0.5, 0.5, 1.6), strict=True):
        alone = evaluate(policies.Threshold(level), "scalar", 2000)
        np.testing.assert_allclose(loop.second_moment, alone.second_moment, rtol=0.08)
        # The risk is shared among the loops.
        assert (
            1
            < (loop.band_high - loop.band_low).sum() / (alone.band_high - alone.band_low).sum()
            < 1.4
        )


@pytest.mark.slow
def test_the_checker():
    links = presets.fleet(3), presets.fleet(), SharedLink(["scalar", scalar_problem(bound=1)], 2)
    feasible, unknown, infeasible = map(analysis.check, links)
    assert (feasible.verdict, feasible.witness_period, unknown.verdict) == (
        "feasible",
        3,
        "unknown",
    )
    assert (infeasible.verdict, "loop 2 alone" in infeasible.reasons[0]) == ("infeasible", True)
    assert "Loop 2. What would mend it: bound" in str(infeasible)


@pytest.mark.slow
def test_the_tuned_value_scheduler_carries_the_fleet():
    result = evaluate(make_policy("value", "fleet", 2000), "fleet", 2000)
    assert (result.verdict, result.transmission_fraction < 0.1) == ("met", True)


@pytest.mark.slow
def test_a_benchmark_and_a_sweep_of_unequal_loops(tmp_path):
    table = benchmark(SharedLink(["scalar", "planar"]), episodes=500)
    names = [entry.name.partition(":")[0] for entry in table.entries]
    assert names == ["value", "error", "age", "round-robin", "never"]
    assert [entry.result.verdict for entry in table.entries] == ["met"] * 4 + ["violated"]
    table.save(tmp_path)
    (tmp_path / "s.toml").write_text(
        "problem = 'fleet'\npolicies = 'round-robin'\nepisodes = 10\ngrid.loops = [3, 4]"
    )
    rows = sweep(tmp_path / "s.toml", tmp_path / "out", workers=0).rows
    assert [(row["feasibility"], row["verdict"]) for row in rows] == [
        ("feasible", "met"),
        ("unknown", "violated"),
    ]


@pytest.mark.parametrize(
    ("algo", "env"), [(PPO, f"ett_gym:{ID}"), (DQN, f"ett_gym:{ID}"), (PPO, None)]
)
def test_plain_learners_run_and_are_scored(algo, env):
    link = presets.fleet() if env else SharedLink(MIXED, 2)
    model = algo(
        "MlpPolicy",
        env or TransmissionVecEnv(link, 2),
        seed=0,
        **({"n_steps": 64} if algo is PPO else {}),
    ).learn(128)
    assert len(evaluate(model, link, 10, 20).loops) == len(link.loops)


@pytest.mark.slow
@pytest.mark.usefixtures("unit_gains")
def test_the_commands_take_a_link(tmp_path, monkeypatch):
    def run(command):
        return CliRunner().invoke(app, command, catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    presets.fleet(3).save("three.toml")
    assert (
        run("check three.toml --episodes 10").exit_code,
        run("check fleet --episodes 10 --json").exit_code,
    ) == (0, 1)
    record = json.loads(run("train three.toml --steps 1 --episodes 100 --json").stdout)
    scored = json.loads(
        run(f"evaluate three.toml --policy {record['out']} --episodes 100 --json").stdout
    )
    assert scored["loops"] == record["evaluation"]["loops"]
    action, _ = policies.load(f"{record['out']}/policy.npz").predict(
        gym.make(ID, loops=3).reset(seed=0)[0]
    )
    assert action in gym.spaces.Discrete(4)


def test_booleans_that_could_be_flags_are_refused():
    env = gym.make("ETT/Fleet-v0", loops=3, slots=3)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="a flag for each loop"):
        env.step([True, True, True])


def test_a_link_s_observation_is_split_by_loop():
    link = SharedLink(["scalar", "reactor"])
    observation, _ = gym.make("ETT/Fleet-v0", problem=link).reset(seed=0)
    first, second = split_observation(observation, link)
    np.testing.assert_array_equal(second.error, observation[10:14])
    assert (first.state.shape, first.inverse_age) == ((1,), 1)
    with pytest.raises(ValueError, match="has 48 numbers; got 18"):
        split_observation(observation, "fleet")


def test_a_scheduler_model_is_told_what_does_not_fit():
    from stable_baselines3 import PPO

    from ett_gym.training import export

    model = PPO("MlpPolicy", "ETT/Fleet-v0")
    with pytest.raises(ValueError, match="schedules a link of 8 loop"):
        export(model)
    for link in (presets.fleet(3), presets.fleet().replace(slots=2), "scalar"):
        with pytest.raises(ValueError, match="built for a link of 8 loop.* on 1 slot"):
            evaluate(model, link, 10)
