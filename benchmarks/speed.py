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
from typing import Any

import gymnasium as gym
import numpy as np

from ett_gym import Bernoulli, Problem, ProblemSet, evaluate, loop, policies, presets
from ett_gym.envs import ContentionRows, contention_v0
from ett_gym.evaluation import tune_value

SCALAR, FLEET, CARTPOLE = "ETT/Scalar-v0", "ETT/Fleet-v0", "CartPole-v1"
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
    print("| steps a second | ett-gym | CartPole | ratio |\n|---|--:|--:|--:|")
    for name, *jobs in (
        ("one environment", single(SCALAR), single(CARTPOLE)),
        ("64 environments", vector(SCALAR, 64), vector(CARTPOLE, 64)),
        ("4,096 environments", vector(SCALAR, 4096), vector(CARTPOLE, 4096)),
        (
            "`evaluate` of the paper's rule, against 4,096",
            scoring("scalar", 20_000),
            vector(CARTPOLE, 4096),
        ),
    ):
        ours, theirs = rates(*jobs)
        print(f"| {name} | {ours:,.0f} | {theirs:,.0f} | {ours / theirs:.1f}× |")
    ours, draws = rates(vector(SCALAR, 4096), draws_alone(4096))
    print(f"\n4,096 environments take {draws / ours:.2f}× as long as their draws.")
    fleets, separate = rates(vector(FLEET, 4096), vector(SCALAR, 8 * 4096), repeats=7)
    print(
        f"4,096 Fleets make {8 * fleets / separate:.0%} of the loop-steps a second of 32,768 "
        "Scalar environments."
    )


def agents(env: Any) -> Job:
    rng = np.random.default_rng(0)
    env.reset(seed=0)
    actions = [{agent: int(rng.integers(2)) for agent in env.agents} for _ in range(1000)]

    def work() -> None:
        for each in actions:
            env.step(each)
            if not env.agents:
                env.reset()

    return work, len(actions)


def contention() -> None:
    from mpe2.simple_spread import simple_spread

    ours, theirs = rates(agents(contention_v0.parallel_env()), agents(simple_spread.parallel_env()))
    print(
        f"Contention makes {ours:,.0f} steps a second and simple_spread {theirs:,.0f}: "
        f"{ours / theirs:.1f}×."
    )
    rows = ContentionRows(8192, presets.contention())
    rows.reset(seed=0)
    bids = np.random.default_rng(0).integers(2, size=(101, rows.num_envs))
    batch = (lambda: all(rows.step(each) for each in bids)), bids.size
    ours, fleets = rates(batch, vector(FLEET, 4096), repeats=7)
    print(f"In a batch it makes {ours / fleets / 8:.0%} of Fleet's loop-steps.")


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
    ):
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (seconds(arguments, cache) for _ in range(3))
        print(f"| {name} | {cold:.1f} | {statistics.median(warm):.1f} |")


def sets() -> None:
    values = np.linspace(0.5, 0.95, 10)
    large = ProblemSet.grid(
        "scalar", success_prob=values, noise_cov=values, initial_state=100 * values
    )
    jobs = vector("ETT/ScalarSet-v0", 4096), vector(SCALAR, 4096, problem=large)
    plain, preset, distinct = rates(vector(SCALAR, 4096), *jobs)
    print(
        f"At 4,096 environments ScalarSet makes {preset / plain:.0%} of Scalar's steps a second, "
        f"and a set of 1,000 problems {distinct / plain:.0%}."
    )


def plain_loop() -> None:
    sender = loop.Transmitter("reactor", tune_value("reactor", episodes=1000))
    controller, problem = loop.Controller("reactor"), sender.problem
    states = loop.rollout("threshold:0.5", problem, 1000).state

    def work() -> None:
        sender.reset(), controller.reset()
        for x in states[1:]:
            packet = sender.step(x)
            sender.acknowledge(packet is not None)
            controller.step(packet)

    print(f"A step of both ends of the plain loop takes {1e6 / rates((work, 1000))[0]:.0f} µs.")


def tables() -> None:
    """With a warm cache, and one run each."""
    print("| task | seconds |\n|---|--:|")
    tasks = "scalar", "scalar-set", "hold-set", "fleet", "contention", "pendulum"
    for task in (*tasks, "walk", "reactor-lqg", "gateway"):
        command = [sys.executable, "-m", "ett_gym", "benchmark", task]
        with tempfile.TemporaryDirectory() as scratch:
            started = time.perf_counter()
            subprocess.run(command, cwd=scratch, check=True, capture_output=True)
        print(f"| {task} | {time.perf_counter() - started:.1f} |", flush=True)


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
        for part in (
            against_cartpole,
            sets,
            plain_loop,
            tables,
            contention,
            dimensions,
            scaling,
            start_up,
            training,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    for chosen in parser.parse_args().only or parts:
        parts[chosen]()
        print(flush=True)
