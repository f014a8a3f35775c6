"""The drill that looks for failures too rare to occur in a sample."""

import numpy as np
import pytest
from support import HEAVY

from ett_gym import Bernoulli, GilbertElliott, SharedLink, evaluate, policies, presets
from ett_gym.scoring._outages import outage_shares
from ett_gym.simulation import Simulator


def giving_up(batch):
    """A threshold that goes silent for good at an error that only a long burst leaves."""
    error = np.abs(batch[:, 1])
    return (error > 0.5) & (error < 15)


@pytest.mark.parametrize(
    "channel", [Bernoulli(0.6), Bernoulli(1.0), GilbertElliott(0.2, 0.3, 0.9, 0.2)], ids=str
)
def test_forced_losses_are_weighted_by_their_true_chance(channel):
    count, rng = 40_000, np.random.default_rng(0)
    simulator = Simulator(presets.scalar().replace(channel=channel), count)
    simulator.reset(rng)
    forced, chances, sends = np.arange(count) % 2 == 0, np.ones(count), np.ones(count, np.int64)
    for _ in range(6):
        chances *= simulator.force_losses(forced)
        received = simulator.step(rng, sends).received
        assert not received[chances > 0][forced[chances > 0]].any()
        assert received[~forced].mean() == pytest.approx(channel.mean_success, abs=0.015)
    transition, success, stationary = channel.chain()
    exact = (stationary @ np.linalg.matrix_power((1 - success)[:, None] * transition, 6)).sum()
    assert chances[forced].mean() == pytest.approx(exact, rel=0.03)
    assert (chances[~forced] == 1).all()
    assert simulator.step(rng, sends).received[forced].any()


def test_a_policy_that_gives_up_after_a_burst_is_not_met():
    result = evaluate(giving_up, "bursty", 2000)
    assert result.diverged_episodes == 0
    assert (result.band_high / result.envelope)[1:].max() < 1
    assert result.verdict == "inconclusive"
    assert "long outage" in result.reason


def test_an_error_that_no_likely_outage_reaches_does_not_count():
    # Without bursts it takes some 50 losses in a row, with a chance of 1e-20.
    assert evaluate(giving_up, "scalar", 2000).verdict == "met"


def test_on_a_shared_link_only_the_loop_that_gives_up_is_doubted():
    def scheduler(batch):
        sends = [np.abs(batch[:, 1]) > 0.5, giving_up(batch[:, 6:12]), giving_up(batch[:, 12:])]
        return np.column_stack(sends) * [1, 2, 3]

    result = evaluate(scheduler, SharedLink(["bursty", "scalar", "bursty"], slots=3), 3000)
    assert [loop.verdict for loop in result.loops] == ["met", "met", "inconclusive"]
    assert result.reason.startswith("loop 3 is the worst: the policy does not come back")


@pytest.mark.parametrize("problem", [HEAVY, presets.bursty(), presets.remote()])
def test_outages_take_little_from_a_policy_that_comes_back(problem):
    victims, rng = np.zeros(256, int), np.random.default_rng(0)
    assert 0 < outage_shares(policies.Threshold(0.3), problem, victims, 400, rng)[0] < 0.01
