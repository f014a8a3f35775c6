"""What a receipt shows that no proof covers, and what may happen to packets on their way."""

import json
import warnings

import numpy as np
import pytest

from ett_gym import Bernoulli, Problem, loop, policies, presets, shield
from ett_gym.loop import Packet, Receipt

FLAT = presets.scalar().replace(initial_state=1.0, bound=30)
CART = Problem.from_system(
    ([[0, 1], [2, 0]], [0, 1]), 0.1, noise_cov=1e-3, initial_state=[1, 0], rate=0.98, bound=0.3,
    channel=Bernoulli(0.9), overshoot=4,
)  # fmt: skip


class Rig:
    def __init__(self, problem, policy, history=None):
        self.problem, self.rng = problem, np.random.default_rng(0)
        self.sender, self.controller = (
            loop.Transmitter(problem, policy),
            loop.Controller(problem, history),
        )
        self.sender.reset()
        self.x, self.u, self.late = problem.initial_state, self.controller.reset(), {}

    def step(self, lateness=0, acknowledged=None, receipt="after"):
        problem, sensor = self.problem, self.problem.sensor
        noise = self.rng.multivariate_normal(0 * self.x, problem.noise_cov)
        y = self.x = problem.state_matrix @ self.x + problem.input_matrix @ self.u + noise
        if sensor:
            y = self.rng.multivariate_normal(sensor.output_matrix @ self.x, sensor.noise_cov)
        if packet := self.sender.step(y):
            self.late[self.controller.k + 1 + lateness, packet.step] = packet
        for key in [key for key in self.late if key[0] == self.controller.k + 1]:
            self.controller.receive(self.late.pop(key))
        self.u = self.controller.step()
        if receipt == "before":
            self.sender.synchronise(self.controller.receipt())
        self.sender.acknowledge(
            bool(packet) and (not lateness if acknowledged is None else acknowledged)
        )
        if receipt == "after":
            self.sender.synchronise(self.controller.receipt())


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("order", ["before", "after"])
@pytest.mark.parametrize(
    ("event", "late"),
    [
        ({"lateness": 4}, 1),
        ({"lateness": 4, "acknowledged": True}, 1),
        ({"acknowledged": False}, 0),
    ],
)
def test_a_receipt_withdraws_the_proof_even_long_after_the_event(delay, order, event, late):
    problem = FLAT.replace(delay=delay)
    rig = Rig(problem, shield(policies.Periodic(8), problem, 64, seed=0))
    for _ in range(15):
        rig.step(receipt=order)
    assert rig.sender.why_no_proof() is None
    rig.step(receipt=None, **event)
    for _ in range(20):  # Later packets mend the estimate before any receipt comes.
        rig.step(receipt=None)
    rig.step(receipt=order)
    check = rig.sender.model_check()
    assert rig.sender.why_no_proof() is not None
    assert check.late_packets == late and ("delay DISAGREES" in str(check)) == bool(late)


@pytest.mark.parametrize("shielded", [False, True])
def test_a_set_point_may_move_at_every_step(shielded):
    policy = shield(policies.Never(), CART, 64, seed=0) if shielded else policies.Threshold(1.0)
    rig, sizes = Rig(CART, policy), []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for k in range(900):
            target = np.array([0.001 * k, 0])
            rig.sender.set_point(target), rig.controller.set_point(target)
            rig.step()
            sizes.append(((rig.x - target) ** 2).sum() / CART.bound)
    assert np.mean(sizes[300:]) < (1.5 if shielded else 1) and len(said) == shielded


@pytest.mark.parametrize("name", ["scalar", "remote"])
def test_a_poor_guess_after_a_restart_is_not_blamed_on_the_noise(name):
    problem = presets.resolve(name).replace(success_prob=1)
    rig = Rig(problem, policies.Periodic(2))
    for k in range(900):
        if k == 200:
            rig.sender.reset(rig.x + 30)
            rig.sender.synchronise(rig.controller.receipt())
        rig.step()
    check = rig.sender.model_check()
    assert check.noise_agrees and check.samples > 300


def test_packets_and_receipts_own_their_numbers():
    controller = loop.Controller("remote")
    controller.reset()
    for kind, sent in ((Packet, Packet(1, np.array([5.0]))), (Receipt, controller.receipt())):
        buffer = bytearray(sent.to_bytes())
        found = kind.from_bytes(memoryview(buffer))
        buffer[:] = bytes(len(buffer))
        assert found.to_bytes() == sent.to_bytes()


def test_history_sets_a_receipt_s_size_and_still_mends_a_lost_acknowledgement():
    rig = Rig(presets.remote(), policies.Periodic(3), history=4)
    for k in range(1, 151):
        rig.step(acknowledged=k % 2 == 0, receipt="after" if k % 3 == 0 else None)
    assert len(rig.controller.receipt().to_bytes()) == 44 + 8 * (8 + 4 * 2) + 40 + 13
    expected = rig.sender.estimate
    rig.controller.step(), rig.controller.step()
    np.testing.assert_allclose(rig.controller.estimate, expected)
    with pytest.raises(ValueError, match="history"):
        loop.Controller("remote", history=1)


def test_a_receipt_goes_through_json_whole_or_is_refused():
    rig = Rig(presets.remote(), policies.Periodic(3))
    for _ in range(150):
        rig.step()
    receipt = rig.controller.receipt()
    fields = json.loads(json.dumps(receipt._asdict(), default=np.ndarray.tolist))
    assert receipt.waiting and Receipt(**fields).to_bytes() == receipt.to_bytes()
    as_text = Receipt(**fields | {name: str(fields[name]) for name in ("arrived", "started")})
    assert as_text.to_bytes() == receipt.to_bytes()
    rig.sender.synchronise(as_text)
    with pytest.raises(ValueError, match="rounded"):
        rig.sender.synchronise(receipt._replace(arrived=int(float(receipt.arrived))))
    with pytest.raises(AttributeError, match="receipt"):
        rig.sender.estimate = np.zeros(4)
