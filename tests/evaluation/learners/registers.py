"""Registers an environment of its own at import, and keeps a registry of its subclasses."""

import functools
import inspect

import gymnasium as gym

from ett_gym import policies


class Search:
    kinds = {}  # noqa: RUF012

    def __init_subclass__(cls, name):
        Search.kinds[name] = cls


class Grid(Search, name="grid"):
    levels = 0.3, 0.6


@functools.singledispatch
def as_action(value):
    return int(value)


def short_episodes(problem):
    return gym.make("ETT/Scalar-v0", problem=problem, max_episode_steps=50)


gym.register("MyShort-v0", short_episodes)


def learn(problem, steps, seed):
    assert "def learn" in inspect.getsource(learn)
    env = gym.make("MyShort-v0", problem=problem)

    def episode_return(level):
        (seen, _), total, is_over = env.reset(seed=seed), 0.0, False
        while not is_over:
            seen, reward, _, is_over, _ = env.step(as_action(abs(seen[1]) > level))
            total += reward
        return total

    return policies.Threshold(max(Search.kinds["grid"].levels, key=episode_return))
