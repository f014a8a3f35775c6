"""The paper's scalar symbols, read off a problem of any dimension."""

from typing import Any, NamedTuple

import numpy as np

from ett_gym.presets import ProblemLike, resolve_loop


class Symbols(NamedTuple):
    a: float
    """‖A‖₂, which is |a| for a scalar."""
    abar: float
    """‖Ā‖₂."""
    c: float
    p: float
    noise: float
    """M = tr Σ."""
    bound: float

    @classmethod
    def of(cls, problem: ProblemLike) -> "Symbols":
        problem = resolve_loop(problem).basic
        return cls(
            float(np.linalg.norm(problem.state_matrix, 2)),
            float(np.linalg.norm(problem.closed_loop, 2)),
            problem.rate,
            problem.channel.mean_success,
            float(np.trace(problem.noise_cov)),
            problem.bound,
        )

    def g(self, b: Any, horizon: Any) -> Any:
        """g_D(b) = b^D / (1 − b(1−p))."""
        return np.power(b, horizon) / (1 - b * (1 - self.p))

    def spread(self, steps: Any) -> Any:
        """M̄(a^{2s} − 1), the variance that s steps without a reception add. Valid at a = 1."""
        if self.a == 1 or self.noise == 0:
            return self.noise * steps
        if self.a == 0:
            return self.noise * np.sign(steps)
        growth = 2 * np.log(self.a)
        return self.noise * np.expm1(growth * steps) / np.expm1(growth)

    def spread_at_reception(self, horizon: Any, period: Any = 1) -> Any:
        """p M̄ (g_D(a^{2T}) − 1/p): the mean spread if the tries, T apart, begin after D·T
        steps."""
        retries = (1 - self.p) * self.g(np.power(self.a, 2.0 * period), horizon)
        return self.spread(horizon * period) + self.spread(period) * retries
