"""A link of many states, wherever one of two works."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from hypothesis import given, settings, strategies as st
from support import problems, scalar_problem

from ett_gym import (
    Bernoulli,
    MarkovChannel,
    Problem,
    SharedLink,
    analysis,
    evaluate,
    policies,
    presets,
)
from ett_gym.decisions import LinkFilter
from ett_gym.evaluation import benchmark, sweep

FADING = MarkovChannel([[0.8, 0.2, 0], [0.3, 0.4, 0.3], [0, 0.5, 0.5]], [0.95, 0.6, 0.05])
PERIODIC = MarkovChannel(np.roll(np.eye(3), 1, axis=1), [1, 0, 0.8])


@settings(max_examples=15)
@given(problems(3, bursty=True), st.sampled_from([1, -1]))
def test_two_states_are_a_gilbert_elliott_link_in_either_order(problem, order):
    transition, success, _ = problem.channel.chain()
    twin = problem.replace(channel=MarkovChannel(transition[::order, ::order], success[::order]))
    for period in (1, 3):
        own, other = (analysis.second_moments(each, 50, period) for each in (problem, twin))
        np.testing.assert_allclose(own, other, rtol=1e-10)


def test_it_repeats_bursty_episode_for_episode():
    twin = presets.bursty().replace(channel=MarkovChannel([[0.8, 0.2], [0.3, 0.7]], [1, 0]))
    own, other = (evaluate(policies.Ledger(p), p, 200) for p in (presets.bursty(), twin))
    assert other.mean_return == pytest.approx(own.mean_return)


@pytest.mark.parametrize("channel", [FADING, PERIODIC], ids=["fading", "periodic"])
def test_both_kinds_of_environment_have_the_chains_correlations(channel):
    transition, success, stationary = channel.chain()
    np.testing.assert_allclose(stationary @ transition, stationary)
    envs = gym.make_vec("ETT/Scalar-v0", 200, channel=channel)
    envs.reset(seed=0)
    ours = np.array([envs.step(np.ones(200, int))[4]["received"] for _ in range(100)])
    env = gym.make("ETT/Pendulum-v0", channel=channel, max_episode_steps=-1)
    env.reset(seed=0)
    wrapped = np.array([env.step(1)[4]["received"] for _ in range(10_000)])
    for arrived in (ours, wrapped):
        for lag in (1, 2, 3):
            both = (stationary * success) @ np.linalg.matrix_power(transition, lag) @ success
            assert (arrived[lag:] & arrived[:-lag]).mean() == pytest.approx(both, abs=0.02)


def test_the_belief_is_the_posterior_over_all_paths():
    transition, success, law = FADING.chain()
    belief = (link := LinkFilter(FADING)).start(1)
    for dropped, received in ((True, False), (False, False), (False, True)):
        belief = link.after(belief, np.array([dropped]), np.array([received]))
    paths = np.einsum(
        "a,ab,bc,c,cd->d", law * (1 - success), transition, transition, success, transition
    )
    np.testing.assert_allclose(belief[:, 0], paths / paths.sum())


@pytest.mark.slow
@pytest.mark.parametrize("channel", [FADING, PERIODIC], ids=["fading", "periodic"])
def test_the_checker_and_every_reference_policy_take_it(channel):
    problem = scalar_problem(x0=20).replace(channel=channel)
    assert analysis.check(problem).verdict == "feasible"
    names = ["value", "ledger", "optimal", "periodic", "paper"]
    rows = {e.name.partition(":")[0]: e.result for e in benchmark(problem, names, 2000).entries}
    assert (rows["ledger"].basis, rows["periodic"].basis) == ("proof", "exact")
    assert rows["value"].verdict == "met"
    assert rows["value"].transmission_fraction < rows["ledger"].transmission_fraction
    for result in rows.values():
        plain = result.sample_second_moment[100:].mean()
        assert result.second_moment[100:].mean() == pytest.approx(plain, rel=0.03)


def test_a_rare_state_two_moves_away_is_found_by_the_stress_tests():
    transition = [[1 - 1e-4, 1e-4, 0], [0.99, 0, 0.01], [0, 0.01, 0.99]]
    link = MarkovChannel(transition, [1, 1, 0.3])
    problem = presets.scalar().replace(channel=link, bound=25)
    assert analysis.schedule_meets(problem, 8) is False
    eighth = type("Eighth", (policies.Periodic,), {})(8)  # A subclass has no exact verdict.
    assert evaluate(eighth, problem, 2000).verdict != "met"


@pytest.mark.slow
def test_files_specs_and_studies_hold_it(tmp_path):
    problem = presets.scalar().replace(channel=FADING)
    link = SharedLink([problem, "scalar"])
    for each, version in ((problem, 4), (link, 3)):
        each.save(path := tmp_path / f"{version}.toml")
        assert f"version = {version}" in path.read_text() and presets.resolve(path) == each
    np.savetxt(tmp_path / "moves.csv", FADING.transition, delimiter=",")
    head = (tmp_path / "4.toml").read_text().partition("[channel]")[0]
    table = 'transition = "moves.csv"\nsuccess = "[0.95 0.6 0.05]"'
    (tmp_path / "mine.toml").write_text(f"{head}[channel]\n{table}")
    assert Problem.load(tmp_path / "mine.toml") == problem
    spec = EnvSpec.from_json(gym.make("ETT/Scalar-v0", channel=FADING).spec.to_json())
    assert gym.make(spec).unwrapped.problem == problem
    grid = f"channel = [{{transition = {json.dumps(FADING.transition)}, success = [1, 1, 0]}}]"
    (tmp_path / "study.toml").write_text(f"policies = 'always'\nepisodes = 10\n[grid]\n{grid}")
    assert sweep(tmp_path / "study.toml", tmp_path / "out", workers=0).rows[0]["basis"] == "exact"


def test_rare_and_passing_states():
    stiff = MarkovChannel([[0, 0.5, 0.5], [0, 1 - 1e-13, 1e-13], [0, 0.5, 0.5]], [0, 1, 0])
    assert stiff.chain().stationary == pytest.approx([1, 2e-13], rel=1e-9, abs=0)
    assert MarkovChannel(1, 0.6).mean_success == Bernoulli(0.6).mean_success


@pytest.mark.parametrize(
    ("transition", "success", "cause"),
    [
        ([[0.9, 0.2], [0.5, 0.5]], [1, 0], "row 1 sums to 1.1"),
        ([[0.9, 0.5], [0.1, 0.5]], [1, 0], "transpose"),
        (np.eye(2), [1, 0], "no single stationary law"),
        (np.full((17, 17), 1 / 17), np.ones(17), "at most 16 states"),
        ([[1.5, -0.5], [0.5, 0.5]], [1, 0], "probability"),
        ([[0.5, 0.5]] * 2, [1, 0, 1], "2 entries"),
        ([[0.5, 0.5], [0, 1]], [1, 0], "never delivers"),
    ],
)
def test_a_bad_chain_is_refused_with_the_cause(transition, success, cause):
    with pytest.raises(ValueError, match=cause):
        MarkovChannel(transition, success)
