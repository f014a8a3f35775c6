"""Loops that contend: the environment, the protocols, and their scores."""

import pickle

import numpy as np
import pettingzoo
import pytest
from hypothesis import given, settings, strategies as st
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test, state_test
from support import LiteralModel
from typer.testing import CliRunner

from ett_gym import ContendedLink, SharedLink, analysis, evaluate, policies, presets, tuning
from ett_gym.cli._commands import app
from ett_gym.envs import contention_v0, split_contention
from ett_gym.evaluation import benchmark, make_policy, sweep
from ett_gym.scoring import Effort

LINK, MIXED = presets.contention(), ContendedLink(["scalar", "planar", "bursty", "scalar"], 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("keywords", [{}, {"problem": MIXED, "max_cycles": 20}])
def test_pettingzoo_s_checkers(keywords):
    def made(form):
        return pettingzoo.make(form, "ETT/Contention-v0", **keywords)

    parallel_api_test(made("parallel"), 50)
    parallel_seed_test(lambda: made("parallel"))
    state_test(made("aec"), made("parallel"))
    api_test(made("aec"), 50)


@settings(max_examples=25)
@given(st.integers(1, 5), st.integers(1, 3), st.floats(0, 1), st.integers(0, 999))
def test_the_rules_of_the_game(loops, priorities, ratio, seed):
    env = contention_v0.parallel_env(loops=loops, priorities=priorities, local_ratio=ratio)
    rng, (seen, infos) = np.random.default_rng(seed), env.reset(seed=seed, options={"any": 1})
    keys, last, quiet, highest, delivered = infos["loop_0"].keys(), loops - 1, 0, 0, 0
    for k in range(1, 40):
        for i, agent in enumerate(env.agents):
            places = np.array([(i - last - 1) % loops, (i - k) % loops, i]) / loops
            expected = [highest / priorities, delivered, 1 / (1 + quiet), *places]
            np.testing.assert_allclose(seen[agent][-6:], expected, 1e-6)
        bids = rng.integers(priorities + 1, size=loops) * (rng.random(loops) < 0.5)
        seen, rewards, _, _, infos = env.step(dict(zip(env.agents, bids, strict=True)))
        assert all(info.keys() == keys for info in infos.values())
        sent, got, costs, collided = (
            np.array([info[key] for info in infos.values()])
            for key in ("transmitted", "received", "cost", "collided")
        )
        np.testing.assert_array_equal(sent, (bids == (highest := bids.max())) & (bids > 0))
        np.testing.assert_array_equal(collided, sent * (sent.sum() > 1))
        assert (got <= sent - collided).all()
        np.testing.assert_array_equal([row[5] for row in seen.values()], sent - got)
        own = -sent - 0.25 * costs
        np.testing.assert_allclose([*rewards.values()], ratio * own + (1 - ratio) * own.mean())
        last = got.argmax() if (delivered := got.any()) else last
        quiet = 0 if delivered else quiet + (highest == 0)
    np.testing.assert_array_equal(env.state(), np.concatenate([*seen.values()]))


def test_a_loop_alone_follows_its_equations():
    env, model = contention_v0.parallel_env(problem="bursty"), LiteralModel(presets.bursty(), 4)
    env.reset(seed=4)
    for bid in [1, 0, 1, 1, 0, 1] * 3:
        model.step(bid)
        np.testing.assert_allclose(
            env.step({"loop_0": bid})[0]["loop_0"][:6], model.observation, 1e-5
        )


def test_what_trainers_rely_on():
    env = contention_v0.parallel_env(max_cycles=2)
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    assert (env.reset()[0]["loop_0"] != twin.reset()[0]["loop_0"]).any()
    silent = dict.fromkeys(env.agents, 0)
    for bad, message in (
        ({"loop_0": 1}, "needs loop_1"),
        (silent | {"loop_2": 2}, "from 0 .* to 1"),
    ):
        with pytest.raises(ValueError, match=message):
            env.step(bad)
    assert [all(env.step(silent)[3].values()) for _ in range(2)] == [False, True]
    assert (env.agents, env.render_mode, env.max_cycles) == ([], None, 2)
    assert pettingzoo.make("parallel", "ETT/Contention-v0", max_cycles=-1).max_cycles is None


def test_frames_show_who_bid_collided_and_got_through():
    frames = []
    for mode in ("ansi", "rgb_array"):
        env = contention_v0.parallel_env(loops=3, priorities=2, success_prob=1, render_mode=mode)
        env.reset(seed=0)
        for bids in ([2, 2, 1], [0, 2, 1]):
            env.step(dict(zip(env.agents, bids, strict=True)))
        frames.append(env.render())
    assert [line.strip() for line in frames[0].splitlines()[2:7:2]] == ["#.", "#o", "--"]
    assert (frames[1] == [0xCC, 0x79, 0xA7]).all(axis=-1).sum() > 60


def test_stable_baselines3_gets_a_row_for_each_loop():
    from stable_baselines3 import PPO

    from ett_gym.training import TransmissionVecEnv

    envs, env = (
        TransmissionVecEnv("contention", 1, 7, max_episode_steps=3),
        contention_v0.parallel_env(),
    )
    np.testing.assert_array_equal(envs.reset(), [*env.reset(seed=7)[0].values()])
    for bids in np.eye(4, dtype=int)[:3]:
        seen, rewards, *_ = env.step(dict(zip(env.agents, bids, strict=True)))
        _, paid, done, infos = envs.step(bids)
        np.testing.assert_allclose(paid, [*rewards.values()], 1e-6)
    assert done.all() and all(info["TimeLimit.truncated"] for info in infos)
    np.testing.assert_array_equal(
        [info["terminal_observation"] for info in infos], [*seen.values()]
    )
    model = PPO("MlpPolicy", TransmissionVecEnv("contention", 4), n_steps=8, seed=0).learn(128)
    assert evaluate(model, LINK, 20, 10).collision_fraction is not None
    with pytest.raises(ValueError, match="2 actions, and this link 3"):
        evaluate(model, presets.contention(4, 2), 20, 10)


@pytest.mark.parametrize(("loops", "priorities"), [(3, 1), (5, 2), (6, 4), (2, 3)])
def test_the_token_follows_the_turn_and_never_collides(loops, priorities):
    link = presets.contention(loops, priorities)
    env, token, turn = contention_v0.parallel_env(problem=link), policies.Token(link, 0.3), 0
    seen, _ = env.reset(seed=0)
    while env.agents:
        rows = np.array([*seen.values()])
        places = (np.arange(loops) - turn) % loops
        bids = token.predict(rows)[0]
        np.testing.assert_array_equal(
            bids, (priorities - places).clip(0) * (abs(rows[:, 1]) >= 0.3)
        )
        seen, *_, infos = env.step(dict(zip(env.agents, bids, strict=True)))
        assert not any(info["collided"] for info in infos.values())
        got = [info["received"] for info in infos.values()]
        turn = np.argmax(got) + 1 if any(got) else turn + priorities * (not bids.any())


def test_only_schedules_that_never_collide_are_exact():
    three = presets.contention(3)
    result = evaluate(policies.RoundRobin(three), three, 2000)
    assert (result.verdict, result.basis, result.collision_fraction) == ("met", "exact", 0)
    assert result.sample_second_moment[200:].mean() == pytest.approx(
        result.second_moment[200:].mean(), rel=0.05
    )
    assert analysis.check(three).witness_period == 3
    for policy in (
        policies.Always(),
        policies.Periodic(2),
        policies.EventTriggered("scalar"),
        policies.Ledger("scalar"),
    ):
        result = evaluate(policy, presets.contention(2), 200)
        assert (result.verdict, result.basis) == ("violated", "simulation")
        assert result.collision_fraction > 0.1


def test_the_conditional_estimate_holds_through_collisions_on_bursty_links():
    link = ContendedLink(["bursty", "bursty"]).replace(initial_state=0, state_matrix=1.0)
    for loop in evaluate(policies.Aloha(link, 0.3, 0.5), link, 8000, 60).loops:
        assert loop.second_moment[30:].mean() == pytest.approx(
            loop.sample_second_moment[30:].mean(), rel=0.03
        )


def test_each_policy_sees_only_its_own_loop():
    def watching(place, width):
        def policy(rows):
            assert rows.shape[-1] == width
            index = split_contention(rows)[1].index
            seen.update((place, float(each)) for each in np.ravel(index) if len(rows) == 30)
            return 0 * index > 1

        return policy

    seen = set()
    alone = policies.Alone(lambda rows: rows[..., 5] * (rows.shape[-1] == 6 or 1 / 0) > 9)
    evaluate([watching(0, 12), watching(1, 14), alone, watching(3, 12)], MIXED, 30, 5)
    assert seen == {(0, 0.0), (1, 0.25), (3, 0.75)}
    with pytest.raises(ValueError, match="each of 4 loops; got 1"):
        evaluate([policies.Never()], MIXED)
    for policy, link in ((policies.Token(LINK), MIXED), (policies.Token(LINK), "fleet")):
        with pytest.raises(ValueError, match="not built for"):
            evaluate(policy, link)


def test_a_policy_that_locks_up_only_rarely_is_not_met():
    link = presets.contention(2)
    token = policies.Token(link, 0.4)

    def impatient(rows):
        return token.predict(rows)[0] | (np.abs(rows[..., 1]) > 5)

    assert evaluate(token, link, 1000).verdict == "met"
    for seed in range(3):
        result = evaluate(impatient, link, 1000, seed=seed)
        assert (result.diverged_episodes, result.peak_ratio < 1) == (0, True)
        assert (result.verdict, "rare episodes" in result.reason) == ("inconclusive", True)


@pytest.mark.slow
def test_the_tuned_token_is_met():
    result = evaluate(make_policy("token", LINK, 2500), LINK, 2500)
    assert (result.verdict, result.collision_fraction) == ("met", 0)
    assert result.transmission_fraction < 0.1


@pytest.mark.slow
def test_files_tables_sweeps_and_the_checker_take_a_contended_link(tmp_path):
    MIXED.save(path := tmp_path / "link.toml")
    assert (
        ContendedLink.load(path)
        == presets.resolve(path)
        == presets.resolve(MIXED.to_dict())
        == MIXED
    )
    with pytest.raises(ValueError, match="ContendedLink's file"):
        SharedLink.load(path)
    table = benchmark(MIXED.replace(bound=1000, overshoot=9), None, 200, 100, workers=1)
    assert {e.name.partition(":")[0] for e in table.entries} >= {"aloha", "round-robin"}
    assert "reference" in table.to_dict() and table.reference.result.collision_fraction is None
    assert (
        "4 loops and 2 priorities"
        in CliRunner().invoke(app, ["check", str(path), "--episodes", "100"]).output
    )
    (study := tmp_path / "s.toml").write_text(
        "problem = 'contention'\npolicies = ['token:0.4', 'aloha:0.4,0.5', 'paper']\n"
        "episodes = 100\ngrid = {loops = [2], priorities = [1, 2]}"
    )
    rows = sweep(study, tmp_path / "out", workers=0).rows
    assert [row["collision_fraction"] > 0 for row in rows] == [False, True, True] * 2


@pytest.mark.slow
def test_a_short_training_run_is_stored_and_scored(tmp_path):
    from ett_gym.training import train

    link = presets.contention(3, 2)
    result = train(link, out=tmp_path, steps=1, episodes=100)
    policy = policies.load(tmp_path / "policy.npz")
    assert evaluate(policy, link, 100).to_dict() == result.evaluation.to_dict()
    seen = result.model.get_env().reset()
    gain = result.model.policy.features_extractor.gains.max().item()
    seen[:, :2] = np.random.default_rng(0).uniform(-2.8, 2.8, (len(seen), 2)) / max(gain, 1)
    expected = result.model.predict(seen, deterministic=True)[0]  # Within the reach of both.
    np.testing.assert_array_equal(policy.predict(seen[:, :12])[0], expected)
    with pytest.raises(ValueError, match="not built for"):
        evaluate(policy, LINK)


def test_the_shipped_learner_skips_no_loop_in_a_long_silence():
    policy, places = policies.pretrained("contention"), np.arange(4)
    rows = np.tile(np.float32([3, 3, 0, 1, 0.1, 0, 0, 0, 0, 0, 0, 0]), (4, 1))
    rows[:, 9] = rows[:, 11] = places / 4
    for phase in places:
        turns = []
        for quiet in range(4, 200):
            rows[:, 8], rows[:, 10] = 1 / (1 + quiet), (places - phase - quiet) % 4 / 4
            turns.append(policy.predict(rows)[0])
        assert (np.reshape(turns, (-1, 4, 4)).sum(axis=1) == 1).all()


def test_tuning_a_crowded_link_does_not_run_to_ever_higher_prices():
    # The second moment is least, near 0.92 B, at a middling price. Using every turn gives 1.17 B.
    link = presets.contention(6, 4).replace(initial_state=0)
    _, result = tuning.fit_prices(
        link, Effort(2000, 100, 0), lambda prices: policies.Token(link, prices=prices)
    )
    assert result.transmission_fraction < 0.15 and result.peak_ratio < 1


class Peeker:
    """Sends if its error is the largest of its link, now or (from memory) a step ago."""

    def __init__(self, lag=False, chance=1.0):
        self.lag, self.chance, self.last, self.rng = lag, chance, None, np.random.default_rng(0)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        error = now = np.abs(observation[:, 1]).reshape(-1, 4)
        if self.lag and not episode_start.any():
            error = self.last
        self.last, bids = now, (error == error.max(1, keepdims=True)).ravel()
        return bids & (self.rng.random(len(bids)) < self.chance), state


@pytest.mark.parametrize("policy", [Peeker(), Peeker(lag=True), Peeker(chance=0.7), [Peeker()] * 4])
def test_a_policy_that_reads_other_loops_rows_is_refused(policy):
    with pytest.raises(ValueError, match="another loop's observation"):
        evaluate(policy, "contention", 100)


def test_separate_objects_that_share_what_they_see_are_refused():
    board = {}

    class Gossip:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            other, board["error"] = board.get("error", 0), abs(observation[:, 1])
            return board["error"] > other, state

    with pytest.raises(ValueError, match="another loop's observation"):
        evaluate([Gossip(), Gossip()], presets.contention(2), 100)


class Counter:
    """Takes its turn by a clock that it keeps in an attribute."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.k = 0 if episode_start.any() else self.k + 1
        return np.rint(3 * observation[:, -1]) == self.k % 3, state


def test_one_object_in_every_seat_keeps_one_clock():
    result = evaluate([Counter()] * 3, presets.contention(3), 100, 30)
    assert (result.collision_fraction, result.transmission_fraction) == pytest.approx((0, 1 / 3))
    with pytest.raises(ValueError, match="object of its own"):
        evaluate(Counter(), ContendedLink(["scalar", "bursty", "planar"]), 100, 30)


def test_a_users_own_coins_are_not_taken_for_peeking():
    class Mine:
        rng = np.random.default_rng(0)

        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return (abs(observation[:, 1]) > 0.5) & (self.rng.random(len(observation)) < 0.4), state

    for _ in range(10):
        assert evaluate(Mine(), "contention", 10, 5).episodes == 10


def test_its_generator_can_be_read_and_set_and_unlike_loops_have_groups():
    env, twin = contention_v0.parallel_env(), contention_v0.parallel_env()
    env.np_random = np.random.default_rng(3)
    np.testing.assert_array_equal(env.reset()[0]["loop_1"], twin.reset(seed=3)[0]["loop_1"])
    assert env.np_random.random() == twin.np_random.random()
    mixed = contention_v0.parallel_env(loops=["scalar", "planar", "scalar"])
    assert list(mixed.group_map.values()) == [["loop_0", "loop_2"], ["loop_1"]]
