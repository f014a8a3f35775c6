"""Real observations to try a policy on."""

import functools

import numpy as np

from ett_gym.problem import System
from ett_gym.simulation import simulator_for


@functools.lru_cache(maxsize=16)
def sample_steps(system: System, episodes: int = 16) -> np.ndarray:
    """Every 16th step of 256, with a row for each episode. Their sensors range from eager to
    nearly silent, in no order."""
    rng, (choices, shape, _) = np.random.default_rng(0), system.decisions
    simulator, found = simulator_for(system, episodes), []
    chances = rng.permutation(np.geomspace(0.02, 1, episodes)).reshape(-1, *[1] * len(shape))
    outcome = simulator.reset(rng)
    for k in range(256):
        if k % 16 == 0:
            found.append(outcome.observation)
        size = episodes, *shape
        actions = rng.integers(1, choices, size) * (rng.random(size) < chances)
        outcome = simulator.step(rng, simulator.checked(actions))
    return np.array(found)
