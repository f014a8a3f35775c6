"""The layout of an observation."""

import itertools
from typing import NamedTuple, overload

import numpy as np

from ett_gym._support import SATURATION
from ett_gym.presets import ProblemLike
from ett_gym.problem import Problem, System, resolve


class Observation(NamedTuple):
    """The parts of one observation or of a batch. s is √env_k."""

    state: np.ndarray
    """x/s, of shape (..., n)."""
    error: np.ndarray
    """e/s, of shape (..., n)."""
    root_z: np.ndarray
    """√z/s."""
    root_bound: np.ndarray
    """√B/s, which rises to 1 as the envelope settles."""
    inverse_age: np.ndarray
    """1/(k − R_k)."""
    dropped: np.ndarray
    """1 if the previous step sent a packet and lost it, else 0."""


class Context(NamedTuple):
    """What loop i of N knows of a contended link at step k. s is the last loop that got through."""

    heard: np.ndarray
    """The last step's highest bid, over the number of priorities."""
    delivered: np.ndarray
    """1 if a packet arrived at the last step, whoever sent it."""
    quiet: np.ndarray
    """1/(1 + the steps with no bid since the last delivery)."""
    behind: np.ndarray
    """((i − s − 1) mod N)/N."""
    clock: np.ndarray
    """((i − k) mod N)/N."""
    index: np.ndarray  # type: ignore[assignment]
    """i/N."""


CONTEXT_SIZE = len(Context._fields)


def split_contention(observation: np.ndarray) -> tuple[Observation, Context]:
    """Name the parts of a contending loop's observation, of shape (..., 2n + 10)."""
    context = Context(*(observation[..., i] for i in range(-CONTEXT_SIZE, 0)))
    return split_observation(observation[..., :-CONTEXT_SIZE]), context


@overload
def split_observation(observation: np.ndarray) -> Observation: ...
@overload
def split_observation(observation: np.ndarray, link: ProblemLike) -> tuple[Observation, ...]: ...
def split_observation(
    observation: np.ndarray, link: ProblemLike | None = None
) -> Observation | tuple[Observation, ...]:
    """Name the parts of an array of shape (..., 2n + 4). The parts are views, not copies.

    A shared link's observation looks like that of one large plant, so give the ``link`` too. The
    result then has an entry for each loop.
    """
    if link is not None:
        system = resolve(link)
        ends, context = loop_columns(system), system.decisions.context
        if observation.shape[-1] != ends[-1]:
            raise ValueError(
                f"this link's observation has {ends[-1]} numbers; got {observation.shape[-1]}"
                + ". For one loop's, use split_contention" * bool(context)
            )
        return tuple(
            split_observation(observation[..., start : end - context])
            for start, end in itertools.pairwise(ends)
        )
    n = observation.shape[-1] // 2 - 2
    return Observation(
        observation[..., :n],
        observation[..., n : 2 * n],
        observation[..., -4],
        observation[..., -3],
        observation[..., -2],
        observation[..., -1],
    )


def observation_limits(*dimensions: int, context: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest observation of loops with these numbers of states."""
    low = [value for n in dimensions for value in [-SATURATION] * (2 * n) + [0.0] * (4 + context)]
    high = [
        value for n in dimensions for value in [SATURATION] * (2 * n + 1) + [1.0] * (3 + context)
    ]
    return np.array(low, np.float32), np.array(high, np.float32)


def loop_columns(system: System) -> np.ndarray:
    """Where each loop's numbers begin in the joined observation, and where the last one's end."""
    return np.cumsum([0] + [2 * p.dimension + 4 + system.decisions.context for p in system.loops])


def columns_by_loop(link: System) -> list[np.ndarray | slice]:
    """For each distinct loop, the columns that its copies have in the joined observation."""
    if len(link.distinct_loops) == 1:
        return [slice(None)]
    ends = loop_columns(link)
    return [
        np.concatenate([np.arange(*ends[i : i + 2]) for i in places])
        for places in link.distinct_loops.values()
    ]


def looks_raw(batch: np.ndarray) -> bool:
    """Whether these could be the simulator's own observations, which rescaled ones never are."""
    seen = split_observation(batch)
    if not ((seen.inverse_age > 0) & (seen.root_bound >= 0) & (seen.root_bound <= 1)).all():
        return False
    age = 1 / seen.inverse_age.astype(np.float64)
    return bool(np.isin(seen.dropped, (0, 1)).all() and np.allclose(age, age.round(), 1e-6, 0))


class PhaseClock:
    """Reads the time from √B/s, which tells it until the envelope settles."""

    def __init__(self, problem: Problem, limit: int) -> None:
        self.last = int(np.clip(problem.settling_time, 1, limit))
        levels = np.sqrt(problem.bound / problem.envelope(np.arange(1, self.last + 1)))
        self.boundaries = (levels[1:] + levels[:-1]) / 2

    def index(self, root_bound: np.ndarray) -> np.ndarray:
        """k − 1, or ``last`` − 1 for every later k."""
        return np.searchsorted(self.boundaries, root_bound)
