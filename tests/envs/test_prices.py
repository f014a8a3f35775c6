"""The priced reward, against its formula on a literal simulation."""

import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from hypothesis import given, strategies as st
from support import LiteralModel, problems, scalar_problem

from ett_gym import SharedLink, evaluate, policies, presets
from ett_gym.envs import TransmissionEnv, contention_v0
from ett_gym.evaluation import objective_prices
from ett_gym.training import TransmissionVecEnv

PRICED = "ETT/ScalarPriced-v0"


def g(ratio):
    return ratio if ratio <= 100 else 100 * (1 + math.log(ratio / 100))


@given(problems(), st.lists(st.floats(0, 5), min_size=1, max_size=20), st.integers(0, 99))
def test_the_reward_follows_its_formula(problem, prices, seed):
    env = gym.make("ETT/Scalar-v0", problem=problem, prices=prices, transmit_cost=2.0)
    model = LiteralModel(problem, seed)
    assert env.reset(seed=seed)[1]["cost"] == 0
    for action in np.random.default_rng(seed).random(30) < 0.2:
        _, reward, _, _, info = env.step(action)
        model.step(action)
        price = prices[min(model.k, len(prices)) - 1]
        cost = price * g(model.x @ model.x / model.envelope)
        assert info["cost"] == pytest.approx(cost, rel=1e-6, abs=1e-9)
        assert reward == pytest.approx(-2.0 * action - (cost - price), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", presets.PRICED_IDS)
def test_a_priced_id_has_its_presets_episodes_and_another_reward(name):
    priced, plain = gym.make(presets.PRICED_IDS[name]), gym.make(presets.ENV_IDS[name])
    prices, far_out = priced.unwrapped.prices, False
    priced.reset(seed=1), plain.reset(seed=1)
    for k in range(1, 401):
        seen, reward, _, _, info = priced.step(k < 200 and k % 5 == 0)
        np.testing.assert_array_equal(seen, plain.step(k < 200 and k % 5 == 0)[0])
        price, ratio = prices[min(k, len(prices) - 1)], info["squared_norm"] / info["envelope"]
        assert reward == pytest.approx(-info["transmitted"] - price * (g(ratio) - 1))
        far_out |= ratio > 100
    assert far_out
    assert prices.min() >= 0.29 * prices[-1] > 0
    np.testing.assert_array_equal(objective_prices(name), prices)
    check_env(priced.unwrapped, skip_render_check=True)


@pytest.mark.parametrize("mode", ["next_step", "same_step"])
def test_members_that_are_out_of_step_each_pay_their_own_price(mode):
    prices = np.arange(1.0, 9.0)
    envs = gym.make_vec(PRICED, 3, prices=prices, max_episode_steps=12, autoreset_mode=mode)
    envs.reset(seed=0)
    times = np.ones(3, int)
    for step in range(30):
        if step == 4:
            envs.reset(options={"reset_mask": np.array([False, True, False])})
            times[1] = 1
        restarts = times == 13
        _, _, _, truncated, info = envs.step(np.ones(3, int))
        info, times = info.get("final_info", info), np.where(restarts, 1, times + 1)
        expected = np.minimum(times, 8) * info["squared_norm"] / info["envelope"] * ~restarts
        np.testing.assert_allclose(info["cost"], expected)
        times[truncated & (mode == "same_step")] = 1


def test_violation_cost_is_one_unless_it_is_given():
    assert gym.make(PRICED).unwrapped.violation_cost == 1
    assert gym.make(PRICED, violation_cost=0.25).unwrapped.violation_cost == 0.25
    plain = gym.make("ETT/Scalar-v0").unwrapped
    assert (plain.violation_cost, plain.prices, plain.cost_limit) == (0.25, None, None)


@pytest.mark.parametrize(("limit", "total"), [(None, 2 + 399 * 3), (1, 2), (1000, 2 + 999 * 3)])
def test_the_cost_limit_covers_the_episode_however_it_is_made(limit, total):
    given = {"prices": [1, 2, 3]} | ({"max_episode_steps": limit} if limit else {})
    env = gym.make("ETT/Scalar-v0", **given)
    assert env.unwrapped.cost_limit == total
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.cost_limit == total
    assert gym.make_vec(PRICED, 2, **given).unwrapped.cost_limit == total
    assert gym.make_vec(PRICED, 2, "sync", **given).get_attr("cost_limit") == (total, total)
    assert TransmissionVecEnv("scalar", 2, **given).get_attr("cost_limit") == [total, total]
    assert TransmissionEnv(given).cost_limit == total
    assert gym.make(PRICED, max_episode_steps=-1).unwrapped.cost_limit == math.inf


def test_a_priced_id_brings_its_prices_wherever_it_names_the_problem():
    prices = gym.make(PRICED).unwrapped.prices
    np.testing.assert_array_equal(TransmissionVecEnv(PRICED, 2).prices, prices)
    np.testing.assert_array_equal(TransmissionEnv(PRICED).prices, prices)
    assert evaluate(policies.Always(), PRICED, 100).priced_cost is not None


@pytest.mark.parametrize("change", [{"bound": 20}, {"success_prob": 0.9}, {"problem": "planar"}])
def test_a_changed_problem_needs_its_own_prices(change):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match="objective_prices"):
            make(PRICED, **change)
        assert make(PRICED, prices=0.1, **change).unwrapped.prices.tolist() == [0.1]
    with pytest.raises(ValueError, match="objective_prices"):
        TransmissionVecEnv(PRICED, bound=20)


@pytest.mark.parametrize(
    ("prices", "cause"),
    [
        ([0.1, -0.1], "zero or more"),
        ([np.nan], "finite"),
        ([], "flat list"),
        ([[0.1, 0.2]], "flat list"),
        ([True], "numeric"),
        ("cheap", "unknown preset"),
        (np.ones(402), "too many"),
        (range(10**12), "too many"),
    ],
)
def test_bad_prices_are_refused(prices, cause):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match=cause):
            make("ETT/Scalar-v0", prices=prices)
    with pytest.raises(ValueError, match=cause):
        evaluate(policies.Always(), "scalar", 100, prices=prices)


def test_prices_cannot_be_changed_unnoticed():
    env = gym.make(PRICED).unwrapped
    for name in ("prices", "cost_limit"):
        with pytest.raises(ValueError, match=name):
            setattr(env, name, 1.0)
    with pytest.raises(ValueError, match="read-only"):
        env.prices[0] = 1


def test_the_priced_cost_of_a_schedule_follows_from_its_exact_moments():
    prices = objective_prices("scalar")
    result = evaluate(policies.Periodic(2), "scalar", 4000, prices=prices)
    by_step = np.pad(prices, (0, 401), "edge")[1:401]
    exact = 0.5 + by_step @ ((result.second_moment / result.envelope)[2:] - 1) / 400
    assert abs(result.priced_cost - exact) < 2 * result.priced_cost.half_width
    assert "priced_cost" not in evaluate(policies.Always(), "scalar", 100).to_dict()


def test_the_priced_cost_ranks_as_the_objective_does_where_the_default_return_does_not():
    best, worse = policies.pretrained("scalar"), policies.Threshold(0.84)
    plain = [evaluate(each, "scalar", 2000) for each in (best, worse)]
    priced = [evaluate(each, PRICED, 2000).priced_cost for each in (best, worse)]
    assert plain[0].transmission_fraction < plain[1].transmission_fraction
    assert plain[0].mean_return < plain[1].mean_return
    assert priced[0].high < priced[1].low


def test_with_a_delay_the_highest_price_is_still_at_the_envelopes_corner():
    problem = scalar_problem(x0=30, bound=30).replace(delay=5)
    prices = objective_prices(problem, 2000)
    assert len(prices) == problem.settling_time + 1
    assert prices.argmax() + 1 == problem.settling_time


def test_fresh_prices_are_near_the_shipped_ones():
    assert objective_prices("scalar", 4000)[-1] == pytest.approx(0.085, rel=0.2)


def test_an_infeasible_problem_has_no_prices():
    with pytest.raises(ValueError, match="no policy can meet"):
        objective_prices(scalar_problem(bound=1))


def test_links_of_equal_loops_take_prices_and_others_are_refused():
    fleet = gym.make("ETT/Fleet-v0", loops=3, prices=0.5)
    fleet.reset(seed=0)
    _, reward, _, _, info = fleet.step(2)
    np.testing.assert_allclose(info["cost"], 0.5 * info["squared_norm"] / info["envelope"])
    assert reward == pytest.approx(-1 - (info["cost"] - 0.5).sum())
    assert fleet.unwrapped.cost_limit == contention_v0.parallel_env(prices=0.5).cost_limit == 200
    mixed = SharedLink(["scalar", "planar"])
    with pytest.raises(ValueError, match="equal loops"):
        gym.make("ETT/Fleet-v0", problem=mixed, prices=0.5)
    with pytest.raises(ValueError, match="equal loops"):
        objective_prices(mixed)
