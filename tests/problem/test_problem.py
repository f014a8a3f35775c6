import copy
import dataclasses
import pickle

import control
import numpy as np
import pytest
import scipy.signal

from ett_gym import Bernoulli, GilbertElliott, Problem, presets

SPEC = {
    "noise_cov": 0.01,
    "initial_state": [1, 0],
    "rate": 0.98,
    "bound": 1,
    "channel": Bernoulli(1),
}
A, B = np.array([[0.0, 1.0], [2.0, -0.1]]), np.array([[0.0], [1.0]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"state_matrix": [[1, 2, 3], [4, 5, 6]]},
            r"state_matrix must be square; got shape \(2, 3\)",
        ),
        ({"state_matrix": [[1, 2], [3]]}, "state_matrix needs rows of equal length"),
        ({"state_matrix": [[np.nan, 0], [0, 1]]}, "state_matrix must be finite; got nan"),
        ({"state_matrix": [[1j, 0], [0, 1]]}, "state_matrix must be real"),
        ({"state_matrix": np.eye(257)}, "1 to 256 rows"),
        ({"state_matrix": "A"}, "state_matrix must be numeric"),
        ({"state_matrix": []}, "state_matrix must be a matrix"),
        ({"input_matrix": np.eye(3)}, r"input_matrix must have shape \(2, m\).*got shape \(3, 3\)"),
        ({"gain": [1, 2]}, r"gain must have shape \(2, 2\)"),
        ({"gain": np.zeros((2, 2))}, r"gain must make .* stable .* radius of 1.0247"),
        ({"noise_cov": [1, 2, 3]}, r"noise_cov must have shape \(2, 2\)"),
        ({"overshoot": 0.5}, "overshoot is a factor and must be 1 or more"),
        ({"norm_weight": [1, 0]}, "norm_weight must be positive definite"),
        ({"norm_weight": [[1, 1], [1, 1]]}, "norm_weight must be positive definite"),
        ({"gain": "[1 - 2; 3 4]"}, "gain must be numeric.*'-'"),
        ({"loss_prob": 0.1}, "1 minus the chance of a loss"),
        ({"noise_std": 0.1}, "square of a standard deviation"),
        ({"noise_cov": [[1, 0.5], [0.4, 1]]}, r"noise_cov must be symmetric.*\[0, 1\] = 0.5"),
        ({"noise_cov": [[1, 2], [2, 1]]}, "noise_cov .* eigenvalue of -1"),
        ({"initial_state": [1, 2, 3]}, "initial_state must have 2 entries"),
        ({"initial_state": [10**40, 0]}, "initial_state must be at most 1e"),
        ({"rate": 1}, "rate must lie strictly between 0 and 1; got 1"),
        ({"rate": 0}, "rate must lie strictly"),
        ({"rate": "0.9"}, "rate must be numeric"),
        ({"bound": 0}, "bound must be positive; got 0"),
        ({"bound": True}, "bound must be numeric"),
        ({"bound": np.inf}, "bound must be finite"),
        ({"success_prob": 60}, "success_prob must be a probability .* got 60. For 60%, write 0.6"),
        ({"success_prob": 0}, "never delivers"),
        ({"success_prob": 1, "channel": Bernoulli(1)}, "got both"),
        ({"channel": 0.6}, "channel must be Bernoulli"),
        ({"noise": "gausian"}, "Did you mean 'gaussian'"),
        ({"bounds": 2}, "Did you mean 'bound'"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        presets.planar().replace(**changes)


@pytest.mark.parametrize("build", [Problem, Problem.from_system, presets.scalar().replace])
@pytest.mark.parametrize(("name", "other"), [("B", "use bound"), ("Q", "use state_weight")])
def test_ambiguous_letters_explain_both_meanings(build, name, other):
    with pytest.raises(ValueError, match=f"two meanings.*input_matrix.*{other}"):
        build(**{name: 1.0})


def test_a_gain_of_the_wrong_sign_is_recognised():
    with pytest.raises(ValueError, match="negated gain would be stable"):
        presets.scalar().replace(gain=0.119)
    with pytest.raises(ValueError, match="radius") as caught:
        presets.scalar().replace(gain=5.0)
    assert "negated" not in str(caught.value)


def test_a_problem_is_a_frozen_value():
    source = np.array([[1.05]])
    problem = presets.scalar().replace(state_matrix=source)
    source[0, 0] = 9
    assert Problem(**vars(presets.remote())) == presets.remote()
    for twin in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert twin == presets.scalar() != presets.bursty()
        assert hash(twin) == hash(presets.scalar())
        with pytest.raises(ValueError, match="read-only"):
            twin.gain[0, 0] = 0
        with pytest.raises(dataclasses.FrozenInstanceError):
            twin.bound = 1


def test_presets_have_their_published_figures():
    reactor = presets.reactor()
    assert np.abs(np.linalg.eigvals(reactor.state_matrix)).max() == pytest.approx(1.1047, abs=5e-5)
    assert np.abs(np.linalg.eigvals(reactor.closed_loop)).max() == pytest.approx(0.8553, abs=5e-5)
    assert np.linalg.norm(reactor.closed_loop, 2) == pytest.approx(1.157, abs=5e-4)
    assert presets.bursty().channel.mean_success == pytest.approx(0.6)
    scalar = presets.scalar()
    assert scalar.closed_loop.item() == pytest.approx(0.931)
    assert scalar.settling_time == 182
    assert scalar.envelope(181) > scalar.envelope(182) == 15.5


def test_names_and_ids_resolve():
    for name in ("Planar", "ETT/Planar-v0", "ett_gym:ETT/Planar-v0", presets.planar().to_dict()):
        assert presets.resolve(name) == presets.planar()
    with pytest.raises(ValueError, match="Did you mean 'planar'"):
        presets.resolve("planer")


@pytest.mark.parametrize("arguments", [(0, 0), (0.2, 0), (0.2, 0.3, 0, 0), (0.2, 30)])
def test_impossible_bursty_links_are_refused(arguments):
    with pytest.raises(ValueError, match=r"stationary law|never delivers|probability"):
        GilbertElliott(*arguments)


@pytest.mark.parametrize(
    "system",
    [
        control.ss(A, B, np.eye(2), 0),
        scipy.signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1))),
        (A, [0, 1]),
        (A, B, np.eye(2), np.zeros((2, 1))),
        ("[0 1; 2 -.1]", "[0 1]'"),
    ],
)
def test_continuous_systems_match_python_control(system):
    sampled = control.c2d(control.ss(A, B, np.eye(2), 0), 0.1)
    weight = np.diag([5.0, 1.0])
    problem = Problem.from_system(system, dt=0.1, state_weight=weight, input_weight=2, **SPEC)
    np.testing.assert_allclose(problem.state_matrix, sampled.A)
    np.testing.assert_allclose(problem.input_matrix, sampled.B)
    np.testing.assert_allclose(problem.gain, -control.dlqr(sampled, weight, 2)[0])
    np.testing.assert_array_equal(problem.noise_cov, 0.01 * np.eye(2))


@pytest.mark.parametrize(
    "system",
    [
        control.ss(A, B, np.eye(2), 0, dt=0.1),
        control.ss(A, B, np.eye(2), 0, dt=True),
        scipy.signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1)), dt=0.1),
        (A, B),
        (A, B, np.eye(2), 0, 0.1),
    ],
)
def test_discrete_systems_go_in_as_they_are(system):
    problem = Problem.from_system(system, **SPEC)
    np.testing.assert_array_equal(problem.state_matrix, A)
    np.testing.assert_allclose(problem.gain, -control.dlqr(A, B, np.eye(2), 1)[0])


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (control.ss(A, B, np.eye(2), 0), {}, "dt, the sampling period, is needed"),
        (control.ss(A, B, np.eye(2), 0, dt=0.1), {"dt": 0.2}, "discrete with dt=0.1"),
        (control.ss(A, B, np.eye(2), 0, dt=None), {}, "may be either"),
        (control.tf([1], [1, 1]), {"dt": 0.1}, "transfer function"),
        (scipy.signal.TransferFunction([1], [1, 1]), {"dt": 0.1}, "transfer function"),
        ((A, B), {"dt": -1}, "dt must be positive"),
        ((A, B), {"dt": 1e4}, "overflows"),
        ((np.diag([2.0, 0.5]), B), {}, "no stabilising gain"),
        ((A, B), {"input_weight": 0}, "positive definite"),
        ((A, B), {"gain": [-2, 0], "state_weight": 2}, "got both"),
    ],
)
def test_unusable_systems_are_explained(system, options, message):
    with pytest.raises(ValueError, match=message):
        Problem.from_system(system, **options, **SPEC)


@pytest.mark.parametrize("period", [None, True, 0.1])
def test_a_scipy_dlti_is_never_sampled_again(period):
    system, spec = scipy.signal.dlti(1.1, 1, 1, 0, dt=period), SPEC | {"initial_state": 1}
    for dt in (None, 0.1):
        assert Problem.from_system(system, dt, **spec).state_matrix.item() == 1.1
