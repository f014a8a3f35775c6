"""Whether the ends drift apart after one lost acknowledgement, if no receipt follows."""

import numpy as np

from ett_gym._support import spectral_radius
from ett_gym.problem import Loop

_LARGEST = 1024


def mismatch_radius(problem: Loop) -> float:
    """The factor by which the transmitter's error about the inputs grows at each step that sends.

    Each end moves a packet on by the inputs that it believes in, so the difference δ between their
    inputs follows δ_k = Σ_{j<d} L Aʲ Q δ_{k−1−j}. A recursion too large to solve counts as growing.
    """
    m, delay = len(problem.gain), problem.delay
    if not 0 < m * delay <= _LARGEST:
        return np.inf if m * delay else 0.0
    companion, effect = np.eye(m * delay, k=-m), problem.input_matrix
    for j in range(delay):
        companion[:m, j * m : (j + 1) * m] = problem.gain @ effect
        effect = problem.state_matrix @ effect
    return spectral_radius(companion)
