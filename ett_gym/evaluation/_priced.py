"""The environment to train on, for any problem."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
from pettingzoo import ParallelEnv

from ett_gym import presets
from ett_gym._files import files
from ett_gym._objectives import ENVELOPE
from ett_gym.envs import ContentionEnv
from ett_gym.moments import run_length
from ett_gym.problem import CHANGEABLE, Task, system_of
from ett_gym.simulation import COSTS, WEIGHTS, PricesLike
from ett_gym.tuning import objective_prices

_IN_THE_SPEC = {"problem", "prices", *COSTS, *WEIGHTS}
_PART_OF_THE_PROBLEM = {
    *CHANGEABLE,
    "problem",
    "prices",
    "loops",
    "slots",
    "priorities",
    "members",
    "held_out",
}


def reward_prices(task: Task) -> PricesLike:
    """Those under which the reward stands for the objective. A cost's reward needs none."""
    return objective_prices(task) if task.objective is ENVELOPE else None


def priced_env(
    problem: presets.ProblemLike, num_envs: int | None = None, **keywords: Any
) -> gym.Env | gym.vector.VectorEnv | ParallelEnv:
    """An environment with the problem's priced reward, and episodes as long as its evaluation's.

    For a preset it is that of its ``Priced-v0`` id. Any other problem's prices are worked out at
    the first call, by :func:`objective_prices`. A cost problem's own reward is its objective
    already, so it gets that.

    Parameters
    ----------
    problem : Problem, CostProblem, SharedLink, ContendedLink, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    num_envs : int, optional
        Makes a vector environment of so many.
    **keywords
        As for ``gym.make`` or ``gym.make_vec``, except those that change the problem.

    Returns
    -------
    gymnasium.Env or gymnasium.vector.VectorEnv
        For loops that contend, PettingZoo's ``ParallelEnv``.

    Examples
    --------
    >>> priced_env("hold", 64).num_envs
    64
    """
    task = presets.resolve(problem)
    system = system_of(task)
    names = ", ".join(
        name for name in keywords if name in {*_PART_OF_THE_PROBLEM, *task.changeable}
    )
    if names:
        raise ValueError(f"the prices follow the problem, so change that and do not give {names}")
    keywords |= {"problem": task, "prices": reward_prices(task)}
    if system.decisions.contends:
        if num_envs is not None:
            raise ValueError("for a batch of contended links, use training.TransmissionVecEnv")
        keywords.setdefault("max_cycles", run_length(system))
        return ContentionEnv(**keywords)
    # Every form of environment keeps these in its spec, which must be fit for JSON.
    keywords |= {name: files.plain(keywords[name]) for name in keywords.keys() & _IN_THE_SPEC}
    keywords.setdefault("max_episode_steps", run_length(task))
    env_id = presets.IDS["fleet" if system.is_link else "scalar"]
    if num_envs is None:
        return gym.make(env_id, **keywords)
    return gym.make_vec(env_id, num_envs, **keywords)
