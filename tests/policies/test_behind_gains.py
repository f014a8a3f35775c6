"""A policy's ``behind_gains`` takes effect, or the policy is refused."""

import numpy as np
import pytest

from ett_gym import policies

SEEN = np.float32([[0.5, 0.25, 1, 1, 1, 0]])


class Plain:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.zeros(len(observation), int), "predict"


class Aware(Plain):
    def behind_gains(self, observation, scaled, state, episode_start):
        errors = observation[0, 1], scaled[0, 1]
        observation[:] = np.nan
        return np.ones(len(scaled), int), errors


class Heir(Aware):
    pass


class Changed(Aware):
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.zeros(len(observation), int), "changed"


class OptedOut(Changed):
    behind_gains = None


class WithoutState(Aware):
    def predict(self, observation):
        return observation[..., 1] > 1


@pytest.mark.parametrize(
    ("kind", "state"),
    [(Plain, "predict"), (Aware, (0.25, 0.5)), (Heir, (0.25, 0.5)), (OptedOut, "changed")],
)
def test_it_sees_the_observation_as_it_was_and_as_it_is_scaled(kind, state):
    assert policies.Calibrated(kind(), "scalar", 2.0).predict(seen := SEEN.copy())[1] == state
    assert np.array_equal(seen, SEEN)


def test_both_observations_are_normalised():
    from stable_baselines3.common.vec_env import VecNormalize

    from ett_gym.training import TransmissionVecEnv

    statistics = VecNormalize(TransmissionVecEnv("scalar", 1))
    statistics.obs_rms.var[:] = 0.25
    calibrated = policies.Calibrated(Aware(), "scalar", 2.0, normalize=statistics)
    assert calibrated.predict(SEEN)[1] == pytest.approx((0.5, 1.0))


def test_a_subclass_that_decides_otherwise_must_say_what_it_wants():
    with pytest.raises(ValueError, match="Changed has its own predict but inherits"):
        policies.Calibrated(Changed(), "scalar", 2.0)


@pytest.mark.parametrize(
    ("build", "problem"),
    [
        (Aware, "contention"),
        (lambda: policies.Alone(Aware()), "contention"),
        (lambda: policies.Ledger("scalar", Aware()), "scalar"),
        (WithoutState, "scalar"),
    ],
)
def test_where_it_cannot_be_called_the_policy_is_refused(build, problem):
    with pytest.raises(ValueError, match=r"behind_gains of \w+ cannot be called"):
        policies.Calibrated(build(), problem, 2.0)
