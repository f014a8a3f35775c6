"""The measured figures of docs/shield.md. Name parts to run only those: starts, wrong, slow, speed.

For each problem file that is named, it compares the value rule alone and shielded.
"""

import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

from ett_gym import Bernoulli, Problem, analysis, evaluate, loop, policies, presets, shield
from ett_gym.evaluation import benchmark, make_policy

SEED = 1000
"""No setting of the shield was chosen on it."""


def starts() -> None:
    print(
        "| task | start | shipped PPO's peak | shielded | before its calibration, shielded |",
        end="",
    )
    print(" value rule tuned there |\n|---|--:|--:|--:|--:|--:|")
    for name in ("scalar", "reactor", "hold"):
        preset, network = presets.resolve(name), policies.pretrained(name)
        shields = shield(network, preset), shield(network.uncalibrated(), preset)
        for factor in (0.1, 0.5, 2, 10):
            problem = preset.replace(initial_state=factor * preset.initial_state)
            peak = evaluate(network, problem, seed=SEED).peak_ratio
            results = [evaluate(each, problem, seed=SEED) for each in (*shields, "value")]
            assert [result.basis for result in results[:2]] == ["proof"] * 2
            sent = " | ".join(f"{result.transmission_fraction:.4f}" for result in results)
            print(f"| {name.title()} | {factor:g}× | {peak:.3g} | {sent} |", flush=True)


def wrong() -> None:
    model, network = presets.scalar(), policies.pretrained("scalar")
    noisier = model.replace(noise_cov=1.5 * model.noise_cov)
    rows = {
        "alone": network,
        "behind the shield": shield(network, model),
        "behind the ledger": policies.Ledger(model, network),
    }
    for label, policy in rows.items():
        result = evaluate(policy, noisier, 2000, seed=SEED)
        settled = (result.second_moment / result.envelope)[-100:].mean()
        print(f"With 1.5 times the noise, Scalar's PPO settles at {settled:.2f} B {label}.")


def cost_of_the_proof(label: str, problem: Problem | str) -> None:
    table = benchmark(problem, ["value", "shielded"], None, seed=SEED, workers=1)
    results = {entry.name: entry.result for entry in table.entries}
    cells = [
        f"{results[name].transmission_fraction:.4f} {results[name].verdict}"
        if name in results
        else "-"
        for name in ("value", "shielded")
    ]
    print(f"| {label} | {' | '.join(cells)} |", *table.skipped.values(), flush=True)


def slow() -> None:
    plants = {"a drone's height": [[0, 1], [0, 0]], "a pendulum": [[0, 1], [9.81, 0]]}
    for name, a in plants.items():
        for hertz in (50, 200):
            given = {"noise_cov": 1e-3 / hertz, "initial_state": [1, 0], "channel": Bernoulli(0.8)}
            problem = analysis.suggest((a, [0, 1]), dt=1 / hertz, **given)
            cost_of_the_proof(f"{name} at {hertz} Hz", problem)


def seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def speed() -> None:
    for name in presets.ENV_IDS:
        ratios = {}
        for label in ("value", "ppo"):
            pair = (policy := make_policy(label, name)), shield(policy, name)
            times = [[seconds(evaluate, each, name) for each in pair] for _ in range(3)]
            ratios[label] = statistics.median(shielded / alone for alone, shielded in times)
        print(f"{name}: scoring takes", ", ".join(f"{r:.2f}× ({p})" for p, r in ratios.items()))

    sender = loop.Transmitter("reactor", shield("ppo", "reactor"))
    sender.reset()
    times = []
    for x in loop.rollout("ppo", "reactor", 2000).state[1:]:
        started = time.perf_counter()
        sender.acknowledge(sender.step(x) is not None)
        times.append(time.perf_counter() - started)
    print(f"A step of Transmitter, with Reactor's shielded PPO: {np.median(times) * 1e3:.2f} ms")


if __name__ == "__main__":
    parts = {"starts": starts, "wrong": wrong, "slow": slow, "speed": speed}
    for part in sys.argv[1:] or parts:
        parts[part]() if part in parts else cost_of_the_proof(part, part)
