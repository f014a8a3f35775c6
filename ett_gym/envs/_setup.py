"""What the single and the vector environment share at their door."""

import dataclasses
import enum
import warnings
from collections.abc import Mapping
from typing import Any

from gymnasium.envs.registration import EnvSpec

from ett_gym import _checks, _files, presets
from ett_gym._stability import burst_growth
from ett_gym.envs._simulator import Simulator
from ett_gym.problem import _CHANGEABLE, Problem

_KEYWORDS = (*_CHANGEABLE, "problem", "transmit_cost", "violation_cost", "render_mode")


def build_problem(
    problem: presets.ProblemLike, changes: Mapping[str, Any], other_keywords: tuple[str, ...] = ()
) -> Problem:
    _checks.reject_unknown(changes, (*_KEYWORDS, *other_keywords))
    result = presets.resolve(problem).replace(**changes)
    if (growth := burst_growth(result, 2)) >= 1:
        warnings.warn(
            f"the channel is too lossy for this plant: ρ(A)² × loss rate = {growth:.4g} ≥ 1, so "
            "the second moment grows without limit even if every step transmits. "
            "ett_gym.analysis.check says what would mend it.",
            stacklevel=4,
        )
    return result


class SimulatedEnv:
    """The ``problem`` and ``spec`` attributes of both environments."""

    _simulator: Simulator
    _spec: EnvSpec | None = None

    @property
    def problem(self) -> Problem:
        """The problem that the environment runs."""
        return self._simulator.problem

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the environment was made, in types that JSON can hold."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            kwargs = {
                key: value.value if isinstance(value, enum.Enum) else _files.plain(value)
                for key, value in spec.kwargs.items()
            }
            spec = dataclasses.replace(spec, kwargs=kwargs)
        self._spec = spec
