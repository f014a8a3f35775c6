"""The two ends on a link that misbehaves. It prints the figures of docs/plain-loop.md.

python benchmarks/real_link.py [faults] [check] [speed]
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

from ett_gym import GilbertElliott, Problem, loop, policies, presets

EPISODES, STEPS, SETTLED = 20, 3000, 500
FRAGILE = presets.planar().replace(delay=1, measurement_noise=0.01)
PLANTS = {
    "Remote": presets.remote(),
    "Planar, delay 1, noisy sensor": FRAGILE,
    "Reactor, delay 2": presets.reactor().replace(delay=2, bound=3 * presets.reactor().bound),
    "Hold, delay 1, noisy sensor": presets.hold().replace(
        delay=1, measurement_noise=0.01, bound=3 * presets.hold().bound
    ),
}
LEVELS = dict(zip(PLANTS, (0.6, 0.6, 0.5, 0.3), strict=True))


class Faults(NamedTuple):
    lost: float = 0.0
    """The share of acknowledgements."""
    late: float = 0.0
    """The share of packets, each by 1 to 3 steps. Their acknowledgements are as late."""
    missing: float = 0.0
    """The share of samples."""
    has_receipts: bool = True


def episode(
    model: Problem, truth: Problem, level: float, faults: Faults, steps: int, seed: int
) -> tuple[float, float, loop.Transmitter]:
    """The fraction sent and the mean of ‖x‖²/B after the start, and the transmitter."""
    rng, n, sensor = np.random.default_rng(seed), truth.dimension, truth.sensor
    c, r = (sensor.output_matrix, sensor.noise_cov) if sensor else (np.eye(n), np.zeros((n, n)))
    noise = rng.multivariate_normal(np.zeros(n), truth.noise_cov, steps)
    errors = rng.multivariate_normal(np.zeros(len(r)), r, steps)
    delivers, luck = truth.channel.draws(rng, steps, None)[0], rng.random((steps, 3))
    sender, controller = loop.Transmitter(model, policies.Threshold(level)), loop.Controller(model)
    sender.reset()
    x, u, post, rows = truth.initial_state, controller.reset(), {}, []
    for k in range(steps):
        x = truth.state_matrix @ x + truth.input_matrix @ u + noise[k]
        if x @ x > 1e12 * truth.bound:
            return np.nan, np.inf, sender
        packet = sender.step(None if luck[k, 0] < faults.missing else c @ x + errors[k])
        wait = model.delay + int(rng.integers(1, 4)) if luck[k, 1] < faults.late else 0
        if packet is not None and delivers[k]:
            post.setdefault(k + wait, []).append(packet)
        for each in (arrivals := post.pop(k, [])):
            controller.receive(each)
        u, is_heard = controller.step(), bool(arrivals) and luck[k, 2] >= faults.lost
        sender.acknowledge(is_heard and arrivals[-1] is packet)
        if is_heard and faults.has_receipts:
            sender.synchronise(controller.receipt())
        rows.append((packet is not None, x @ x / truth.bound))
    return *np.mean(rows[SETTLED:], axis=0), sender


def faults() -> None:
    links = {
        "a clean link": Faults(),
        "10% of acknowledgements lost, no receipts": Faults(0.1, has_receipts=False),
        "10% lost and 5% of packets late": Faults(0.1, 0.05),
        "30% lost and 5% late": Faults(0.3, 0.05),
        "10% of samples missing": Faults(missing=0.1),
    }
    print(f"| | {' | '.join(PLANTS)} |")
    for label, link in links.items():
        cells = []
        for name, plant in PLANTS.items():
            runs = [episode(plant, plant, LEVELS[name], link, STEPS, s) for s in range(EPISODES)]
            sent, size = np.array([run[:2] for run in runs]).T
            if np.isinf(size).any():
                cells.append(f"{np.isinf(size).sum()} of {EPISODES} run away")
            else:
                error = 2 * size.std(ddof=1) / EPISODES**0.5
                cells.append(f"{sent.mean():.3f}, {size.mean():.2f} ± {error:.2f}")
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def check(runs: int = 100) -> None:
    bursts = presets.scalar().replace(channel=GilbertElliott.from_loss(0.3, 6))
    noisy = presets.scalar().replace(measurement_noise=100)
    models = {"Scalar in bursts": bursts, "Remote": presets.remote(), "Scalar, R = 100": noisy}
    for name, model in models.items():
        alarms = [
            sum(
                not episode(model, truth, 0.5, Faults(0.1), 2000, seed)[2].model_check().agrees
                for seed in range(runs)
            )
            for truth in (model, model.replace(noise_cov=2 * model.noise_cov))
        ]
        print(
            f"{name}: of {runs} runs, {alarms[0]} false alarms, {alarms[1]} catch twice the noise"
        )


def speed(steps: int = 5000) -> None:
    for name, policy in (
        ("scalar", "threshold:0.5"),
        ("remote", "threshold:0.5"),
        ("remote", "ppo"),
    ):
        sender, controller = loop.Transmitter(name, policy), loop.Controller(name)
        problem, times = sender.problem, []
        size = len(problem.sensor.output_matrix) if problem.sensor else problem.dimension
        samples = np.random.default_rng(0).normal(0, (problem.bound / 20) ** 0.5, (steps, size))
        for _ in range(5):
            sender.reset(), controller.reset()
            sender.synchronise(controller.receipt())
            started = time.perf_counter()
            for y in samples:
                packet = sender.step(y)
                sender.acknowledge(packet is not None)
                controller.step(packet)
            times.append(time.perf_counter() - started)
        started = time.perf_counter()
        for _ in range(steps):
            sender.synchronise(controller.receipt())
        each = (time.perf_counter() - started) / steps
        step = min(times) / steps
        print(f"{name}, {policy}: a step {step * 1e6:.0f} µs, a receipt {each * 1e6:.0f} µs")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "on this problem one lost acknowledgement")
    for part in sys.argv[1:] or ("faults", "check", "speed"):
        {"faults": faults, "check": check, "speed": speed}[part]()
