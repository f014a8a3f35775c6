"""Cost problems, their files, their environments and their two ends."""

import json
import pickle

import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.io
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from literal_costs import cost_problems
from typer.testing import CliRunner

from ett_gym import (
    Bernoulli,
    ContendedLink,
    CostProblem,
    ProblemSet,
    SharedLink,
    analysis,
    evaluate,
    loop,
    policies,
    presets,
    shield,
)
from ett_gym.cli._commands import app

WALK, REACTOR = presets.walk(), presets.reactor_lqg()
IDS = [*presets.COST_IDS.values(), *presets.COST_LINK_IDS.values()]


def test_the_gain_is_lqr_s_and_follows_the_costs():
    for problem in (REACTOR, REACTOR.replace(input_cost=7)):
        matrices = (
            problem.state_matrix,
            problem.input_matrix,
            problem.state_cost,
            problem.input_cost,
        )
        np.testing.assert_allclose(problem.gain, -control.dlqr(*matrices)[0], atol=1e-9)


@given(cost_problems())
def test_a_file_a_dict_and_a_pickle_hold_all_of_it(tmp_path_factory, problem):
    problem.save(path := tmp_path_factory.mktemp("cost") / "mine.toml")
    assert "version = 5" in path.read_text()
    assert CostProblem.load(path) == presets.resolve(path) == problem
    assert presets.resolve(json.loads(json.dumps(problem.to_dict()))) == problem
    assert pickle.loads(pickle.dumps(problem)) == problem != problem.replace(price=0)
    link = SharedLink([problem, WALK], slots=1)
    link.save(path)
    assert presets.resolve(path) == link


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: WALK.replace(bound=3), "envelope"),
        (lambda: WALK.replace(price=-1), "price"),
        (lambda: WALK.replace(noise_cov=0), "must not be zero"),
        (lambda: WALK.replace(between_packets="hold"), "between_packets"),
        (lambda: shield(policies.Never(), WALK), "envelope"),
        (lambda: policies.Ledger(WALK), "envelope"),
        (lambda: evaluate("paper", WALK), "envelope"),
        (lambda: evaluate(policies.Always(), WALK, state_cost=2), "own weights"),
        (lambda: evaluate(policies.Always(), WALK, prices=[1.0]), "envelope"),
        (lambda: gym.make("ETT/Walk-v0", violation_cost=1), "envelope"),
        (lambda: ProblemSet([WALK, WALK.replace(price=1)]), "cost"),
        (lambda: ContendedLink([WALK, WALK]), "cost"),
        (lambda: SharedLink([WALK, "scalar"]), "cost"),
        (lambda: analysis.least_cost("scalar"), "CostProblem"),
        (lambda: analysis.least_cost(REACTOR.replace(between_packets="hold")), "does not predict"),
        (lambda: analysis.least_cost(REACTOR.replace(gain=1.05 * REACTOR.gain)), "not LQR's"),
    ],
)
def test_what_does_not_apply_is_refused_with_the_reason(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()


def test_check_tells_whether_a_finite_cost_is_possible():
    assert analysis.check(WALK).witness_cost == pytest.approx(100 + 0.3 / 0.7)
    for growth, verdict in ((1.82, "feasible"), (1.83, "infeasible")):  # 0.3 a² passes 1.
        assert analysis.check(WALK.replace(state_matrix=growth)).verdict == verdict
    assert evaluate(policies.Threshold(1), WALK.replace(state_matrix=2), 200).verdict == "unbounded"


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.filterwarnings("ignore:.*Box observation space")
def test_the_tasks_pass_both_checkers_step_together_and_render(env_id):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    check_env(gym.make(env_id).unwrapped, skip_render_check=True)
    check_for_sb3(gym.make(env_id).unwrapped)
    envs = gym.make_vec(env_id, 3, max_episode_steps=4)
    envs.reset(seed=0)
    for _ in range(7):
        seen, reward, *_, info = envs.step(envs.action_space.sample())
        assert seen in envs.observation_space and (reward <= 0).all()
    assert "control_cost" in info and "envelope" not in info
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    env.step(env.action_space.sample())
    assert env.render().std() > 0


@settings(max_examples=25)
@given(cost_problems())
def test_the_environment_is_the_plain_loop(problem):
    policy = policies.Threshold(problem.typical.error)
    run, env = loop.rollout(policy, problem, 40, seed=3), gym.make("ETT/Walk-v0", problem=problem)
    seen, _ = env.reset(seed=3)
    for k in range(1, 40):
        assert seen[-4:-2].tolist() == [0, 1]
        seen, reward, *_, info = env.step(policy.predict(seen)[0])
        error = run.state[k] - run.estimate[k]
        if problem.form == "lqg":
            x, u = run.state[k + 1], run.input[k]
            cost = x @ problem.state_cost @ x + u @ problem.input_cost @ u
        else:
            cost = error @ problem.error_cost @ error
        assert info["transmitted"] == run.sent[k]
        assert -reward == pytest.approx(cost + problem.price * run.sent[k], rel=1e-6, abs=1e-9)


def test_the_two_ends_estimate_without_an_input():
    sender, receiver = loop.Transmitter(WALK, policies.Threshold(2.0)), loop.Controller(WALK)
    sender.reset([10.0])
    assert receiver.reset([10.0]).shape == (0,)
    for x, expected in ((11.0, 10.0), (12.5, 12.5), (11.0, 12.5)):
        packet = sender.step([x])
        sender.acknowledge(packet is not None)
        receiver.step(packet)
        sender.synchronise(loop.Receipt.from_bytes(receiver.receipt().to_bytes()))
        assert receiver.estimate == expected
    assert sender.observation[:4].tolist() == [-1.5, -1.5, 0, 1]
    with pytest.raises(ValueError, match="no input"):
        sender.set_point([1.0])


def test_a_rollout_keeps_the_error_of_a_process_that_grows_past_rounding():
    problem = WALK.replace(state_matrix=1.2)
    run = loop.rollout(policies.Always(), problem, 3000)
    assert abs(run.state[-1, 0]) > 1e200 and run.envelope is None
    assert run.control_cost.mean() == pytest.approx(0.3 / (1 - 0.3 * 1.44), rel=0.25)
    assert "control_cost" in run.to_frame() and loop.rollout("optimal", WALK).plot().axes


def test_init_writes_either_cost_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b = [[0.0, 1], [2, 0]], [[0.0], [1]]
    scipy.io.savemat("p.mat", {"A": a, "B": b})

    def init(*options):
        return CliRunner().invoke(app, ["init", "p.mat", "--dt", "0.1", "--overwrite", *options])

    common = {"noise_cov": 1e-3, "channel": Bernoulli(0.8), "price": 2}
    assert "finite cost? feasible" in init("--price", "2", "--input-cost", "3").stdout
    assert CostProblem.load("p.toml") == CostProblem.lqg((a, b), 0.1, input_cost=3, **common)
    assert init("--price", "2", "--objective", "estimation").exit_code == 0
    assert CostProblem.load("p.toml") == CostProblem.estimation(a, 0.1, **common)
    assert "--slack is for --objective envelope" in init("--price", "2", "--slack", "3").stderr
    for command in ("check p.toml", "evaluate p.toml --episodes 200 --policy periodic:2"):
        done = CliRunner().invoke(app, command.split())
        assert done.exit_code == 0 and "total cost" in done.stdout and "peak" not in done.stdout
