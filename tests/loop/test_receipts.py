"""After any faults of the link or the ends, a receipt makes the two ends agree."""

import copy
import json
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import combinations

from ett_gym import loop, policies, presets
from ett_gym.loop import Packet, Receipt

FRAGILE = presets.planar().replace(delay=1, measurement_noise=0.01)


class Rig:
    """A literal plant and both ends, with packets and receipts that take their time."""

    def __init__(self, problem, policy, seed=0):
        self.problem, self.rng = problem, np.random.default_rng(seed)
        self.sender, self.controller = loop.Transmitter(problem, policy), loop.Controller(problem)
        self.x, self.u, self.now = problem.initial_state, self.controller.reset(), 0
        self.sender.reset()
        self.packets, self.receipts, self.samples, self.inputs = [], [], [], [self.u]

    def due(self, post):
        found = [item for time, item in post if time <= self.now]
        post[:] = [(time, item) for time, item in post if time > self.now]
        return found

    def step(self, packet_after=(0,), receipt_after=(0,), acknowledged=True, measured=True):
        """Each copy of the packet, and of the receipt, arrives after so many steps."""
        problem, sensor, self.now = self.problem, self.problem.sensor, self.now + 1
        noise = self.rng.multivariate_normal(np.zeros(len(self.x)), problem.noise_cov)
        y = self.x = problem.state_matrix @ self.x + problem.input_matrix @ self.u + noise
        if sensor is not None:
            r = sensor.noise_cov
            y = sensor.output_matrix @ self.x + self.rng.multivariate_normal(np.zeros(len(r)), r)
        packet = self.sender.step(y if measured else None)
        self.sender.acknowledge(bool(packet and packet_after and acknowledged))
        self.packets += [(self.now + wait, packet) for wait in packet_after if packet]
        for each in self.due(self.packets):
            self.controller.receive(Packet.from_bytes(each.to_bytes()))
        self.u = self.controller.step()
        content = self.controller.receipt().to_bytes()
        self.receipts += [(self.now + wait, content) for wait in receipt_after]
        for each in self.due(self.receipts):
            self.sender.synchronise(Receipt.from_bytes(each))
        self.samples.append(y if measured else None)
        self.inputs.append(self.u)
        return packet

    def assert_agreement(self):
        ahead = copy.deepcopy(self.controller)
        for _ in range(self.problem.delay):
            ahead.step()
        assert self.sender.k == self.controller.k
        np.testing.assert_allclose(self.sender.estimate, ahead.estimate, 1e-9, 1e-9)


waits = st.lists(st.sampled_from([0, 0, 1, 2, 5]), max_size=2)
steps = st.tuples(waits, waits, st.booleans(), st.sampled_from([True, True, True, False]))
POLICIES = st.sampled_from([policies.Always(), policies.Threshold(0.3), policies.Periodic(3)])


@pytest.mark.filterwarnings("ignore:the controller could not use")
@settings(max_examples=80)
@given(
    combinations(),
    POLICIES,
    st.lists(steps | steps | steps | st.sampled_from(["sender", "controller"]), max_size=25),
)
def test_the_ends_agree_once_a_receipt_gets_through(problem, policy, events):
    rig = Rig(problem, policy)
    rig.sender.synchronise(rig.controller.receipt())
    for event in events:
        if event == "sender":
            rig.sender = loop.Transmitter(problem, policy)
            rig.sender.reset(rig.x)
        elif event == "controller":
            rig.controller = loop.Controller(problem)
            rig.u = rig.controller.reset(rig.x)
            rig.receipts.append((rig.now + 2, rig.controller.receipt().to_bytes()))
        else:
            rig.step(*event)
    for _ in range(6):  # What is on its way arrives.
        rig.step((), ())
    while not rig.step():  # A sensor that has never had a receipt may need to be heard first.
        if rig.now > 60:
            return
    rig.assert_agreement()
    for _ in range(5):  # Acknowledgements alone then keep them together.
        rig.step(receipt_after=())
        rig.assert_agreement()


@given(combinations(), st.lists(steps, max_size=25))
def test_a_receipt_gives_the_filter_that_knew_every_input(problem, events):
    rig = Rig(problem, policies.Always())
    rig.sender.synchronise(rig.controller.receipt())
    for event in [*events, *[((), ())] * 6, ()]:
        rig.step(*event)
    rig.assert_agreement()
    packet, s = rig.step(measured=False), problem.initial_state
    for u, y in zip(rig.inputs, rig.samples, strict=False):
        s = problem.state_matrix @ s + problem.input_matrix @ u
        if y is not None and problem.sensor is not None:
            s = s + problem.kalman_gain @ (y - problem.sensor.output_matrix @ s)
        elif y is not None:
            s = y
    np.testing.assert_allclose(packet.state, s, 1e-7, 1e-7 * np.abs(s).max())


@pytest.mark.parametrize("end", ["sender", "controller"])
@pytest.mark.parametrize("latency", [0, 3])
def test_a_restart_is_survived_even_if_every_receipt_is_late(end, latency):
    rig = Rig(presets.reactor(), policies.Periodic(2))
    for k in range(200):
        if k == 150:
            u = getattr(rig, end).reset(rig.x)
            rig.u = rig.u if u is None else u
        rig.step(receipt_after=(latency,))
    rig.assert_agreement()
    assert rig.x @ rig.x < 10 * rig.problem.bound


def test_a_receipt_may_come_before_the_acknowledgement_or_in_its_place():
    for problem in (presets.planar(), FRAGILE):
        usual, seen = loop.rollout(policies.Threshold(0.3), problem.replace(success_prob=1), 5), []
        for order in ("acknowledge synchronise", "synchronise acknowledge", "synchronise", "late"):
            sender, controller = loop.Transmitter(problem, "periodic:2"), loop.Controller(problem)
            sender.reset(), controller.reset()
            for y in usual.state[1:]:
                earlier = controller.receipt()
                controller.step(packet := sender.step(y))
                for call in order.replace("late", "late acknowledge").split():
                    if call == "acknowledge":
                        sender.acknowledge(packet is not None)
                    else:
                        sender.synchronise(earlier if call == "late" else controller.receipt())
            seen.append(np.append(sender.observation, sender.estimate))
        np.testing.assert_allclose(seen, [seen[0]] * 4)


def test_one_lost_acknowledgement_no_longer_destroys_the_plant():
    runs = [loop.rollout(policies.Threshold(0.6), FRAGILE, 3000, ack_prob=p) for p in (1, 0.9)]
    clean, lossy = (run.squared_norm[300:].mean() for run in runs)
    assert lossy == pytest.approx(clean, rel=0.2)


@pytest.mark.parametrize(("problem", "count"), [(FRAGILE, 1), (presets.remote(), 0)])
def test_a_program_without_receipts_is_warned_once_where_it_matters(problem, count):
    for receipt_after, expected in (((), count), ((3,), 0)):
        rig = Rig(problem, policies.Always())
        with warnings.catch_warnings(record=True, action="always") as said:
            for _ in range(40):
                rig.step(receipt_after=receipt_after)
        assert len(said) == expected and all("1.75" in str(each.message) for each in said)


def test_a_controller_that_keeps_getting_unusable_packets_warns_and_counts_them():
    rig = Rig(presets.scalar(), policies.Always())
    for _ in range(30):
        rig.step((0, 0), ())
    assert rig.controller.ignored == 30  # Duplicates, which are no cause for a warning.
    rig.sender.reset()
    with pytest.warns(UserWarning, match="could not use.*receipt") as said:
        for _ in range(20):
            rig.step(receipt_after=())
    assert len(said) == 1 and rig.controller.ignored == 50


def test_a_malformed_receipt_is_refused_and_changes_nothing():
    rig = Rig(FRAGILE, policies.Always())
    for _ in range(5):
        rig.step(receipt_after=(), acknowledged=False)
    good, before = rig.controller.receipt(), pickle.dumps(rig.sender)
    wrong = {
        "step": [-1, 2.5, 3, None, True],
        "estimate": [[1], [np.nan, 0], "ab", None],
        "inputs": [
            good.inputs[:0],
            good.inputs.repeat(2, 0),
            good.inputs * np.inf,
            None,
            [[1], [1, 2]],
        ],
        "waiting": [
            None,
            [5],
            [(5, [0, 0], 1)],
            [Packet(99, np.zeros(2))],
            [Packet(5, np.zeros(3))],
        ],
        "set_point": [[1], [np.inf, 1.0]],
        "arrived": [-1, 2**200],
        "heard_at": [99],
        "started": ["now"],
    }
    for bad in (None, tuple(good), *(good._replace(**{k: v}) for k in wrong for v in wrong[k])):
        with pytest.raises(ValueError):
            rig.sender.synchronise(bad)
    assert pickle.dumps(rig.sender) == before
    for content in (b"", good.to_bytes()[:-1], good.to_bytes() + b"0", b"\x09" * 200):
        with pytest.raises(ValueError, match="receipt"):
            Receipt.from_bytes(content)


def test_a_receipt_may_travel_as_json():
    rig = Rig(FRAGILE.replace(delay=2), policies.Always())
    for _ in range(5):
        rig.step(receipt_after=(), acknowledged=False)
    text = json.dumps(rig.controller.receipt(), default=np.ndarray.tolist)
    rig.sender.synchronise(Receipt(*json.loads(text)))
    rig.assert_agreement()


def test_neither_a_receipt_nor_an_end_grows():
    rig, sizes = Rig(FRAGILE, policies.Threshold(0.3)), []
    for _ in range(2):
        for k in range(300):
            for end in (rig.sender, rig.controller):
                end.set_point([0, 0])
            rig.step(acknowledged=k % 3 > 0)
        ends = rig.sender, rig.controller
        sizes.append([len(rig.controller.receipt().to_bytes()), len(pickle.dumps(ends))])
    assert np.abs(np.diff(sizes, axis=0)).max() < 200


def test_a_missing_sample_is_predicted_and_a_bad_one_is_refused_with_that_cure():
    sender = loop.Transmitter("scalar", policies.Always())
    sender.reset()
    masked = np.ma.masked_equal([-999.0], -999.0)
    for bad in (masked, [masked[0]], masked[0], [np.nan], np.array([np.inf]), [None]):
        with pytest.raises(ValueError, match=r"step\(None\)"):
            sender.step(bad)
    assert sender.step(None).state == pytest.approx(0.931 * 155) and sender.k == 1
    sender.acknowledge(True)
    assert sender.step(np.ma.masked_equal([3.0], -999.0)).state == 3
