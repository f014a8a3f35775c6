"""Whether an observation is an episode's first, for policies whose proof covers whole episodes."""

import numpy as np

from ett_gym.problem import Problem
from ett_gym.simulation import Observation


def follows_a_reception(seen: Observation) -> np.ndarray:
    """True at k = 1, and also one step after any packet has arrived."""
    return (seen.inverse_age > 0.75) & (seen.dropped < 0.5)


def is_first(problem: Problem, seen: Observation) -> np.ndarray:
    """Whether x̂ and the phase are those of k = 1, in an episode from the problem's own x_0."""
    basic, scale = problem.basic, np.sqrt(problem.envelope(1))
    estimate = basic.estimate_map @ basic.initial_state / scale
    tolerance = 1e-5 * (np.abs(seen.state) + np.abs(seen.error) + np.linalg.norm(estimate))
    is_on_time = np.isclose(seen.root_bound, np.sqrt(problem.bound) / scale, 1e-5)
    return is_on_time & (np.abs(seen.state - seen.error - estimate) <= tolerance).all(axis=1)
