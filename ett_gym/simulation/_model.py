"""A problem as the arrays that the compiled transition takes, and an episode's first state."""

from typing import NamedTuple

import numpy as np

from ett_gym._support import Array
from ett_gym.problem import Problem, first_steps, mixing_matrix
from ett_gym.simulation._links import Link
from ett_gym.simulation._state import DECAY, ESTIMATE, Z


class Blocks(NamedTuple):
    """Views of the state's vectors, each with a column for each episode.

    With a sensor or a delay the first two are ξ̂ and ξ − ξ̂. Without, the rest are empty.
    """

    estimate: Array
    error: Array
    true_state: Array
    unknown: Array
    """x − s, which the sensor does not know."""
    predictions: Array
    """Of x from now on, of shape (d, n, count)."""
    applied: Array
    """The controller's estimates from the last step on, of shape (d + 1, n, count)."""

    @classmethod
    def of(cls, state: Array, n: int, delay: int) -> "Blocks":
        blocks = state[ESTIMATE:].reshape(-1, n, state.shape[1])
        true_state, unknown = blocks[2:4] if len(blocks) > 2 else blocks[:2, :0]
        return cls(
            blocks[0], blocks[1], true_state, unknown, blocks[4 : 4 + delay], blocks[4 + delay :]
        )


class Layout(NamedTuple):
    """What the arrays have room for. The members of a set share the largest that any needs."""

    is_remote: bool
    """A sensor or a delay."""
    has_mismatch: bool
    """A controller that does not predict."""
    delay: int
    outputs: int

    @classmethod
    def of(cls, *problems: Problem) -> "Layout":
        delay = max(problem.delay for problem in problems)
        outputs = max(len(p.sensor.output_matrix) if p.sensor else 0 for p in problems)
        return cls(bool(delay or outputs), not all(p.predicts for p in problems), delay, outputs)

    def state_rows(self, n: int) -> int:
        return ESTIMATE + 2 * n + (3 + 2 * self.delay) * n * self.is_remote


def error_map(problem: Problem, layout: Layout) -> Array:
    """[Ā − M, A, Σ^½], as ``advance`` describes it."""
    basic, n = problem.basic, problem.dimension
    if layout.is_remote:
        mixing = np.eye(n)
    elif basic is problem:
        mixing = mixing_matrix(problem.noise_cov)
    else:
        mixing = problem.reduction.news[:, n:]
    mismatch = [basic.closed_loop - basic.estimate_map] if layout.has_mismatch else []
    return np.hstack([*mismatch, basic.state_matrix, mixing])


def noise_effects(problem: Problem, layout: Layout) -> Array:
    """From what the sensor does not know and a step's draws to what it then does not know, its
    news for the prediction 0, 1, … steps ahead, and last that for ξ."""
    reduced, n = problem.reduction, problem.dimension
    news = [reduced.news]
    for _ in range(problem.delay):
        news.append(problem.basic.state_matrix @ news[-1])
    unused = [0 * reduced.news] * (layout.delay - problem.delay)
    effects = np.vstack([reduced.unknown, *news[:-1], *unused, news[-1]])
    return np.pad(effects, ((0, 0), (0, 2 * n + layout.outputs - effects.shape[1])))


def constants_of(problem: Problem, last_price: int, link: Link) -> Array:
    """In the order of the rows that ``_state`` names."""
    return np.array([problem.rate**2, problem.bound, problem.delay, last_price, *link.constants])


def prices_by_decision(prices: Array) -> Array:
    """The decision at k pays μ_{k+1}. The step that a reset makes follows none, and is free."""
    return np.append(0.0, prices[1:] if len(prices) > 1 else prices)


def first_state(problem: Problem, layout: Layout, starts: Array | None) -> Array:
    """The state at k = 0, without its random parts: one column, or one for each start."""
    x = np.atleast_2d(problem.initial_state if starts is None else starts).T
    if problem.norm_weight is not None:
        x = problem.reduction.root @ x
    state = np.zeros((layout.state_rows(len(x)), x.shape[1]))
    blocks = Blocks.of(state, len(x), layout.delay)
    state[DECAY] = problem.overshoot * (x * x).sum(axis=0)
    delay = problem.delay
    if delay:
        means, estimates = first_steps(problem.basic.silent_map, x, delay)
        blocks.predictions[:delay], blocks.applied[1 : delay + 1] = means[:-1], estimates[:-1]
        x = means[-1]
    blocks.estimate[:] = x
    state[Z] = (x * x).sum(axis=0)
    return state
