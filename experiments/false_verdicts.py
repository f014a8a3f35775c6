"""How often a simulated verdict is wrong, for policies set 1% to either side of their bound.

Each policy is given as a plain function, so that no exact verdict applies. With x_0 = 0 the
envelope is B throughout, and none of the policies depends on B, so B can be set from the peak of
the true moments. Those are exact for the policies that ignore the state. For a threshold they come
from ten times as many other episodes.

Then come four policies that fail only in episodes far too rare for any sample, each on 20 seeds and
at three sizes.

Last, `trade_off` judges a trigger on Pendulum against a least return just above its true mean. The
truth is the mean of 20,000 recorded episodes, from which each run draws its own.
"""

import collections
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from ett_gym import (
    Bernoulli,
    GilbertElliott,
    Problem,
    SharedLink,
    Trace,
    analysis,
    evaluate,
    policies,
    presets,
    wrappers,
)
from ett_gym._workers import parallel
from ett_gym.envs import split_observation
from ett_gym.problem import System
from ett_gym.wrappers._episodes import run_function
from experiments._common import new_figure

STEPS, EPISODES, PLANTS = 100, 20_000, 40
LEVEL, RUNS = 0.209, 1000
"""On Pendulum, this level of `ObservationChange` fails rarely and badly."""
COLOURS = {"right": "C2", "inconclusive": "0.75", "false": "C3"}
Rule = Callable[[np.ndarray], np.ndarray]


def plants() -> Iterator[tuple[str, Problem]]:
    rng = np.random.default_rng(0)
    for tail, link in itertools.product(("light", "heavy"), ("independent", "bursts")):
        for _ in range(PLANTS // 4):
            n, loss = int(rng.integers(1, 4)), rng.uniform(0.2, 0.5)
            channel = GilbertElliott(0.2, 1 - loss) if link == "bursts" else Bernoulli(1 - loss)
            # The plain mean has infinite variance from ρ(A)⁴ × loss rate = 1 on.
            radius = (rng.uniform(*((1.05, 1.4) if tail == "heavy" else (0.5, 0.8))) / loss) ** 0.25
            a, closed = (
                matrix * size / np.abs(np.linalg.eigvals(matrix)).max()
                for matrix, size in zip(rng.normal(size=(2, n, n)), (radius, 0.6), strict=True)
            )
            law = str(rng.choice(["gaussian", "uniform", "laplace"]))
            yield (
                f"{tail} tail\n{link}",
                Problem(a, np.eye(n), closed - a, np.eye(n), np.zeros(n), 0.98, 1e3, channel, law),
            )


def peak_by_age(problem: Problem, chances: list[float]) -> float:
    """The exact peak of E‖x‖², from the chances of sending at age 1, 2, … The last one lasts."""
    transition, success, stationary = problem.channel.chain()
    a, closed, n = problem.state_matrix, problem.closed_loop, problem.dimension
    mass = np.outer(np.eye(len(chances))[0], stationary)
    errors, estimate, peak = mass[..., None, None] * problem.noise_cov, np.zeros((n, n)), 0.0
    heard = np.outer(chances, success)
    older = np.eye(len(chances), k=-1)
    older[-1, -1] = 1
    for _ in range(STEPS):
        estimate = closed @ (estimate + np.einsum("as,asij->ij", heard, errors)) @ closed.T
        errors = a @ np.einsum("ba,as,st,asij->btij", older, 1 - heard, transition, errors) @ a.T
        fresh = (heard * mass).sum(axis=0) @ transition
        mass = older @ ((1 - heard) * mass) @ transition
        mass[0] += fresh
        errors += mass[..., None, None] * problem.noise_cov
        peak = max(peak, estimate.trace() + np.einsum("asii->", errors))
    return float(peak)


def cases(problem: Problem, seed: int) -> Iterator[tuple[Rule, float]]:
    """Policies, each with the peak of its true second moment."""
    coin, wait = np.random.default_rng(seed), 2 + seed % 3
    yield (
        lambda batch: split_observation(batch).inverse_age < 1 / (wait - 0.5),
        peak_by_age(problem, [0.0] * (wait - 1) + [1.0]),
    )
    yield lambda batch: coin.random(len(batch)) < 0.9, peak_by_age(problem, [0.9])


def threshold(size: float, bound: float) -> Rule:
    return lambda batch: (split_observation(batch).error ** 2).sum(axis=1) >= size / bound


class Eighth(policies.Periodic):
    """A subclass, which has no exact verdict."""


def rare_failures() -> dict[str, tuple[policies.PolicyLike, System]]:
    scalar, settled = presets.scalar(), presets.scalar().replace(initial_state=0)
    starved = SharedLink(
        [
            Problem(0.9, 1, -0.4, 1, 0, 0.98, 10, GilbertElliott(1e-6, 0.05)),
            Problem(1.05, 1, -0.55, 1, 0, 0.98, 10, Bernoulli(1)),
        ]
    )
    lengths = np.random.default_rng(0).geometric(np.tile([0.2, 0.6], 200_000))
    outcomes = np.repeat(np.arange(len(lengths)) % 2 == 0, lengths)[: 10**6]
    outcomes[4999:5171] = [True, *[False] * 170, True]
    return {
        "an outage starves\nanother loop": (policies.Priority(starved, "age", 0), starved),
        "a rare bad state": (
            Eighth(8),
            scalar.replace(channel=GilbertElliott(1e-6, 0.01, 1, 0.3), bound=25),
        ),
        "giving up at\nlarge errors": (
            lambda seen: (abs(seen[..., 1]) > 0.7) & (abs(seen[..., 1]) < 8),
            settled,
        ),
        "one long outage\nin a trace": (
            policies.Always(),
            settled.replace(channel=Trace(outcomes)),
        ),
    }


def outcome(found: str, truth: str) -> str:
    return "right" if found == truth else found if found == "inconclusive" else "false"


def rare_outcomes(kind: str) -> tuple[str, list[str]]:
    case, runs = rare_failures()[kind], itertools.product((500, 2000, EPISODES), range(20))
    return kind, [
        outcome(evaluate(*case, size, seed=seed).verdict, "violated") for size, seed in runs
    ]


def near_outcomes(seed: int, kind: str, problem: Problem) -> tuple[str, list[str]]:
    size, found = analysis.limit_second_moment(problem) / 2, []
    reference = evaluate(threshold(size, problem.bound), problem, 10 * EPISODES, STEPS, 1000 + seed)
    for side, truth in ((1.01, "met"), (0.99, "violated")):
        bound = side * reference.second_moment.max()
        rules = [(rule, side * peak) for rule, peak in cases(problem, seed)]
        for rule, level in [*rules, (threshold(size, bound), bound)]:
            with warnings.catch_warnings(action="ignore"):  # One of the rules is stochastic.
                result = evaluate(rule, problem.replace(bound=level), EPISODES, STEPS, seed)
            found.append(outcome(result.verdict, truth))
    return kind, found


def pendulum_returns(level: float, seeds: range) -> np.ndarray:
    env = gym.make(presets.PENDULUM_ID, disable_env_checker=True)
    distance = wrappers.ObservationChange(env, level).distance
    return run_function(env, lambda seen: distance(seen) >= level, seeds).returns


class Recorded(gym.Env):
    """One step is a whole recorded episode: the trigger's if a packet comes, else a silent one."""

    observation_space = action_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, silent: np.ndarray, triggered: np.ndarray) -> None:
        self.returns = silent, triggered

    def reset(self, *, seed: int | None = None, options: None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        returns = self.returns[int(action[0])]
        return (
            np.zeros(1, np.float32),
            returns[self.np_random.integers(len(returns))],
            True,
            False,
            {},
        )


def trade_off_outcomes(env: gym.Env, floor: float, episodes: int) -> tuple[str, list[str]]:
    trigger = {"trigger": lambda _: np.ones(2, np.float32)}
    runs = (
        wrappers.trade_off(env, trigger, floor=floor, episodes=episodes, seed=s)
        for s in range(RUNS)
    )
    found = [outcome(table.entries[0].verdict, "violated") for table in runs]
    print(f"trade_off, {episodes:,} episodes: {found.count('false') / RUNS:.1%} falsely met")
    return f"{episodes:,} episodes", found


def trade_off_jobs() -> list[Callable[[], tuple[str, list[str]]]]:
    parts = [(1e9, range(1000))] + [(LEVEL, range(i, 20_000, 4)) for i in range(4)]
    jobs = dict(enumerate(functools.partial(pendulum_returns, *part) for part in parts))
    silent, *triggered = (r for _, r in sorted(parallel.run_jobs(jobs, parallel.cores())))
    env = wrappers.LossyLink(Recorded(silent, np.concatenate(triggered)), channel=Bernoulli(1))
    floor = np.mean(triggered) + 1e-6
    return [functools.partial(trade_off_outcomes, env, floor, size) for size in (30, 100, 1000)]


def draw() -> Figure:
    studies = {
        "Policies 1% from their bound": [
            functools.partial(near_outcomes, seed, *plant) for seed, plant in enumerate(plants())
        ],
        "Policies that fail rarely": [functools.partial(rare_outcomes, k) for k in rare_failures()],
        "Pendulum, just under its least return": trade_off_jobs(),
    }
    figure, panels = new_figure(1, 3, size=(16, 3.6))
    for panel, (title, jobs) in zip(panels, studies.items(), strict=True):
        counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
        for _, (kind, found) in sorted(parallel.run_jobs(dict(enumerate(jobs)), parallel.cores())):
            counts[kind].update(found)
        total = sum(counts.values(), collections.Counter())
        print(f"{title}, of {total.total()}:", ", ".join(f"{total[k]} {k}" for k in COLOURS))
        left = np.zeros(len(counts))
        for name, colour in COLOURS.items():
            widths = [tally[name] for tally in counts.values()]
            panel.barh(list(counts), widths, left=left, color=colour, label=name)
            left += widths
        panel.set(xlabel="verdicts", title=title)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right upper")
    return figure
