"""The model check agrees with a right model, and says what is wrong with another."""

import numpy as np
import pytest

from ett_gym import Bernoulli, GilbertElliott, loop, policies, presets
from ett_gym.loop._model_check import Evidence, Steps

BURSTS = GilbertElliott.from_loss(0.3, 8)


def checked(model, truth, steps=2000, ack_prob=1.0, missing=0.0, seed=0):
    rng, n = np.random.default_rng(seed), truth.dimension
    sender, controller = loop.Transmitter(model, policies.Threshold(0.4)), loop.Controller(model)
    sender.reset()
    x, u, sensor = truth.initial_state, controller.reset(), truth.sensor
    noise = rng.multivariate_normal(np.zeros(n), truth.noise_cov, steps)
    c, r = (sensor.output_matrix, sensor.noise_cov) if sensor else (np.eye(n), np.zeros((n, n)))
    errors = rng.multivariate_normal(np.zeros(len(r)), r, steps)
    for v, w, delivers in zip(noise, errors, truth.channel.draws(rng, steps, None)[0], strict=True):
        x = truth.state_matrix @ x + truth.input_matrix @ u + v
        packet = sender.step(None if rng.random() < missing else c @ x + w)
        is_heard = bool(packet) and delivers and rng.random() < ack_prob
        sender.acknowledge(is_heard)
        u = controller.step(packet if delivers else None)
        if is_heard:
            sender.synchronise(controller.receipt())
    return sender.model_check()


@pytest.mark.parametrize(
    "problem",
    [
        presets.bursty(),
        presets.remote(),
        presets.hold().replace(norm_weight=[1, 2, 3, 4]),
        presets.planar().replace(noise_cov=[[0.01, 0.01], [0.01, 0.01]]),
        presets.planar().replace(delay=1, measurement_noise=0.01),
    ],
)
def test_the_model_agrees_with_itself_and_not_with_twice_the_noise(problem):
    right = checked(problem, problem, ack_prob=0.8, missing=0.1)
    assert right.agrees and right.noise_ratio == pytest.approx(1, abs=0.1)
    assert right.delivery == pytest.approx(right.expected_delivery, abs=0.08)
    wrong = checked(problem, problem.replace(noise_cov=2 * problem.noise_cov))
    assert not wrong.agrees and wrong.delivery_agrees and wrong.noise_ratio.low > 1
    assert "noise DISAGREES" in str(wrong) and "link agrees" in str(wrong)


@pytest.mark.parametrize("channel", [Bernoulli(0.4), GilbertElliott.from_loss(0.4, 8)])
def test_a_lossier_or_burstier_link_is_named(channel):
    found = checked(scalar := presets.scalar(), scalar.replace(channel=channel), 4000)
    assert found.noise_agrees and not found.delivery_agrees


def test_noise_where_the_model_has_none_disagrees():
    truth = presets.planar()
    assert not checked(truth.replace(noise_cov=[truth.noise_cov[0, 0], 0]), truth, 200).agrees


def test_before_any_step_there_is_nothing_to_disagree_with():
    (sender := loop.Transmitter("scalar", policies.Never())).reset()
    assert (found := sender.model_check()).agrees and np.isnan(found.noise_ratio)
    assert "no packet yet" in str(found)


@pytest.mark.slow
def test_false_alarms_are_rare_with_heavy_tails_and_a_trigger_that_retries_in_bursts():
    problem, rng = (
        presets.scalar().replace(noise="laplace", channel=BURSTS),
        np.random.default_rng(0),
    )
    alarms, covered, length = 0, 0, 1500
    for _ in range(300):
        delivers, sent = np.array(BURSTS.draws(rng, length, None)[0]), rng.random(length) < 0.05
        for k in range(1, length):
            sent[k] |= sent[k - 1] and not delivers[k - 1]
        noise, evidence, agreed = rng.laplace(0, 0.5**0.5, (length, 1)), Evidence(problem), []
        for part in np.split(np.arange(length), 10):
            seen = noise[part], 0 * noise[part], part >= 0, sent[part], (sent & delivers)[part]
            evidence.add(Steps(*seen))
            agreed.append((report := evidence.report()).agrees)
        alarms += not all(agreed)
        covered += report.noise_ratio.low < 1 < report.noise_ratio.high
    assert alarms <= 2 and covered > 0.92 * 300
