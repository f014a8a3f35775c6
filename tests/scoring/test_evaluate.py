import json
import pickle
import statistics
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from support import scalar_problem

from ett_gym import (
    GilbertElliott,
    Problem,
    analysis,
    evaluate,
    policies,
    presets,
    wrappers,
)
from ett_gym.scoring import SELECTING, Effort, simulate


class Recorder(policies.Threshold):
    def __init__(self):
        super().__init__(0.9)
        self.batches = []

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        if episode_start.all():
            self.batches.append([])
        self.batches[-1].append(observation.astype(float))
        return super().predict(observation, state)


def test_streamed_scores_equal_scores_from_stored_episodes():
    problem, recorder = scalar_problem(x0=6), Recorder()
    result = evaluate(recorder, problem, episodes=5000, steps=30, violation_cost=0, transmit_cost=2)
    seen = np.concatenate(recorder.batches, axis=1)
    sends = np.abs(seen[..., 1]) >= 0.9
    assert len(recorder.batches) > 1
    assert result.envelope.tolist() == problem.envelope(np.arange(32)).tolist()
    assert result.second_moment[0] == 36
    np.testing.assert_allclose(
        (result.sample_second_moment / result.envelope)[1:31],
        (seen[..., 0] ** 2).mean(1),
        rtol=1e-6,
    )
    np.testing.assert_allclose(result.send_rate[1:31], sends.mean(axis=1))
    assert result.peak_ratio == pytest.approx((result.second_moment / result.envelope)[1:].max())
    for estimate, samples in (
        (result.transmission_fraction, sends.mean(0)),
        (result.mean_return, -2 * sends.sum(0)),
    ):
        interval = scipy.stats.ttest_1samp(samples, 0).confidence_interval()
        assert (estimate, estimate.low, estimate.high) == pytest.approx((samples.mean(), *interval))


def test_a_noiseless_state_on_the_envelope_meets_it():
    result = evaluate(policies.Threshold(1), scalar_problem(abar=0.98, noise=0), 100)
    assert (result.verdict, result.peak_ratio) == ("met", pytest.approx(1))


def test_one_diverged_episode_is_enough():
    class AllButOne:
        def predict(self, batch, **_):
            return np.arange(len(batch)) > 0, None

    result = evaluate(AllButOne(), "scalar", 1000)
    assert (result.verdict, result.diverged_episodes) == ("violated", 1)
    assert "1 of 1000 episodes diverged" in result.reason


def test_too_few_episodes_give_no_verdict():
    result = evaluate(policies.Threshold(0), scalar_problem(bound=1e5), 20)
    assert (result.verdict, result.reason) == (
        "inconclusive",
        "a verdict needs at least 100 episodes",
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda o: abs(o[1]) >= 0.5,
        lambda o: 1 if abs(o[1]) >= 0.5 else 0,
        lambda o: int(np.linalg.norm(o[1:2]) >= 0.5),
        lambda o: np.abs(o[1:2]) >= 0.5,
        lambda o: np.abs(o[:, 1]) >= 0.5,
        lambda o: np.abs(o[..., 1:2]) >= 0.5,
    ],
)
def test_functions_of_one_observation_or_a_batch(function):
    # Six episodes of six numbers: a square batch would hide a mix-up of rows and columns.
    expected = evaluate(policies.Threshold(0.5), "scalar", 6).to_dict()
    assert evaluate(function, "scalar", 6).to_dict() == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda o: 2, "scalar", 5), "must be 0"),
        ((lambda o: 0.3, "scalar", 5), "must be 0"),
        ((3, "scalar"), "predict method"),
        ((policies.Always, "scalar"), r"Always\(\)"),
        ((policies.Always(), "scalar", 1), "episodes"),
        ((policies.Always(), "scalar", 10, 0), "steps"),
        ((policies.Always(), "scalar", 10, 10, -1), "seed"),
        ((policies.ExactLookahead("planar"), "scalar"), "dimension"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate(*arguments)


def test_a_seed_fixes_the_result_and_selection_draws_apart():
    policy, problem = policies.Random(), presets.scalar()
    first, again, other = (evaluate(policy, problem, 50, seed=seed) for seed in (1, 1, 2))
    assert first.to_dict() == again.to_dict() == pickle.loads(pickle.dumps(first)).to_dict()
    assert first.mean_return != other.mean_return
    assert first.mean_return != simulate(policy, problem, Effort(50, 400, 1), SELECTING).mean_return


def test_estimates_act_as_floats():
    scores = [evaluate(policies.Random(), "scalar", 10, 10, seed).mean_return for seed in (0, 1)]
    assert statistics.mean(scores) == np.mean(scores) == (scores[0] + scores[1]) / 2
    assert json.loads(json.dumps(scores)) == scores


def test_memory_does_not_grow_with_episodes():
    def peak(episodes):
        tracemalloc.start()
        evaluate(policies.Threshold(0.1), "scalar", episodes, steps=20)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(10)
    assert peak(100_000) < 1.1 * peak(20_000)


def test_a_subclass_takes_effect_or_is_refused():
    class Three(GilbertElliott):
        def chain(self):
            return np.full((3, 3), 1 / 3), np.array([1, 0.4, 1]), np.full(3, 1 / 3)

    class Wider(Problem):
        def envelope(self, k):
            return 2 * super().envelope(k)

    class Named(GilbertElliott):
        """It changes nothing."""

    class Coin(policies.Random):
        def predict(self, *args, **kwargs):
            actions, state = super().predict(*args, **kwargs)
            return 1 - actions, state

    with pytest.raises(ValueError, match=r"overrides GilbertElliott\.chain.*Trace"):
        presets.scalar().replace(channel=Three(0.1, 0.1))
    with pytest.raises(ValueError, match=r"overrides Problem\.envelope"):
        evaluate(policies.Always(), Wider(**vars(presets.scalar())))
    assert presets.scalar().replace(channel=Named(0.2, 0.3)).channel.mean_success == pytest.approx(
        0.6
    )
    one, two = (evaluate(Coin(0.2), "scalar", 100).transmission_fraction for _ in range(2))
    assert one == two == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(
    "use",
    [
        lambda: evaluate(policies.Always(), "scalar", steps=10**12),
        lambda: evaluate(policies.Always(), "scalar", episodes=10**12),
        lambda: evaluate(policies.Never(), "fleet", steps=10**7),
        lambda: gym.make_vec("ETT/Scalar-v0", num_envs=10**10),
        lambda: analysis.second_moments(presets.scalar(), 10**12),
        lambda: analysis.transmission_lower_bound("scalar", 10**12),
        lambda: wrappers.trade_off("ETT/Pendulum-v0", episodes=10**12),
    ],
)
def test_a_size_past_the_limit_is_refused_at_once(use):
    with pytest.raises(ValueError, match="must be at most"):
        use()
