"""Loops that contend: a PettingZoo environment, and a batch with a row for each loop."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils import parallel_to_aec

from ett_gym import presets, simulation
from ett_gym._defaults import TRANSMIT_COST, VIOLATION_COST
from ett_gym._support import checks
from ett_gym.envs import _rendering
from ett_gym.envs._frame import FPS
from ett_gym.envs._setup import NO_LIMIT, BuiltEnv, bidder_spaces, checked_limit, spaces_of
from ett_gym.envs._vector import TransmissionVectorEnv
from ett_gym.problem import Task
from ett_gym.simulation import ContendedSimulator, PricesLike, RowSimulator, Step

LOCAL_RATIO = 0.5
Info = dict[str, float]


class ContentionEnv(BuiltEnv, ParallelEnv[str, np.ndarray, int]):
    """N control loops contend for one link, and no scheduler decides between them.

    Each loop is a :class:`TransmissionEnv`, and an agent: ``loop_0``, ``loop_1``, ….

    ## Action

    ``Discrete(priorities + 1)``: 0 stays silent, and more is a bid. The highest bidders transmit
    and pay. The others defer at no cost. If several transmit, all their packets are lost.

    ## Observation

    The loop's own 2n + 4 numbers, then the six of :class:`Context`. ``state()`` joins them all.

    ## Reward

    ``local_ratio`` times the loop's own reward, plus the rest times the loops' mean.

    ## Start and end

    As for one loop. ``options={"initial_state": ...}`` takes the loops' states, joined end to end,
    and other options are ignored. All loops are truncated after ``max_cycles`` steps.

    ## Info

    One loop's keys, and ``bid`` and ``collided``. All are floats, after a reset too.

    Parameters
    ----------
    problem : ContendedLink, preset name or path
        The loops, and the link that they share.
    local_ratio : float
        The share of a loop's own reward in the one that it gets.
    max_cycles : int or None
        The steps in an episode. None means no limit.
    transmit_cost : float
        The weight of one packet in the reward, 1 by default.
    violation_cost : float
        The weight in the reward of passing the envelope, 0.25 by default and 1 with ``prices``.
    state_cost : float or array_like
        The weight Q of the state in the control cost xᵀQx + uᵀRu. A number is that multiple of I.
    input_cost : float or array_like
        The weight R of the input in that cost.
    prices : array_like, optional
        The Lagrange multipliers μ_1, μ_2, … of the priced reward. ``evaluation.objective_prices``
        gives them.
    render_mode : {"rgb_array", "ansi", "human"}, optional
        What ``render`` gives. By default nothing is drawn.
    **changes
        ``loops`` (a list, or a number of equal loops), ``priorities``, or any field of ``Problem``,
        which then holds for every loop.
    """

    metadata = {  # noqa: RUF012
        "name": "contention_v0",
        "render_modes": list(_rendering.MODES),
        "render_fps": FPS,
        "is_parallelizable": True,
    }
    _kind = "contended"

    def __init__(
        self,
        problem: presets.ProblemLike = "contention",
        *,
        local_ratio: float = LOCAL_RATIO,
        max_cycles: int | None = None,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
        state_cost: ArrayLike = 0.0,
        input_cost: ArrayLike = 0.0,
        prices: PricesLike = None,
        render_mode: str | None = None,
        **changes: object,
    ) -> None:
        link = presets.resolve_system(self._build(problem, changes, ("local_ratio", "max_cycles")))
        prices = simulation.checked_prices(prices, link, problem)
        self._simulator = ContendedSimulator(
            link, 1, transmit_cost, violation_cost, state_cost, input_cost, prices
        )
        self._local_ratio = checks.probability("local_ratio", local_ratio)
        self._fix(render_mode=render_mode, local_ratio=self._local_ratio)
        self.max_cycles = max_cycles
        self.possible_agents = [f"loop_{i}" for i in range(len(link.loops))]
        self.agents: list[str] = []
        each = {
            agent: bidder_spaces(link, p)
            for agent, p in zip(self.possible_agents, link.loops, strict=True)
        }
        self.observation_spaces = {agent: pair[0] for agent, pair in each.items()}
        self.action_spaces = {agent: pair[1] for agent, pair in each.items()}
        self.state_space = spaces_of(link)[0]
        ends = itertools.pairwise(simulation.loop_columns(link).tolist())
        self._columns = [slice(start, end) for start, end in ends]
        self._renderer = None if render_mode is None else _rendering.Renderer(render_mode, 1)
        self._latest: Step | None = None
        self._rng, self._is_copy, self._steps = np.random.default_rng(), False, 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Trainers make their workers from copies, which must not all draw the same episodes."""
        self._fix(**state | {"_is_copy": True})

    @property
    def max_cycles(self) -> int | None:
        """The steps in an episode. It can be set."""
        return None if self._limit == NO_LIMIT else self._limit

    @max_cycles.setter
    def max_cycles(self, value: int | None) -> None:
        limit = checked_limit(value, "max_cycles")
        simulation.require_prices_within(self.prices, self.problem, limit)
        self._limit = limit

    def _episode_steps(self) -> int | None:
        return self.max_cycles

    @property
    def np_random(self) -> np.random.Generator:
        """The source of all the noise and losses. It can be set."""
        if self._is_copy:
            self.np_random = np.random.default_rng()
        return self._rng

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._rng, self._is_copy = rng, False

    @property
    def group_map(self) -> dict[str, list[str]]:
        """The agents of each distinct loop. TorchRL needs it where the loops are unlike."""
        groups = [
            [self.possible_agents[i] for i in places]
            for places in self.problem.distinct_loops.values()
        ]
        return {"loop" if len(groups) == 1 else f"like_{agents[0]}": agents for agents in groups}

    def observation_space(self, agent: str) -> gym.Space:
        """The space of this loop's observations."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        """The space of this loop's bids."""
        return self.action_spaces[agent]

    def _report(
        self, outcome: Step, bids: list[int]
    ) -> tuple[dict[str, np.ndarray], list[float], dict[str, Any]]:
        self._latest, agents = outcome, self.possible_agents
        if self._renderer is not None:
            self._renderer.record(self._simulator, outcome, not self._steps, bids=bids)
        seen = outcome.observation[0].copy()
        rewards, infos = [0.0] * len(agents), dict.fromkeys(agents)
        collided = bool(self._steps and outcome.collided)
        for part, places in zip(outcome.parts, self.problem.distinct_loops.values(), strict=True):
            for place, (reward, info) in zip(places, part.each(), strict=True):
                info["bid"], info["collided"] = float(bids[place]), info["transmitted"] * collided
                rewards[place], infos[agents[place]] = reward, info
        return (
            {a: seen[columns] for a, columns in zip(agents, self._columns, strict=True)},
            rewards,
            infos,
        )

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, Info]]:
        """Start an episode, and return each loop's observation and info at k = 1."""
        start = (options or {}).get("initial_state")
        if start is not None:
            start = checks.vector("initial_state", start, self.problem.dimension)
        if seed is not None:
            self.np_random = np.random.default_rng(checks.integer("seed", seed, 0))
        self.agents, self._steps = list(self.possible_agents), 0
        outcome = self._simulator.reset(self.np_random, start)
        observations, _, infos = self._report(outcome, [0] * len(self.agents))
        return observations, infos

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[
        dict[str, np.ndarray], dict[str, float], dict[str, bool], dict[str, bool], dict[str, Info]
    ]:
        """Take a bid from each loop. Returns PettingZoo's five dicts, by agent."""
        agents = self.agents
        if not agents:
            raise gym.error.ResetNeeded("call reset() before step(), and after an episode's end")
        if actions.keys() != self.action_spaces.keys():
            checks.reject_unknown(actions, agents, "agent")
            checks.require_keys(actions, agents, "step, which takes a bid from each loop,")
        checked = self._simulator.checked([[actions[agent] for agent in agents]])
        self._steps += 1
        outcome = self._simulator.step(self._rng, checked)
        observations, loop_rewards, infos = self._report(outcome, checked.bids[0].tolist())
        shared = (1 - self._local_ratio) * sum(loop_rewards) / len(loop_rewards)
        rewards = {
            a: self._local_ratio * r + shared for a, r in zip(agents, loop_rewards, strict=True)
        }
        ended = self._steps >= self._limit
        if ended:
            self.agents = []
        return (
            observations,
            rewards,
            dict.fromkeys(agents, False),
            dict.fromkeys(agents, ended),
            infos,
        )

    def state(self) -> np.ndarray:
        """Every loop's observation, joined end to end, for a central critic."""
        if self._latest is None:
            raise gym.error.ResetNeeded("call reset() before state()")
        return self._latest.observation[0].copy()

    def render(self) -> np.ndarray | str | None:
        """An RGB array, a string or (for ``"human"``, which draws at each step) ``None``."""
        frames = _rendering.frames(self._renderer, [0])
        return None if frames is None else frames[0]

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()


def contention_aec(**keywords: Any) -> AECEnv:
    """:class:`ContentionEnv` with its agents asked in turn. The link moves after the last."""
    return parallel_to_aec(ContentionEnv(**keywords))


class ContentionRows(TransmissionVectorEnv):
    """``num_envs`` contended links, each as one row for every loop."""

    _kind = "contended"

    def __init__(
        self,
        num_envs: int = 1,
        problem: presets.ProblemLike = "contention",
        *,
        local_ratio: float = LOCAL_RATIO,
        **keywords: Any,
    ) -> None:
        self._fix(local_ratio=local_ratio)
        super().__init__(num_envs, problem, **keywords)

    def _make(self, task: Task, count: int, weights: tuple[Any, ...]) -> None:
        system = presets.resolve_system(task)
        self._simulator = RowSimulator(system, count, vars(self)["local_ratio"], *weights)
        spaces = bidder_spaces(system, system.loops[0])
        self.single_observation_space, self.single_action_space = spaces
        self.default_starts = np.tile([loop.initial_state for loop in system.loops], (count, 1))
