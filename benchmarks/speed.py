"""Time ett-gym beside Gymnasium's CartPole, and print the tables of docs/speed.md.

Run it on an idle machine. Rivals take turns within each repeat, and each figure is a median.
"""

import argparse
import functools
import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ett_gym import Bernoulli, Problem, evaluate, policies

SCALAR, FLEET, CARTPOLE = "ETT/Scalar-v0", "ETT/Fleet-v0", "CartPole-v1"
ROOT, RELEASE = Path(__file__).parents[1], "3a7baf9"
Job = tuple[Callable[[], Any], int]
"""Some work, and the number of environment steps in it."""


def rates(*jobs: Job, repeats: int = 15) -> list[float]:
    """Steps a second for each job, after one unmeasured turn."""
    seconds: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for (work, _), record in zip(jobs, seconds, strict=True):
            started = time.perf_counter()
            work()
            record.append(time.perf_counter() - started)
    return [size / statistics.median(s[1:]) for (_, size), s in zip(jobs, seconds, strict=True)]


def single(env_id: str, **kwargs: Any) -> Job:
    env = gym.make(env_id, **kwargs)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=10_000).tolist()

    def work() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return work, len(actions)


def vector(env_id: str, count: int, **kwargs: Any) -> Job:
    envs = gym.make_vec(env_id, count, "vector_entry_point", **kwargs)
    envs.reset(seed=0)
    batches = list(np.random.default_rng(0).integers(envs.single_action_space.n, size=(401, count)))

    def work() -> None:
        for actions in batches:
            envs.step(actions)

    return work, len(batches) * count


def draws_alone(count: int) -> Job:
    rng = np.random.default_rng(0)

    def work() -> None:
        for _ in range(401):
            rng.standard_normal(count), rng.random(count)

    return work, 401 * count


def scoring(problem: Problem | str, episodes: int, rule: type = policies.EventTriggered) -> Job:
    return functools.partial(evaluate, rule(problem), problem, episodes), episodes * 400


def against_cartpole() -> None:
    print("| steps a second | ett-gym | CartPole | ratio | target |\n|---|--:|--:|--:|--:|")
    for name, target, *jobs in (
        ("one environment", 1, single(SCALAR), single(CARTPOLE)),
        ("64 environments", 4, vector(SCALAR, 64), vector(CARTPOLE, 64)),
        ("4,096 environments", 2, vector(SCALAR, 4096), vector(CARTPOLE, 4096)),
        (
            "`evaluate` of the paper's rule, against 4,096",
            1,
            scoring("scalar", 20_000),
            vector(CARTPOLE, 4096),
        ),
    ):
        ours, theirs = rates(*jobs)
        print(f"| {name} | {ours:,.0f} | {theirs:,.0f} | {ours / theirs:.1f}× | {target}× |")
    ours, draws = rates(vector(SCALAR, 4096), draws_alone(4096))
    print(f"\n4,096 environments take {draws / ours:.2f}× as long as their draws (target: 2.2×).")
    fleets, separate = rates(vector(FLEET, 4096), vector(SCALAR, 8 * 4096), repeats=7)
    print(
        f"4,096 Fleets make {8 * fleets / separate:.0%} of the loop-steps a second of 32,768 "
        "Scalar environments (target: 70%)."
    )


def dimensions() -> None:
    print("| n | one environment | 4,096 environments | `evaluate` |\n|--:|--:|--:|--:|")
    for n in (1, 4, 16, 64):
        turn = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
        problem = Problem(
            1.05 * turn, np.eye(n), -0.2 * turn, np.eye(n), np.ones(n), 0.98, 15 * n, Bernoulli(0.6)
        )
        jobs = single(SCALAR, problem=problem), vector(SCALAR, 4096, problem=problem)
        found = rates(*jobs, scoring(problem, 4096, policies.ExactLookahead), repeats=3)
        print(f"| {n} | " + " | ".join(f"{1e9 / rate:,.0f} ns" for rate in found) + " |")


def scaling() -> None:
    print("| episodes | seconds | peak memory |\n|--:|--:|--:|")
    for episodes in (20_000, 200_000):
        work, size = job = scoring("scalar", episodes)
        seconds = size / rates(job, repeats=3)[0]
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        print(f"| {episodes:,} | {seconds:.2f} | {peak:.2f} MiB |")
        tracemalloc.stop()


def start_up() -> None:
    def seconds(arguments: list[str], cache: str) -> float:
        started = time.perf_counter()
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run(
            [sys.executable, *arguments], env=environment, check=True, capture_output=True
        )
        return time.perf_counter() - started

    first_step = f"import gymnasium as g; e = g.make('ett_gym:{SCALAR}'); e.reset(); e.step(1)"
    print("| seconds, new process | cold compile cache | warm |\n|---|--:|--:|")
    for name, arguments in (
        ("`import ett_gym`", ["-c", "import ett_gym"]),
        ("`ett-gym --help`", ["-m", "ett_gym", "--help"]),
        ("`gym.make` and a first step", ["-c", first_step]),
        ("`ett-gym benchmark`", ["-m", "ett_gym", "benchmark"]),
    ):
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (seconds(arguments, cache) for _ in range(3))
        print(f"| {name} | {cold:.1f} | {statistics.median(warm):.1f} |")


def against_release() -> None:
    """Needs git, to unpack the release beside the checkout."""

    def run(folder: Path, *arguments: str) -> str:
        done = subprocess.run(
            [sys.executable, *arguments], cwd=folder, check=True, capture_output=True
        )
        return done.stdout.decode()

    scoring = (
        "import timeit; from ett_gym import evaluate, policies as p;"
        "print(min(timeit.repeat(lambda: evaluate(p.EventTriggered('scalar'), 'scalar'), "
        "number=1)))"
    )
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x"], cwd=released, input=archive.stdout, check=True)
        folders = ROOT, Path(released)
        tables = [
            (functools.partial(run, folder, "-m", "ett_gym", "benchmark"), 1) for folder in folders
        ]
        ours, theirs = (1 / rate for rate in rates(*tables, repeats=3))
        print("| seconds | now | 0.1.0 | ratio | target |\n|---|--:|--:|--:|--:|")
        print(f"| `ett-gym benchmark` | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} | 0.75 |")
        turns = [[float(run(folder, "-c", scoring)) for folder in folders] for _ in range(3)]
        ours, theirs = np.median(turns, axis=0)
        print(
            f"| `evaluate` of the paper's rule | {ours:.2f} | {theirs:.2f} | "
            f"{ours / theirs:.2f} | 1.3 |"
        )


def training() -> None:
    if importlib.util.find_spec("stable_baselines3") is None:
        print("Training is not timed without the train extra.")
        return
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv

    from ett_gym.training import TransmissionVecEnv

    torch.set_num_threads(1)
    envs = (
        TransmissionVecEnv("scalar", 128),
        DummyVecEnv([functools.partial(gym.make, SCALAR)] * 128),
    )
    models = [
        PPO("MlpPolicy", env, n_steps=100, batch_size=800, n_epochs=4, seed=0) for env in envs
    ]
    ours, theirs = rates(*((functools.partial(m.learn, 51_200), 51_200) for m in models), repeats=7)
    print(
        f"PPO trains at {ours:,.0f} steps a second on our VecEnv and {theirs:,.0f} on DummyVecEnv."
    )


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (against_cartpole, against_release, dimensions, scaling, start_up, training)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    for chosen in parser.parse_args().only or parts:
        parts[chosen]()
        print(flush=True)
