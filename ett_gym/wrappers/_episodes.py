"""Running a policy for one episode on each of some seeds."""

import contextlib
import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np

from ett_gym._support import Array, Estimate, Policy, estimates

Rule = Callable[[np.ndarray, int], Any]
"""From one observation and the step's number, counted from 0, to an action."""

_LONGEST = 100_000
_LANES, _SMALL = 32, 2**20


class Sample(NamedTuple):
    """With an entry for each episode."""

    returns: Array
    """The task's, without the cost of the packets."""
    sends: Array
    steps: Array

    @property
    def task_return(self) -> Estimate:
        return estimates.mean_of(self.returns)

    @property
    def transmission_fraction(self) -> Estimate:
        """All packets over all steps, with the interval of a ratio of means."""
        share = float(self.sends.sum() / self.steps.sum())
        return estimates.mean_of(share + (self.sends - share * self.steps) / self.steps.mean())


def _endless() -> ValueError:
    return ValueError(f"an episode has not ended in {_LONGEST:,} steps. Add a TimeLimit wrapper")


def run_rule(env: gym.Env, rule: Rule, seeds: Sequence[int]) -> Sample:
    rows = []
    for seed in seeds:
        observation, total, sends = env.reset(seed=seed)[0], 0.0, 0
        for step in range(_LONGEST):
            observation, _, terminated, truncated, info = env.step(rule(observation, step))
            total, sends = total + info["task_reward"], sends + info["transmitted"]
            if terminated or truncated:
                break
        else:
            raise _endless()
        rows.append((total, sends, step + 1))
    return Sample(*np.array(rows, np.float64).T)


def pickled(env: gym.Env, action: Any) -> bytes | None:
    """The environment, if a copy behaves as it does. Some forget changes when they are copied."""
    with contextlib.suppress(Exception):
        content = cloudpickle.dumps(env)
        own, other = (
            run_rule(each, lambda *_: action, [0]) for each in (env, pickle.loads(content))
        )
        if all(map(np.array_equal, own, other)) and math.isfinite(own.returns[0]):
            return content
    return None


def run_policy(env: gym.Env, policy: Any, seeds: Sequence[int]) -> Sample:
    """A function gets one observation. A ``predict`` gets batches, if the environment is copied."""
    if not hasattr(policy, "predict"):
        return run_rule(env, lambda observation, _: policy(observation), seeds)
    content, lanes = (
        pickled(env, np.zeros(env.action_space.shape or (), env.action_space.dtype)),
        [env],
    )
    if content is not None and len(content) < _SMALL:
        lanes += [pickle.loads(content) for _ in range(_LANES - 1)]
    parts = [
        _side_by_side(lanes, policy, seeds[first : first + len(lanes)])
        for first in range(0, len(seeds), len(lanes))
    ]
    return Sample(*np.hstack(parts))


def _side_by_side(lanes: list[gym.Env], policy: Policy, seeds: Sequence[int]) -> Array:
    seen = np.array([env.reset(seed=seed)[0] for env, seed in zip(lanes, seeds, strict=False)])
    totals, running, state = np.zeros((3, len(seeds))), list(range(len(seeds))), None
    for step in range(_LONGEST):
        actions, state = policy.predict(
            seen.copy(),
            state=state,
            episode_start=np.full(len(seeds), step == 0),
            deterministic=True,
        )
        for lane in tuple(running):
            seen[lane], _, terminated, truncated, info = lanes[lane].step(actions[lane])
            totals[:, lane] += info["task_reward"], info["transmitted"], 1
            if terminated or truncated:
                running.remove(lane)
        if not running:
            return totals
    raise _endless()
