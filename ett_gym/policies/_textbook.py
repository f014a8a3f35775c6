"""The triggers that papers on event-triggered control compare with.

x and e are as the observation has them, that is over √env, so a level shrinks with the envelope.
"""

from __future__ import annotations

import numpy as np

from ett_gym._support import checks
from ett_gym.policies._base import (
    Decision,
    PolicyState,
    Rule,
    Seeded,
    Stateless,
    as_batch,
    squared_norms,
)
from ett_gym.simulation import split_observation


def _allowed_and_actual(batch: np.ndarray, sigma: float, level: float) -> tuple[np.ndarray, ...]:
    """m = σ²‖x‖² + level², and ‖e‖²."""
    seen = split_observation(batch.astype(np.float64))
    return sigma**2 * squared_norms(seen.state) + level**2, squared_norms(seen.error)


class Relative(Stateless, built_in=True):
    """Transmit when ‖e‖² ≥ σ²‖x‖² + level².

    With no level this is the relative trigger of Tabuada (2007). With one it is the mixed trigger
    of Donkers and Heemels (2012), which does not chatter where noise keeps x near zero.

    Parameters
    ----------
    sigma : float
        The relative part σ of the threshold, as a share of ‖x‖.
    level : float
        The absolute part of the threshold, in units of √env.
    """

    _reads = ("state",)

    def __init__(self, sigma: float, level: float = 0.0) -> None:
        self.sigma = checks.non_negative("sigma", sigma)
        self.level = checks.non_negative("level", level)

    def sends(self, batch: np.ndarray) -> np.ndarray:
        allowed, actual = _allowed_and_actual(batch, self.sigma, self.level)
        return actual >= allowed

    def __repr__(self) -> str:
        return f"Relative({self.sigma:g}, level={self.level:g})"


class Dynamic(Rule, built_in=True):
    """The dynamic trigger of Girard (2015), in discrete time. It saves up its slack in η.

    With m = σ²‖x‖² + level², it transmits when η + θ(m − ‖e‖²) ≤ 0. Then η becomes
    max(decay·η + m − ‖e‖², 0), with e = 0 if it sent. η starts at 0 and travels in ``state``, so
    pass on the ``state`` that each ``predict`` returns.

    Parameters
    ----------
    level : float
        The absolute part of the threshold, in units of √env.
    sigma : float
        The relative part of the threshold, as a share of ‖x‖.
    decay : float
        The share of the saved slack η that is left after a step, from 0 to 1.
    theta : float
        The larger it is, the nearer the trigger comes to :class:`Relative`.
    """

    _reads = ("state",)

    def __init__(
        self, level: float, sigma: float = 0.0, decay: float = 0.5, theta: float = 1.0
    ) -> None:
        self.level = checks.non_negative("level", level)
        self.sigma = checks.non_negative("sigma", sigma)
        self.decay = checks.non_negative("decay", decay)
        self.theta = checks.positive("theta", theta)
        if self.decay > 1:
            raise ValueError(f"decay is a factor for each step, at most 1; got {self.decay:g}")

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        allowed, actual = _allowed_and_actual(as_batch(observation, None), self.sigma, self.level)
        if state is not None and np.shape(state[0]) != allowed.shape:
            raise ValueError(f"state must be that of {len(allowed)} episodes")
        saved = np.where(episode_start, 0.0, 0.0 if state is None else state[0])
        sends = saved + self.theta * (allowed - actual) <= 0
        return sends, (np.maximum(self.decay * saved + allowed - actual * ~sends, 0.0),)

    def __repr__(self) -> str:
        shape = f"sigma={self.sigma:g}, decay={self.decay:g}, theta={self.theta:g}"
        return f"Dynamic({self.level:g}, {shape})"


class Stochastic(Seeded, Stateless, built_in=True):
    """Transmit with probability 1 − exp(−‖e‖²/(2 level²)), after Han et al. (2015).

    It has its own random generator. ``evaluate`` scores a copy, which it seeds from its own seed.

    Parameters
    ----------
    level : float
        The scale of the error at which it becomes likely to send, in units of √env. At 0 it always
        transmits.
    seed : int, optional
        The seed of its random generator. By default that is seeded by the system.
    """

    _reads = ()

    def __init__(self, level: float, seed: int | None = None) -> None:
        self.level = checks.non_negative("level", level)
        self._seed_with(seed)

    def sends(self, batch: np.ndarray) -> np.ndarray:
        # A standard exponential draw is under t with probability 1 − exp(−t).
        limits = 2 * self.level**2 * self._rng.standard_exponential(len(batch))
        return squared_norms(split_observation(batch).error) >= limits

    def __repr__(self) -> str:
        return f"Stochastic({self.level:g})"
