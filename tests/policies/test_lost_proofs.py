"""The shield where a packet makes the state jump, and where episodes begin unannounced."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from support import silence_costs

from ett_gym import (
    Bernoulli,
    GilbertElliott,
    Problem,
    analysis,
    evaluate,
    loop,
    policies,
    presets,
    shield,
)
from ett_gym.evaluation import describe, make_policy
from ett_gym.moments import Schedule, schedule_moments
from ett_gym.policies import NoProofWarning

ACTUATOR = analysis.suggest(
    ([[1.02, 0.05], [0, 0]], [[0], [1]]), gain=[[-6, -0.3]], initial_state=[1, 0],
    noise_cov=[1e-2, 0], channel=Bernoulli(0.9),
)  # fmt: skip
SCALAR = presets.scalar()


def test_the_books_are_against_a_coin_only_where_a_packet_makes_the_state_jump(tmp_path):
    assert {shield("never", name).send_prob for name in presets.ENV_IDS} == {1}
    assert shield("self-tuning:never", ACTUATOR).send_prob == 1
    for chance in (1, None):  # The first is a file as 0.6.0 wrote it.
        (safe := shield("never", ACTUATOR, send_prob=chance)).save(tmp_path / "safe.npz")
        assert policies.load(tmp_path / "safe.npz").send_prob == safe.send_prob == (chance or 0.1)
    with pytest.raises(ValueError, match="must meet the objective"):
        shield("never", ACTUATOR, send_prob=0.01)


def test_that_proof_is_cheap_and_holds():
    rule = make_policy("value", ACTUATOR, 1000)
    alone, safe = (evaluate(p, ACTUATOR, 2048) for p in (rule, shield(rule, ACTUATOR)))
    assert safe.basis == "proof" and safe.transmission_fraction < 1.1 * alone.transmission_fraction
    for policy in (
        policies.Never(),
        policies.Periodic(40),
    ):  # All of the second's loops jump at once.
        result = evaluate(shield(policy, ACTUATOR, 64), ACTUATOR, 4096, 150)
        assert (result.band_low <= result.envelope)[1:].all()
        assert (result.sample_second_moment / result.envelope)[50:].mean() < 1.03


def test_a_single_loop_keeps_the_identity_s_sum_under_the_coin_s_slack(monkeypatch):
    """With one copy the proof's inequality holds on every path. D comes from its definition."""
    chances = []

    class Coins:
        def random(self, count):
            return self

        def __lt__(self, chance):
            chances.append(chance[0])
            return rng.random(1) < chance

    rng, safe = np.random.default_rng(0), shield(policies.Periodic(40), ACTUATOR, 1)
    monkeypatch.setattr(safe, "_new_rng", Coins)
    env, costs = (
        gym.make("ETT/Scalar-v0", problem=ACTUATOR),
        silence_costs(ACTUATOR, 300, 0.1)[:, 0],
    )
    (seen, _), state, sums = env.reset(seed=0), None, np.zeros(501)
    for k in range(1, 200):
        action, state = safe.predict(seen, state)
        y = np.append(seen[:2] - seen[2:4], seen[2:4]) * ACTUATOR.envelope(k) ** 0.5
        sums[k + 1 : k + 301] += (0.1 - chances[-1]) * (y @ costs @ y)
        seen, *_ = env.step(action)
    slack = ACTUATOR.envelope(np.arange(501)) - schedule_moments(
        ACTUATOR, 500, Schedule(send_prob=0.1)
    )
    assert (sums <= slack + 1e-9)[1:].all() and set(chances) == {0, 0.1, 1}


def actions_by_episode(policy, problem, way, steps=40, count=8):
    """Of two episodes that have the same noise and losses."""
    envs, state, found = gym.make_vec("ETT/Scalar-v0", count, problem=problem), None, []
    for episode in range(2):
        if way == "a call early" and episode:
            _, state = policy.predict(seen, state, np.ones(count, bool))  # noqa: F821
        seen, _ = envs.reset(seed=0)
        for _ in range(steps):
            actions, state = policy.predict(
                seen, state, None if way == "unsaid" else np.zeros(count, bool)
            )
            seen, *_ = envs.step(actions)
            found.append(actions)
    return np.reshape(found, (2, -1))


@pytest.mark.parametrize("way", ["unsaid", "a call early"])
@pytest.mark.parametrize(
    "build",
    [
        lambda: shield(policies.Periodic(7), SCALAR, 1),
        lambda: policies.Ledger(SCALAR, policies.Periodic(7)),
        lambda: policies.Periodic(7),
        lambda: policies.Dynamic(0.01, decay=0.9),
        lambda: policies.SelfTuning(policies.Periodic(7), SCALAR, 2),
    ],
)
def test_a_second_episode_is_like_the_first(build, way):
    with warnings.catch_warnings(action="error"):
        first, second = actions_by_episode(build(), SCALAR, way)
    assert first.tolist() == second.tolist() and 0 < first.mean() < 1


@pytest.mark.parametrize("way", ["unsaid", "a call early"])
def test_a_proof_s_books_restart_even_under_a_flat_envelope(way):
    flat = SCALAR.replace(initial_state=1)
    for policy in (shield(policies.Random(0), flat, 1), policies.Ledger(flat)):
        with warnings.catch_warnings(action="error"):
            first, second = actions_by_episode(policy, flat, way, 60)
        assert first.tolist() == second.tolist() and first.any()


def test_a_state_that_notices_keeps_its_fields_and_pickles():
    seen = [1, 0, 1, 0.5, 1, 0]
    _, state = policies.SelfTuning(policies.Never(), SCALAR).predict(seen)
    assert pickle.loads(pickle.dumps(state)).debt == state.debt == pytest.approx(0.02)


def test_a_skipped_step_withdraws_the_proof():
    safe, env = shield("never", SCALAR, 4), gym.make("ETT/Scalar-v0")
    _, state = safe.predict(env.reset(seed=0)[0])
    env.step(0)
    with pytest.warns(NoProofWarning, match="does not follow"):
        safe.predict(env.step(0)[0], state)


@pytest.mark.parametrize(
    ("name", "own", "real", "is_named", "warned"),
    [
        ("scalar", [0], [5.4], False, "did not see"),
        ("scalar", [2], [2], False, None),
        ("planar", [0, 0], [0, 0], False, None),
        ("planar", [1, 0], [0, 1], False, "cannot confirm"),
        ("planar", [1, 0], [1, 0], True, None),
    ],
)
def test_a_start_that_cannot_be_confirmed_gets_a_warning(name, own, real, is_named, warned):
    problem = presets.resolve(name).replace(
        between_packets="zero", bound=30, initial_state=own, success_prob=0.95
    )
    safe = shield("never", problem, 4)
    seen, _ = gym.make("ETT/Scalar-v0", problem=problem).reset(options={"initial_state": real})
    with (
        pytest.warns(NoProofWarning, match=warned)
        if warned
        else warnings.catch_warnings(action="error")
    ):
        (safe.from_start(real) if is_named else safe).predict(seen)


def test_a_rig_gets_fresh_copies_at_each_boot_unless_it_asks(tmp_path):
    def boot(policy):
        sender, rng, found = loop.Transmitter(flat, policy), np.random.default_rng(0), []
        sender.reset()
        for x in 4 * rng.normal(size=200):
            found.append(sender.step([x]) is not None)
            sender.acknowledge(found[-1])
        return found

    flat = SCALAR.replace(initial_state=1)
    shield("never", flat, 16, seed=3).save(path := tmp_path / "safe.npz")
    assert boot(policies.load(path)) != boot(policies.load(path))
    assert boot(policies.load(path).with_seed(3)) == boot(shield("never", flat, 16, seed=3))


def test_worst_ratio_shows_what_the_mean_hides():
    result = evaluate(shield("never", SCALAR), SCALAR, 1024)
    assert result.verdict == "met" and result.worst_ratio > 5 and "worst episode" in str(result)
    quiet = SCALAR.replace(noise_cov=0)
    assert evaluate("never", quiet, 2).worst_ratio == pytest.approx((0.931 / 0.98) ** 2)


def test_copies_that_would_not_fit_are_refused():
    large = Problem(
        0.5 * np.eye(128),
        np.eye(128),
        np.zeros((128, 128)),
        1,
        np.zeros(128),
        0.9,
        1e3,
        Bernoulli(0.9),
    )
    with pytest.raises(ValueError, match="at most 32,768"):
        shield("never", large, 65_536)


@pytest.mark.parametrize("row", [0, -1])
def test_a_policy_that_copies_one_row_s_decision_is_refused(row):
    class Copier:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return np.full(len(observation), abs(observation[row, 1]) > 0.3), None

    with pytest.raises(ValueError, match="other episodes"):
        evaluate(Copier(), SCALAR, 20, 20)


def test_no_name_wraps_what_a_failed_search_left():
    policy = make_policy("shielded", SCALAR, 20, 50)  # Too few episodes to show anything.
    assert describe("shielded", policy) == "shielded:never"
    with pytest.raises(ValueError, match="tuning found no"):
        make_policy("self-tuning", SCALAR, 20, 50)


@pytest.mark.slow
def test_a_value_rule_that_is_silent_in_a_cone_gets_a_fallback(tmp_path):
    hold = presets.hold().replace(initial_state=np.zeros(4))
    plain = policies.ValueOfInformation(hold, 0.1)
    rows = np.zeros((500, 12), np.float32)
    rows[:, :8], rows[:, 9:11] = 100 * np.random.default_rng(0).normal(size=(500, 8)), 1
    assert not plain.predict(rows)[0].all()
    policies.ValueOfInformation(hold, 0.1, guard=2).save(tmp_path / "rule.npz")
    assert policies.load(tmp_path / "rule.npz").predict(rows)[0].all()

    cart = [[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]]
    cart_pole = Problem.from_system(
        (cart, [0, 1.82, 0, 4.55]), 0.02, gain=[5, 5, -30, -5.5], noise_cov=[0, 5e-5, 0, 3e-4],
        initial_state=np.zeros(4), rate=0.98, bound=1.0, norm_weight=[400, 16, 800, 11],
        channel=GilbertElliott(0.055, 0.5), between_packets="hold",
    )  # fmt: skip
    rule = make_policy("value", cart_pole, 500)
    result = evaluate(rule, cart_pole, 500)
    assert rule.guard and result.verdict == "met" and result.transmission_fraction < 0.2
