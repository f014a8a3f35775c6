"""The shield's proof, in a literal simulation in which each episode has its own copies."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from support import (
    CONTROLLERS,
    LiteralModel,
    combinations,
    own_model,
    pendulum,
    problems,
    scalar_problem,
    silence_costs,
    tightened,
    with_controller,
)

from ett_gym import Trace, analysis, evaluate, loop, policies, presets, shield
from ett_gym._files import files

SMALL = presets.scalar().replace(initial_state=8.0)
TIED = scalar_problem(p=1.0, noise=0.0, x0=10, rate=0.97, bound=1e-3).replace(
    between_packets="zero"
)
"""Without noise or losses, all the loops are the same until the shield treats them differently."""


def literal_run(policy, problem, episodes, steps, seed=0):
    """The paper's equations on an independent link. Gives ‖x‖²/env by step, and the actions."""
    rng, p, n = np.random.default_rng(seed), problem, problem.dimension
    x = estimate = np.tile(p.initial_state, (episodes, 1))
    z, age, dropped = (x * x).sum(axis=1), np.zeros(episodes), np.zeros(episodes)
    root = np.linalg.cholesky(p.noise_cov + 1e-300 * np.eye(n))
    ratios, actions, state = [], [], None
    for k in range(1, steps + 1):
        x = x @ p.state_matrix.T + estimate @ (p.input_matrix @ p.gain).T
        x = x + rng.standard_normal(x.shape) @ root.T
        estimate, z, age = estimate @ own_model(p).T, p.rate**2 * z, age + 1
        scale = float(p.envelope(k)) ** 0.5
        lengths = np.column_stack([x, x - estimate, z**0.5, np.full(episodes, p.bound**0.5)])
        seen = np.column_stack([lengths / scale, 1 / age, dropped]).astype(np.float32)
        sends, state = policy.predict(seen, state, np.full(episodes, k == 1))
        arrives = (sends == 1) & (rng.random(episodes) < p.channel.mean_success)
        estimate, dropped = np.where(arrives[:, None], x, estimate), (sends == 1) & ~arrives
        z, age = np.where(arrives, (x * x).sum(axis=1), z), np.where(arrives, 0, age)
        ratios.append((x * x).sum(axis=1) / scale**2)
        actions.append(sends)
    return np.array(ratios), np.array(actions)


def mean_and_error(values):
    return values.mean(), values.std() / len(values) ** 0.5


def goes_mute(seen):
    return (abs(seen[..., 1]) > 0.9) & (abs(seen[..., 1]) < 1.1)


class Patient(policies.Rule):
    """Sends once its errors have added up, so its memory must follow each loop."""

    def decide(self, observation, state, episode_start):
        total = np.where(episode_start, 0, 0 if state is None else state) + observation[:, 1] ** 2
        return total > 12, np.where(total > 12, 0, total)


class FavoursRows:
    """Serves the later rows of a batch alone. The real loop must have no fixed place."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.arange(len(observation)) >= len(observation) // 2, state


@pytest.mark.parametrize("policy", [policies.Never(), goes_mute, Patient()])
def test_the_real_loop_meets_the_objective_and_quick_scoring_agrees(policy):
    assert evaluate(policy, SMALL, 1000, 80).verdict == "violated"
    safe = shield(policy, SMALL, copies=16, seed=0)
    ratios, actions = literal_run(safe, SMALL, 3000, 80)
    quick = evaluate(safe, SMALL, 4000, 80)
    assert (quick.verdict, quick.basis) == ("met", "proof")
    settled, error = mean_and_error(ratios[50:].mean(axis=0))
    assert 0.9 < settled < 1 + 3 * error
    assert abs((quick.second_moment / quick.envelope)[51:81].mean() - settled) < 4 * error
    sent, error = mean_and_error(actions.mean(axis=0))
    assert abs(quick.transmission_fraction - sent) < 4 * error


@pytest.mark.parametrize(("policy", "problem"), [(policies.Never(), TIED), (FavoursRows(), SMALL)])
def test_neither_a_tie_nor_a_row_favours_the_real_loop(policy, problem):
    ratios, actions = literal_run(shield(policy, problem, copies=8, seed=1), problem, 4000, 50)
    errors = ratios.std(axis=1) / 4000**0.5
    assert (ratios.mean(axis=1) <= 1 + 4 * errors + 1e-9).all()
    assert ratios[30:].mean() > 0.9 and 0 < actions.mean() < 0.7


@pytest.mark.slow
def test_a_recurrent_model_is_shielded():
    from sb3_contrib import RecurrentPPO

    small = {"lstm_hidden_size": 4, "net_arch": [4]}
    model = RecurrentPPO("MlpLstmPolicy", "ETT/Scalar-v0", policy_kwargs=small, seed=0)
    safe = shield(model, SMALL, copies=8, seed=0)
    ratios, actions = literal_run(safe, SMALL, 200, 50)
    settled, error = mean_and_error(ratios[35:].mean(axis=0))
    assert settled < 1 + 3 * error
    sent, error = mean_and_error(actions.mean(axis=0))
    assert abs(evaluate(safe, SMALL, 400, 50).transmission_fraction - sent) <= 5 * error + 1e-3


def test_copies_share_no_draw_with_an_environment_of_the_same_seed_or_with_each_other():
    safe, seen = shield(policies.Never(), "scalar", copies=2, seed=7), []
    for _ in range(3):
        observation, _ = gym.make("ETT/Scalar-v0").reset(seed=7)
        seen.append(safe.predict(observation)[1].copies.outcome.observation[0, 1])
    env = gym.make("ETT/Scalar-v0")
    env.reset(seed=7)
    assert len({*seen, env.step(0)[0][1]}) == 4
    again = shield(policies.Never(), "scalar", copies=2, seed=7)
    assert again.predict(observation)[1].copies.outcome.observation[0, 1] == seen[0]


def test_a_seeded_shield_has_other_copies_in_each_rollout():
    safe = shield(policies.Never(), TIED, copies=8, seed=0)
    runs = [loop.rollout(safe, TIED, 30, seed).sent.tobytes() for seed in (0, 0, 1, 2, 3)]
    assert runs[0] == runs[1] and len(set(runs)) > 2


def worst_share_of_slack(problem, steps, lags, size=4):
    """A whole pool of literal episodes. Its books are kept from the definitions, in float64."""
    pool = policies.for_scoring(shield(policies.Never(), problem, size), size)
    costs, (transition, success, first) = silence_costs(problem, lags), problem.channel.chain()
    slack = problem.envelope(np.arange(steps + lags + 1))
    slack -= analysis.second_moments(problem, steps + lags)
    models, beliefs = [LiteralModel(problem, seed) for seed in range(size)], [first] * size
    state, books, worst, silences = None, np.zeros(len(slack)), 0, 0
    for k in range(1, steps + 1):
        actions, state = pool.predict(np.float32([m.observation for m in models]), state)
        later = slice(k + 1, k + 1 + lags)
        for i, (model, action) in enumerate(zip(models, actions, strict=True)):
            if not action:
                y = np.append(model.estimate, model.x - model.estimate)
                books[later] += costs @ y @ y @ beliefs[i] / size
            model.step(action)
            belief = beliefs[i] * (success if model.received else 1 - success if action else 1)
            beliefs[i] = belief @ transition / belief.sum()
        worst, silences = (
            max(worst, (books[later] / slack[later]).max()),
            silences + size - sum(actions),
        )
    return worst, silences / (size * steps)


@pytest.mark.parametrize("controller", CONTROLLERS)
@settings(max_examples=6)
@given(problems(3), st.floats(1.05, 3))
def test_every_path_of_a_pool_stays_within_its_slack(controller, problem, factor):
    problem = with_controller(problem, controller)
    assume(analysis.moment_radius(problem) < 0.95)
    problem = tightened(problem, factor)
    assume(analysis.schedule_meets(problem))
    assert worst_share_of_slack(problem, steps=100, lags=400)[0] <= 1


@pytest.mark.parametrize("limits", [(96, 2**15), (20, 20)])
def test_a_slow_plant_uses_its_slack_and_a_short_window_is_still_safe(limits, monkeypatch):
    monkeypatch.setattr("ett_gym.decisions._pool._WINDOW_LIMITS", limits)
    problem = pendulum().replace(initial_state=[0, 0], bound=2e-4)
    worst, silent = worst_share_of_slack(problem, steps=1000, lags=3000, size=2)
    assert (0.99 if limits[0] == 96 else 0) < worst <= 1
    assert silent > 0.98 or limits[0] == 20


@settings(max_examples=20)
@given(combinations())
def test_every_option_together(problem):
    problem = problem.replace(overshoot=100)
    assume(problem.channel.is_exact and analysis.schedule_meets(problem))
    result = evaluate(shield(policies.Never(), problem, copies=8), problem, 512, 40)
    assert (result.verdict, result.basis) == ("met", "proof")
    assert (result.sample_second_moment / result.envelope)[1:].mean() < 1.15


def test_one_copy_is_the_ledger():
    ours, ledger = (
        evaluate(policy, "scalar", 1000).transmission_fraction
        for policy in (shield("never", "scalar", copies=1), "ledger")
    )
    assert ours == pytest.approx(ledger, rel=0.005)


def test_episodes_restart_out_of_step_and_a_state_can_be_used_twice():
    safe = shield(Patient(), SMALL, copies=4, seed=0)
    envs = gym.make_vec("ETT/Scalar-v0", 3, problem=SMALL)
    (seen, _), state = envs.reset(seed=0), None
    for _ in range(30):
        actions, state = safe.predict(seen, state)
        seen = envs.step(actions)[0]
    seen[1] = LiteralModel(SMALL, 0).observation
    before = pickle.dumps(state.copies.simulator), state.balance.copy()
    _, after = safe.predict(seen, state, [False, True, False])
    assert after.k.tolist() == [31, 1, 31] and after.forced[1] == 0
    phases = after.copies.outcome.observation[:, 3].reshape(-1, 3)
    assert (phases[:, 1] < 0.6).all() and (phases[:, [0, 2]] > 0.9).all()
    assert before[0] == pickle.dumps(state.copies.simulator) and (before[1] == state.balance).all()
    with pytest.raises(ValueError, match="for 2 episodes"):
        safe.predict(seen[:2], state)


def test_a_shield_that_misses_the_start_or_meets_another_says_so():
    safe, other = shield("never", SMALL), SMALL.replace(initial_state=20)
    with pytest.warns(UserWarning, match="Pass on the state"):
        assert safe.predict(np.array([0, 0, 0, 1, 0.5, 0]))[0] == 1
    with pytest.warns(UserWarning, match="from_start"):
        safe.predict(LiteralModel(other, 0).observation, None, True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factor", [0, 0.3, 4])
def test_another_start_keeps_the_proof(factor):
    safe, there = shield("never", SMALL, 8, seed=0), SMALL.replace(initial_state=8 * factor)
    ratios, _ = literal_run(safe.from_start(8 * factor), there, 1000, 120)
    settled, error = mean_and_error(ratios[110:].mean(axis=0))
    assert 0.8 < settled < 1 + 3 * error
    assert evaluate(safe, there, 200, 50).basis == "proof"
    assert safe.problem == SMALL and safe.proof(there) is None


def test_no_proof_from_a_start_that_always_transmitting_fails_from():
    problem = presets.reactor()
    start = next(
        x for x in 10 * np.eye(4) if not analysis.schedule_meets(problem.replace(initial_state=x))
    )
    with pytest.warns(UserWarning, match="no proof: even if every step transmits"):
        safe = shield("never", problem, 8).from_start(start)
    result = evaluate(safe, safe.problem, 200, 30)
    assert result.verdict == "violated" and "no proof" in result.reason and "no proof" in repr(safe)


def test_a_trace_has_no_proof():
    problem = SMALL.replace(channel=Trace([1, 1, 0, 1, 0, 1, 1, 1, 0, 0]))
    with pytest.warns(UserWarning, match="trace"):
        result = evaluate(shield("threshold:0.5", problem, 4), problem, 100, 30)
    assert result.basis == "simulation" and "no proof here: the link is a trace" in result.reason


@pytest.mark.parametrize("copies", [0, -1, 2.5, True, 10**9, "many"])
def test_a_silly_number_of_copies_is_refused(copies):
    with pytest.raises(ValueError, match="copies must be"):
        shield("never", "scalar", copies)


@pytest.mark.parametrize(
    ("task", "reason"),
    [("scalar-set", "which member"), ("fleet", "single loop"), ("contention", "single loop")],
)
def test_sets_and_links_are_refused(task, reason):
    for call in (
        lambda: shield(policies.Never(), task),
        lambda: evaluate("shielded:never", task),
        lambda: evaluate(shield("never", "scalar"), task),
    ):
        with pytest.raises(ValueError, match=reason):
            call()


def test_nothing_may_scale_what_a_shield_sees():
    with pytest.raises(ValueError, match="Calibrate the policy inside"):
        policies.Calibrated(shield("never", "scalar"), "scalar", 2.0)


def test_a_problem_without_a_limit_is_refused():
    with pytest.raises(ValueError, match="ett-gym check"):
        shield("never", SMALL.replace(success_prob=0.05))


@pytest.mark.parametrize(
    "inside",
    [
        policies.Random(0.05),
        policies.pretrained("scalar"),
        policies.Calibrated(policies.Threshold(2), SMALL, 1.5),
    ],
    ids=repr,
)
def test_it_saves_and_pickles(inside, tmp_path):
    (safe := shield(inside, SMALL, 8, seed=3)).save(path := tmp_path / "safe.npz")
    expected = evaluate(safe, SMALL, 64, 40).to_dict()
    for twin in (policies.load(path), pickle.loads(pickle.dumps(safe))):
        assert (twin.copies, twin.seed) == (8, 3)
        assert evaluate(twin, SMALL, 64, 40).to_dict() == expected
    versions = [
        files.unpack_record(policy.to_bytes(), "ett-gym rule", 2)[0]["version"]
        for policy in (safe, policies.Ledger(SMALL))
    ]
    assert versions == [2, 1]


@pytest.mark.slow
def test_a_normalised_model_saves_as_a_network_and_a_function_does_not(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from ett_gym.training import TransmissionVecEnv

    envs = VecNormalize(TransmissionVecEnv(SMALL, 4))
    model = PPO("MlpPolicy", envs, n_steps=16, n_epochs=1, seed=0).learn(64)
    model.save(tmp_path / "model.zip")
    safe = shield(PPO.load(tmp_path / "model.zip"), SMALL, 8, normalize=envs)
    safe.save(tmp_path / "safe.npz")
    twins = tmp_path / "safe.npz", pickle.loads(pickle.dumps(safe)), shield(model, SMALL, 8)
    expected = evaluate(safe, SMALL, 64, 40).transmission_fraction
    for twin in twins:
        assert evaluate(twin, SMALL, 64, 40).transmission_fraction == pytest.approx(expected, 0.02)
    with pytest.raises(ValueError, match="normalize="):
        evaluate(safe, SMALL, 64, 40, normalize=envs)
    with pytest.raises(ValueError, match="code of your own"):
        shield(goes_mute, SMALL).save(tmp_path / "mine.npz")
