"""Set points, and starts that a policy was not fitted to."""

import pickle
import warnings

import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from ett_gym import Bernoulli, Problem, ProblemSet, evaluation, loop, policies, presets, shield
from ett_gym.training import TransmissionVecEnv

CART = Problem.from_system(
    ([[0, 1], [2, 0]], [0, 1]), 0.1, noise_cov=1e-3, initial_state=[1, 0], rate=0.98, bound=0.3,
    channel=Bernoulli(0.9), overshoot=4,
)  # fmt: skip


def run(problem, policy, steps, changes, shift=0, disturbance=0, integral_gain=0):
    """``changes`` has the set point that follows each of some steps. All packets arrive."""
    sender, controller = loop.Transmitter(problem, policy), loop.Controller(problem)
    a, q, rng = problem.state_matrix, problem.input_matrix, np.random.default_rng(0)
    x, rows, offset = problem.initial_state + shift, [], 0
    sender.reset(x)
    u = controller.reset(x)
    for k in range(steps):
        if k in changes:
            sender.set_point(changes[k]), controller.set_point(changes[k])
        noise = rng.multivariate_normal(np.zeros(len(x)), problem.noise_cov)
        x, expected = (
            a @ x + q @ (u - offset + disturbance) + noise,
            a @ controller.estimate + q @ u,
        )
        packet = sender.step(x)
        sender.acknowledge(packet is not None)
        u = controller.step(packet)
        offset += integral_gain * np.linalg.pinv(q) @ (controller.estimate - expected)
        rows.append((x, u, controller.estimate, sender.estimate, sender.observation, bool(packet)))
        believed = sender.estimate
        sender.synchronise(controller.receipt())
        np.testing.assert_allclose(sender.estimate, believed, atol=1e-12)
    return [np.array(column) for column in zip(*rows, strict=True)], sender


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("between", ["predict", "hold", "zero"])
def test_both_ends_move_to_the_set_point_without_a_packet(delay, between):
    problem = CART.replace(delay=delay, between_packets=between, measurement_noise=1e-4)
    changes = {100: [2, 0], 101: [3, 0], 250: [-1, 0]}
    (x, u, estimate, *_), _ = run(problem, policies.Threshold(0.3), 400, changes)
    # Holding the cart at p takes the input −2p.
    assert u[249] == pytest.approx(-6 + problem.gain @ (estimate[249] - [3, 0]))
    assert x[200:250, 0].mean() == pytest.approx(3, abs=0.3)
    assert x[350:, 0].mean() == pytest.approx(-1, abs=0.3)


@pytest.mark.parametrize("between", ["predict", "hold", "zero"])
def test_a_change_keeps_the_error_and_raises_the_envelope_to_a_perfect_loop_s_deviation(between):
    problem = CART.replace(between_packets=between)
    kept, changed = (run(problem, policies.Periodic(3), 21, c)[0] for c in ({}, {20: [5, 0]}))
    before, after = kept[4][-1], changed[4][-1]
    perfect = np.linalg.matrix_power(CART.closed_loop, 20) @ CART.initial_state
    envelope = 4 * 0.98**2 * np.square(perfect - [5, 0]).sum()
    assert after[5] == pytest.approx((0.3 / envelope) ** 0.5)
    assert after[2:4] / after[5] == pytest.approx(before[2:4] / before[5], rel=1e-5)
    assert after[:2] * envelope**0.5 == pytest.approx(changed[0][-1] - [5, 0], rel=1e-5)


def test_a_state_that_is_no_equilibrium_is_refused():
    fast = Problem.from_system(
        ([[0, 1], [0, 0]], [0, 1e6]), 1e-4, noise_cov=1, initial_state=[1, 0], rate=0.9, bound=1,
        channel=Bernoulli(1),
    )  # fmt: skip
    for problem in (CART, fast):
        for end in (loop.Transmitter(problem, policies.Never()), loop.Controller(problem)):
            end.reset()
            with pytest.raises(ValueError, match=r"equilibrium.*nearest.*\[1000\. +0\.\]"):
                end.set_point([1000, 0.5])
            end.set_point([1000, 0])


def test_a_restarted_sender_takes_the_controller_s_set_point_and_a_restarted_controller_warns():
    sender, controller = loop.Transmitter(CART, policies.Never()), loop.Controller(CART)
    controller.reset(), controller.set_point([2, 0]), controller.step(), sender.reset()
    sender.synchronise(controller.receipt())
    sender.step(None), sender.acknowledge(False), controller.step()
    np.testing.assert_array_equal(sender.estimate, controller.estimate)
    controller.reset()
    with pytest.warns(UserWarning, match="another set point"):
        sender.synchronise(controller.receipt())


def test_a_shield_goes_on_guarding_and_claims_no_proof():
    safe = shield(policies.Never(), CART, seed=0)
    assert run(CART, safe, 5, {})[1].why_no_proof() is None
    with pytest.warns(policies.NoProofWarning, match="set point") as said:
        (x, *_, sent), sender = run(CART, safe, 900, {200: [3, 0], 400: [-2, 0]})
    assert len(said) == 1 and "set point" in sender.why_no_proof()
    assert np.square(x[600:] - [-2, 0]).sum(axis=1).mean() < 1.5 * CART.bound
    assert 0 < sent[600:].mean() < 0.3


def test_the_recipe_for_integral_action_removes_a_steady_disturbance():
    runs = [
        run(CART, policies.Threshold(0.4), 2000, {0: [1, 0]}, disturbance=1, integral_gain=gain)[0]
        for gain in (0, 0.01)
    ]
    without, with_it = (each[0][1000:, 0].mean() - 1 for each in runs)
    assert abs(with_it) < 0.06 and without > 0.3
    assert runs[1][-1][1000:].mean() < runs[0][-1][1000:].mean()


def said_on_reset(policy, problem, factor):
    sender = loop.Transmitter(problem, policy)
    with warnings.catch_warnings(record=True, action="always") as said:
        sender.reset(factor * sender.problem.initial_state)
    return " ".join(str(each.message) for each in said)


def test_a_start_that_the_policy_was_not_fitted_to_warns_and_names_the_shield(tmp_path):
    scalar, ppo = presets.scalar(), policies.pretrained("scalar")
    fitted = [
        ppo,
        ppo.uncalibrated(),
        PPO("MlpPolicy", "ETT/Scalar-v0"),
        policies.ValueOfInformation(scalar, 0.1),
        policies.Calibrated(lambda seen: abs(seen[..., 1]) > 1, scalar, 1.0),
        evaluation.tune_threshold(scalar, 200),
        policies.Ledger(scalar),
    ]
    fitted[-2].save(tmp_path / "tuned.npz")
    for policy in (*fitted, tmp_path / "tuned.npz"):
        assert not said_on_reset(policy, scalar, 1.01)
        assert "shield" in said_on_reset(policy, scalar, 2)
    for policy in (policies.Threshold(0.5), "paper", shield(ppo, scalar), lambda seen: True):
        assert not said_on_reset(policy, scalar, 2)
    assert "shield" in said_on_reset(ppo, scalar.replace(initial_state=20), 1)
    policies.Calibrated(ppo, ProblemSet.near(scalar), 1.0).save(tmp_path / "near.npz")
    assert not said_on_reset(tmp_path / "near.npz", scalar, 1.5)
    assert "shield" in said_on_reset(tmp_path / "near.npz", scalar, 3)


@pytest.mark.parametrize("wrap", [lambda env: env, VecNormalize])
def test_a_transmitter_whose_model_is_attached_to_a_frame_stack_pickles(wrap):
    model = PPO("MlpPolicy", wrap(VecFrameStack(TransmissionVecEnv("scalar", 2), 3)), seed=0)
    (sender := loop.Transmitter("scalar", model)).reset()
    twin = pickle.loads(pickle.dumps(sender))
    for x in np.random.default_rng(0).normal(0, 300, (30, 1)):
        assert (sender.step(x) is None) == (twin.step(x) is None)
        sender.acknowledge(False), twin.acknowledge(False)
    assert model.env is not None
