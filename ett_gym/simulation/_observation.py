"""The layout of an observation. No other module knows where a field lies or how many there are."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, overload

import numpy as np

from ett_gym._defaults import SATURATION
from ett_gym._support import Array, compiled
from ett_gym.presets import ProblemLike
from ett_gym.problem import Loop, Problem, System, resolve, system_of
from ett_gym.simulation._state import AGE, DECAY, DROPPED, ESTIMATE, Z, of_episode


class Observation(NamedTuple):
    """The parts of one observation or of a batch. s is √env_k.

    Attributes
    ----------
    state : ndarray
        x/s, of shape (..., n).
    error : ndarray
        e/s, of shape (..., n).
    root_z : ndarray
        √z/s, where z is the paper's envelope, which restarts at each reception.
    root_bound : ndarray
        √B/s, which rises to 1 as the envelope settles.
    inverse_age : ndarray
        One over the steps since the last reception.
    dropped : ndarray
        1 if the previous step sent a packet and lost it, else 0.
    """

    state: np.ndarray
    error: np.ndarray
    root_z: np.ndarray
    root_bound: np.ndarray
    inverse_age: np.ndarray
    dropped: np.ndarray


class Context(NamedTuple):
    """What loop i of N knows of a contended link at step k. s is the last loop that got through.

    Attributes
    ----------
    heard : ndarray
        The last step's highest bid, over the number of priorities.
    delivered : ndarray
        1 if a packet arrived at the last step, whoever sent it.
    quiet : ndarray
        1/(1 + the steps with no bid since the last delivery).
    behind : ndarray
        ((i − s − 1) mod N)/N: its place in the order that follows the last delivery.
    clock : ndarray
        ((i − k) mod N)/N: its place in a round robin.
    index : ndarray
        i/N, which tells the loops apart.
    """

    heard: np.ndarray
    delivered: np.ndarray
    quiet: np.ndarray
    behind: np.ndarray
    clock: np.ndarray
    index: np.ndarray  # type: ignore[assignment]


_SCALARS = Observation._fields[2:]
"""They follow x and e. None is negative, and each but these is at most 1."""
_HIGHEST = {"root_z": SATURATION}
_PHASE = _SCALARS.index("root_bound")
CONTEXT_SIZE = len(Context._fields)
_LARGEST_USUAL, _UNIT_STEP = 100.0, 1024.0
"""Past a typical size of the first, the limits of x and e grow in steps of the second."""


def _last_columns(count: int) -> Callable[[np.ndarray], tuple[np.ndarray, ...]]:
    """What takes a view of each. Policies do so at every step, and a loop would be slower."""
    return operator.itemgetter(*((..., place) for place in range(-count, 0)))


_scalars_of, _context_of = _last_columns(len(_SCALARS)), _last_columns(CONTEXT_SIZE)


@compiled
def observe(
    bound: float | Array, state: np.ndarray, work: np.ndarray, observation: np.ndarray
) -> None:
    """Fill a loop's own columns of ``observation``, with ``work`` as scratch."""
    n, count = len(work) // 3, len(observation)
    estimate, error = state[ESTIMATE : ESTIMATE + n], state[ESTIMATE + n : ESTIMATE + 2 * n]
    decay, z, age, dropped = state[DECAY], state[Z], state[AGE], state[DROPPED]
    inverse_scale, root_z, inverse_age = work[0], work[1], work[2]
    for j in range(count):
        inverse_scale[j] = 1.0 / math.sqrt(max(decay[j], of_episode(bound, j)))
    for j in range(count):
        root_z[j] = math.sqrt(z[j]) * inverse_scale[j]
        inverse_age[j] = 1.0 / age[j]
    for i in range(n):
        for j in range(count):
            observation[j, i] = (estimate[i, j] + error[i, j]) * inverse_scale[j]
            observation[j, n + i] = error[i, j] * inverse_scale[j]
    for j in range(count):
        observation[j, 2 * n] = root_z[j]
        observation[j, 2 * n + 1] = math.sqrt(of_episode(bound, j)) * inverse_scale[j]
        observation[j, 2 * n + 2] = inverse_age[j]
        observation[j, 2 * n + 3] = dropped[j]


def width_of(dimension: int, contends: bool = False) -> int:
    """The length of one loop's observation."""
    return 2 * dimension + len(_SCALARS) + (CONTEXT_SIZE if contends else 0)


def dimension_of(width: int) -> int:
    """The inverse of :func:`width_of`, for a loop that does not contend."""
    return (width - len(_SCALARS)) // 2


def own_part(rows: np.ndarray) -> np.ndarray:
    """A view of contending loops' observations without the :class:`Context`."""
    return rows[..., :-CONTEXT_SIZE]


def state_and_error(observation: np.ndarray) -> np.ndarray:
    """A view of x/s and e/s, side by side."""
    return observation[..., : -len(_SCALARS)]


@compiled
def _unpack(batch: np.ndarray, pair: Array) -> bool:
    n, together = len(pair) // 2, True
    for j in range(len(batch)):
        together &= batch[j, 2 * n + _PHASE] == batch[0, 2 * n + _PHASE]
        for i in range(n):
            pair[n + i, j] = batch[j, n + i]
            pair[i, j] = batch[j, i] - pair[n + i, j]
    return together


def unpacked(batch: np.ndarray) -> tuple[Array, bool]:
    """x̂/s above e/s with a column for each episode, and whether all are in the same phase."""
    batch = np.asarray(batch, None if batch.dtype == np.float32 else np.float64)
    pair = np.empty((2 * dimension_of(batch.shape[1]), len(batch)))
    return pair, _unpack(batch, pair)


def split_contention(observation: np.ndarray) -> tuple[Observation, Context]:
    """Name the parts of a contending loop's observation, of shape (..., 2n + 10).

    Parameters
    ----------
    observation : ndarray
        One observation, or a batch of them.

    Returns
    -------
    own : Observation
    context : Context
    """
    return split_observation(own_part(observation)), Context(*_context_of(observation))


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

    Parameters
    ----------
    observation : ndarray
        One observation, or a batch of them.
    link : SharedLink, preset name or path, optional
        The loops, and the link that they share.

    Returns
    -------
    Observation, or a tuple with one for each loop of ``link``

    Examples
    --------
    >>> seen = split_observation(np.array([0.9, 0.2, 1.0, 0.5, 0.25, 0.0]))
    >>> seen.error, 1 / seen.inverse_age.item()
    (array([0.2]), 4.0)
    """
    if link is not None:
        system = system_of(resolve(link))
        ends, context = loop_columns(system), CONTEXT_SIZE if system.decisions.contends else 0
        if observation.shape[-1] != ends[-1]:
            raise ValueError(
                f"this link's observation has {ends[-1]} numbers; got {observation.shape[-1]}. For "
                "one contending loop's, use split_contention"
            )
        return tuple(
            split_observation(observation[..., start : end - context])
            for start, end in itertools.pairwise(ends)
        )
    n = dimension_of(observation.shape[-1])
    return Observation(observation[..., :n], observation[..., n : 2 * n], *_scalars_of(observation))


def observation_unit(loop: Loop) -> float:
    """The factor on the limits of x and e. It is 1, except for a cost problem in large units."""
    if isinstance(loop, Problem):
        return 1.0
    excess = max(loop.typical.state, loop.typical.error, _LARGEST_USUAL) / _LARGEST_USUAL
    return _UNIT_STEP ** math.ceil(math.log(excess, _UNIT_STEP))


def observation_limits(
    *dimensions: int, contends: bool = False, unit: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest observation of loops with these numbers of states."""
    tops = [_HIGHEST.get(name, 1.0) for name in _SCALARS + (Context._fields if contends else ())]
    reach = SATURATION * unit
    low = [value for n in dimensions for value in [-reach] * 2 * n + [0.0] * len(tops)]
    high = [value for n in dimensions for value in [reach] * 2 * n + tops]
    return np.array(low, np.float32), np.array(high, np.float32)


def in_usual_units(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A space's limits, without any :func:`observation_unit` in them."""
    unit = -float(np.min(low, initial=-SATURATION)) / SATURATION
    if not (math.isfinite(unit) and math.log2(unit) % math.log2(_UNIT_STEP) == 0):
        return low, high
    return low / np.float32(unit), np.where(low < 0, high / np.float32(unit), high)


def dimensions_in(low: np.ndarray) -> list[int]:
    """Each loop's number of states, if these are the lower limits of an observation."""
    return [len(list(run)) // 2 for is_signed, run in itertools.groupby(low, bool) if is_signed]


def loop_columns(system: System) -> np.ndarray:
    """Where each loop's numbers begin in the joined observation, and where the last one's end."""
    contends = system.decisions.contends
    return np.cumsum([0] + [width_of(loop.dimension, contends) for loop in system.loops])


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

    def __init__(self, loop: Loop, limit: int) -> None:
        problem = loop.simulated
        self.last = int(np.clip(problem.settling_time, 1, limit))
        levels = np.sqrt(problem.bound / problem.envelope(np.arange(1, self.last + 1)))
        self.boundaries = (levels[1:] + levels[:-1]) / 2

    def index(self, root_bound: np.ndarray) -> np.ndarray:
        """k − 1, or ``last`` − 1 for every later k."""
        return self.boundaries.searchsorted(root_bound)
