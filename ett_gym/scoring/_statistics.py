"""The means of the numbers that each episode gives."""

from collections.abc import Sequence
from typing import Any

from ett_gym._support import Array, Estimate as Estimate, estimates

_OF_THE_WHOLE_RUN = "mean_return", "transmission_fraction", "control_cost"


class Scores:
    """The running means of the numbers that each episode gives."""

    def __init__(self, pooled: bool = False, names: Sequence[str] = _OF_THE_WHOLE_RUN) -> None:
        """Episodes that are ``pooled`` depend on the others in their pool."""
        kind = estimates.ClusteredMean if pooled else estimates.RunningMean
        self._means: dict[str, Any] = {name: kind() for name in names}

    def add(self, rows: Array, *pools: int) -> None:
        for mean, values in zip(self._means.values(), rows, strict=True):
            mean.add(values, *pools)

    def estimates(self) -> dict[str, Any]:
        return {name: mean.estimate() for name, mean in self._means.items()}
