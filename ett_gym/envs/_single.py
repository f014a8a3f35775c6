"""One environment."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from ett_gym import presets, simulation
from ett_gym._defaults import NO_COST, TRANSMIT_COST, VIOLATION_COST
from ett_gym._support import checks
from ett_gym.envs import _rendering
from ett_gym.envs._frame import FPS
from ett_gym.envs._setup import (
    NO_LIMIT,
    RESET_OPTIONS,
    SimulatedEnv,
    checked_continuous,
    limit_of_make,
    spaces_of,
    takes_config,
)
from ett_gym.simulation import PricesLike, Step

_SILENT, _TRANSMIT = np.zeros(1, np.int64), np.ones(1, np.int64)


def _as_batch(action: Any) -> np.ndarray:
    if not isinstance(action, int | np.integer):
        array = np.asarray(action)
        if array.shape or array.dtype.kind not in "biu":
            raise ValueError(
                f"{simulation.ACTION_RULE}, as one integer or boolean; got {checks.shown(action)}"
            )
    if action == 0:
        return _SILENT
    if action == 1:
        return _TRANSMIT
    raise ValueError(f"{simulation.ACTION_RULE}; got {action}")


class TransmissionEnv(SimulatedEnv, gym.Env[np.ndarray, Any]):
    """A sensor decides at each step whether to send its plant's state over a lossy link.

    The aim is E‖x_k‖² ≤ env_k = max(γ c^{2k} ‖x_0‖², B) with as few transmissions as possible.
    :class:`ett_gym.Problem` gives the dynamics.

    ## Action

    ``Discrete(2)``: 0 stays silent and 1 transmits. With ``continuous=True`` it is
    ``Box(-1, 1, (1,))`` instead, and a number above 0 transmits.

    ## Observation

    A float32 ``Box`` of 2n + 4 numbers. s is √env_k and R_k the last reception before k.

    ========= ============ ================================================== =========
    index     value        meaning                                            range
    ========= ============ ================================================== =========
    0 … n−1   x/s          the state                                          ±1e6
    n … 2n−1  e/s          the state minus the controller's estimate          ±1e6
    2n        √z/s         z = c^{2(k−R_k)} ‖x_{R_k}‖²                        0 to 1e6
    2n+1      √B/s         rises to 1 as the envelope settles                 0 to 1
    2n+2      1/(k − R_k)  the inverse age of the controller's information    0 to 1
    2n+3      dropped      1 if the previous step sent a packet and lost it   0 or 1
    ========= ============ ================================================== =========

    With a ``norm_weight`` W, x stands for W^½x. With a ``sensor`` or a ``delay``, the observation
    has the sensor's prediction of x in its place, while the reward and the info have the true x.

    ## Reward

    ``−transmit_cost·t_k − violation_cost·min(max(‖x_{k+1}‖²/env_{k+1} − 1, 0), 100)``,
    less ``x_{k+1}ᵀ·state_cost·x_{k+1} + u_kᵀ·input_cost·u_k``, which is 0 by default.

    With ``prices`` μ, as in the ``Priced-v0`` ids, the first line is instead
    ``−transmit_cost·t_k − violation_cost·(cost_k − μ_{k+1})``, where ``cost_k = μ_{k+1}·g(r)``
    and r = ‖x_{k+1}‖²/env_{k+1}. g(r) is r up to 100, and 100·(1 + ln(r/100)) beyond.
    ``violation_cost`` is then 1 by default. ``cost_limit`` is the sum of an episode's μ_{k+1}.

    On a :class:`ett_gym.CostProblem` the reward is minus that problem's cost of the step, packet
    included. s is then 1, √z is 0 and √B is 1. In estimation, x is the error too.

    ## Start

    ``reset`` performs the reception at k = 0 and returns the observation at k = 1.
    ``options={"initial_state": ...}`` sets x_0, and so the envelope, for that episode.
    With a set of problems each episode draws a member, unless ``options={"member": 3}`` names it.

    ## End

    ``gym.make`` truncates after 400 steps. Nothing terminates an episode. If ‖x‖ or ‖e‖ passes
    1e6·s, both are scaled back to that level and ``info["diverged"]`` stays true until a reset.

    ## Info

    ``transmitted`` and ``received`` describe step k. ``cost`` (the reward's penalty without its
    weight, or cost_k), ``squared_norm``, ``envelope``, ``performance`` (h) and ``diverged``
    describe time k + 1. With a quadratic cost, ``control_cost`` is that. With a set, ``member`` is
    the episode's, which a policy must not be told. On a cost problem ``cost`` and ``control_cost``
    are the quadratic cost, and there is no ``envelope`` or ``performance``.

    The class also takes the arguments below in one dict, as RLlib gives them, with
    ``max_episode_steps`` (400 by default).

    Parameters
    ----------
    problem : Problem, CostProblem, ProblemSet, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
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
        gives them. A set takes one such list for all its members, or a list of those for each.
    render_mode : {"rgb_array", "ansi", "human"}, optional
        What ``render`` gives. By default nothing is drawn.
    continuous : bool
        Whether the action is a ``Box``, as SAC, TD3 and most safe-RL libraries need.
    **changes
        Any field of the problem, or ``success_prob``, to change it.

    Examples
    --------
    >>> env = gym.make("ETT/ScalarPriced-v0")
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step(1)
    >>> observation.shape, info["transmitted"]
    ((6,), True)
    """

    metadata = {"render_modes": list(_rendering.MODES), "render_fps": FPS}  # noqa: RUF012

    _is_continuous = False
    """Also of an environment that an earlier release pickled."""

    @takes_config
    def __init__(
        self,
        problem: presets.ProblemLike = "scalar",
        *,
        transmit_cost: float = TRANSMIT_COST,
        violation_cost: float = VIOLATION_COST,
        state_cost: ArrayLike = NO_COST,
        input_cost: ArrayLike = NO_COST,
        prices: PricesLike = None,
        render_mode: str | None = None,
        continuous: bool = False,
        **changes: object,
    ) -> None:
        costs = {"state_cost": state_cost, "input_cost": input_cost}
        built = self._build(problem, changes, costs=costs)
        self._is_continuous = checked_continuous(continuous, built)
        prices = simulation.checked_prices(prices, built, problem)
        self._simulator = simulation.simulator_for(
            built, 1, transmit_cost, violation_cost, state_cost, input_cost, prices
        )
        self._ends_after(NO_LIMIT)
        self._latest: Step | None = None
        self._limit, self._steps = NO_LIMIT, 0
        self.observation_space, self.action_space = spaces_of(built, self._is_continuous)
        # Tools that try each listed mode, such as check_env, must not be sent to a missing screen.
        self.metadata = {**self.metadata, "render_modes": _rendering.usable_modes()}
        self._fix(render_mode=render_mode, continuous=self._is_continuous)
        self._renderer = None if render_mode is None else _rendering.Renderer(render_mode, 1)

    @property
    def last_observation(self) -> np.ndarray | None:
        """What the last ``reset`` or ``step`` returned, before any wrapper."""
        return None if self._latest is None else self._latest.observation.ravel()

    def _ends_after(self, limit: int) -> None:
        """Note the length of an episode, whether this object or a wrapper ends it."""
        simulation.require_prices_within(self._simulator.parts[0].prices, self.problem, limit)
        self._length = None if limit == NO_LIMIT else limit

    def _episode_steps(self) -> int | None:
        return self._length

    def _adopt(self, spec: EnvSpec) -> EnvSpec:
        if self._simulator.parts[0].prices is not None and (limit := limit_of_make(spec.id)):
            self._ends_after(min(limit, self._limit))
        return spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode, and return the observation and the info at k = 1.

        ``options`` may hold ``initial_state`` and, for a set of problems, ``member``.
        """
        options = options or {}
        checks.reject_unknown(options, RESET_OPTIONS, "option")
        member = simulation.checked_member(options.get("member"), self.problem)
        start = options.get("initial_state")
        if start is not None:
            start = checks.vector("initial_state", start, self.problem.dimension)
        super().reset(seed=None if seed is None else checks.integer("seed", seed, 0))
        if isinstance(self._simulator, simulation.SetSimulator):
            self._simulator.requested[:] = member
        self._latest, self._steps = self._simulator.reset(self.np_random, start), 0
        if self._renderer is not None:
            self._renderer.record(self._simulator, self._latest, restarted=True)
        return self._latest.observation[0], self._latest.only()[1]

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Take this step's decision. Returns the observation, reward, terminated, truncated,
        info."""
        if self._latest is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        actions = simulation.from_box(action, 1) if self._is_continuous else self._as_batch(action)
        outcome = self._simulator.step(self.np_random, actions, self._latest)
        if self._renderer is not None:
            self._renderer.record(self._simulator, outcome, restarted=False)
        self._steps += 1
        reward, info = outcome.only()
        return outcome.observation[0], reward, False, self._steps >= self._limit, info

    _as_batch: Any = staticmethod(_as_batch)

    def render(self) -> np.ndarray | str | None:
        """An RGB array, a string or (for ``"human"``, which draws at each step) ``None``."""
        frames = _rendering.frames(self._renderer, [0])
        return None if frames is None else frames[0]

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
