"""Take a trigger that was calibrated on the linearised pendulum to the nonlinear one.

The transmitter and the controller run in two processes, and talk over UDP on the loopback. A pipe
stands for the clock that they share and for the wire from the controller to the motor.

It first holds the pendulum upright on the model's own link. Then it tracks a changing set point,
while a fifth of the acknowledgements are lost and the sensor restarts.
"""

import argparse
import multiprocessing
import select
import socket
import sys
import warnings
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from ett_gym import Problem, calibrate, evaluate, loop, policies

DT, NOISE = 0.02, 0.01  # As in pendulum.toml.
ANGLES, STEPS_AT_EACH = (0.0, 0.3, -0.3, 0.15), 1000
RESTARTS, ACK_PROB = (1500, 2700), 0.8
MAIL_SECONDS, WIRE_SECONDS = 1, 60


def pendulum(x: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    angle, speed = x
    for _ in range(10):
        speed += DT / 10 * (9.81 * np.sin(angle) + u[0])
        angle += DT / 10 * speed
    return np.array([angle, speed]) + NOISE * rng.standard_normal(2)


def mail(radio: socket.socket, is_expected: bool) -> list[tuple[bytes, tuple[str, int]]]:
    """All the datagrams that have come. A real tick would give them time, so this waits for one."""
    found = []
    while select.select([radio], [], [], MAIL_SECONDS if is_expected and not found else 0)[0]:
        found.append(radio.recvfrom(4096))
    return found


def control(controller: loop.Controller, wire: Connection) -> None:
    """The second process. It drops packets as the problem's link would."""
    rng, place, transmitter = np.random.default_rng(1), None, None
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
        radio.bind(("127.0.0.1", 0))
        wire.send(radio.getsockname())
        while wire.poll(WIRE_SECONDS) and (order := wire.recv()):
            name, value = order
            if name != "step":
                wire.send(controller.reset() if name == "reset" else controller.set_point(value))
                continue
            (delivers,), place = controller.problem.channel.draws(rng, 1, place)
            datagrams = mail(radio, is_expected=value)
            for content, transmitter in datagrams if delivers else ():  # noqa: B007
                controller.receive(loop.Packet.from_bytes(content))
            u = controller.step()
            # An unasked receipt now and then lets a restarted sensor catch up before it sends.
            answers = transmitter and ((datagrams and delivers) or controller.k % 10 == 0)
            if answers:
                radio.sendto(controller.receipt().to_bytes(), transmitter)
            wire.send((u, bool(answers)))


def ask(wire: Connection, *order: object) -> object:
    """The controller's answer. If its process has died or hangs, this one ends too."""
    try:
        if order:
            wire.send(order)
        if wire.poll(WIRE_SECONDS):
            return wire.recv()
    except (EOFError, OSError):
        pass
    sys.exit("The controller's process does not answer.")


class Rig:
    """The first process, with the plant and the sensor."""

    def __init__(self, sender: loop.Transmitter, radio: socket.socket, wire: Connection) -> None:
        self.sender, self.radio, self.wire = sender, radio, wire

    def reset(self, seed: int) -> None:
        self.rng, self.x = np.random.default_rng(seed), self.sender.problem.initial_state
        self.sender.reset(self.x)
        self.u = ask(self.wire, "reset", None)

    def step(self, ack_prob: float = 1.0) -> bool:
        """Returns whether a packet was sent."""
        self.x = pendulum(self.x, self.u, self.rng)
        if packet := self.sender.step(self.x):
            self.radio.send(packet.to_bytes())
        self.u, has_answered = ask(self.wire, "step", packet is not None)
        self.sender.acknowledge(False)  # Only a receipt tells this sensor what has arrived.
        for content, _ in mail(self.radio, has_answered):
            if self.rng.random() < ack_prob:
                self.sender.synchronise(loop.Receipt.from_bytes(content))
        return packet is not None


def stay_upright(rig: Rig, seed: int) -> float:
    """Returns the fraction sent in 400 steps."""
    rig.reset(seed)
    return np.mean([rig.step() for _ in range(400)])


def track(rig: Rig) -> None:
    rig.reset(0)
    for number, angle in enumerate(ANGLES):
        rig.sender.set_point([angle, 0])
        ask(rig.wire, "set_point", [angle, 0])
        angles, packets, note = [], 0, ""
        for k in range(number * STEPS_AT_EACH, (number + 1) * STEPS_AT_EACH):
            if k in RESTARTS:  # The sensor forgets its step, its estimate and its set point.
                with warnings.catch_warnings(action="ignore"):  # This start is not the tuned one.
                    rig.sender.reset(rig.x)
                note = ", and the sensor restarted"
            packets += rig.step(ACK_PROB)
            angles.append(rig.x[0])
        settled = angles[STEPS_AT_EACH // 5 :]
        print(
            f"  set point {angle:+.2f}: angle {np.mean(settled):+.2f} ± {np.std(settled):.2f} rad, "
            f"{packets} packets{note}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=20_000, help="of the calibration")
    parser.add_argument("--runs", type=int, default=50, help="of the nonlinear pendulum")
    options = parser.parse_args()

    problem = Problem.load(Path(__file__).with_name("pendulum.toml"))
    policy = calibrate(policies.Threshold(0.5), problem, options.episodes)
    model = evaluate(policy, problem, options.episodes, steps=400)
    print(f"The linear model sends {model.transmission_fraction.shown(4)}, and is {model.verdict}.")

    wire, far_end = multiprocessing.Pipe()
    arguments = loop.Controller(problem), far_end
    process = multiprocessing.Process(target=control, args=arguments, daemon=True)
    process.start()
    far_end.close()  # So that the pipe breaks if that process dies.
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
        radio.connect(ask(wire))
        rig = Rig(loop.Transmitter(problem, policy), radio, wire)
        fractions = [stay_upright(rig, seed) for seed in range(options.runs)]
        error = 2 * np.std(fractions, ddof=1) / np.sqrt(options.runs)
        print(f"The nonlinear pendulum over UDP sends {np.mean(fractions):.4f} ± {error:.4f}.")
        print(f"With {1 - ACK_PROB:.0%} of acknowledgements lost, {STEPS_AT_EACH:,} steps at each:")
        track(rig)
    wire.send(None)
    process.join(WIRE_SECONDS)
