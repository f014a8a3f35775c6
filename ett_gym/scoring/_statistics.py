"""The means of the numbers that each episode gives."""

from typing import Any

from ett_gym._support import Array, Estimate as Estimate, estimates


class Scores:
    """The running means of the three numbers that each episode gives."""

    def __init__(self) -> None:
        names = ("mean_return", "transmission_fraction", "control_cost")
        self._means = {name: estimates.RunningMean() for name in names}

    def add(self, rows: Array) -> None:
        for mean, values in zip(self._means.values(), rows, strict=True):
            mean.add(values)

    def estimates(self) -> dict[str, Any]:
        return {name: mean.estimate() for name, mean in self._means.items()}
