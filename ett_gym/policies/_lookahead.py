"""The paper's event-triggered rule, with its own criterion and with the exact one."""

import numpy as np

from ett_gym import presets
from ett_gym._support import checks
from ett_gym.paper import Criterion
from ett_gym.policies._base import ModelBased, Stateless
from ett_gym.simulation import split_observation


class _LookaheadRule(ModelBased, Stateless):
    _exact_for_vectors: bool

    def __init__(self, problem: presets.ProblemLike, horizon: int = 1) -> None:
        self._problem = presets.resolve_loop(problem, "the paper's rule")
        self._horizon = checks.integer("horizon", horizon)
        self._dimension = self.problem.dimension
        exact = self._exact_for_vectors or self._dimension == 1
        self._share = self.problem.basic.bound / self.problem.bound
        self._criterion = Criterion(self.problem, self.horizon, exact)

    def _fitted_starts(self) -> None:
        """The rule is worked out from the plant, and fitted to no start."""

    @property
    def horizon(self) -> int:
        """The look-ahead horizon D. It cannot be changed."""
        return self._horizon

    def sends(self, batch: np.ndarray) -> np.ndarray:
        seen = split_observation(batch.astype(np.float64, order="F"))
        z, bound = seen.root_z**2, self._share * seen.root_bound**2
        criterion = self._criterion(seen.state.T, seen.error.T, z, bound, sign_only=True)
        return (criterion >= 0) | (seen.dropped > 0.5)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(horizon={self.horizon})"


class EventTriggered(_LookaheadRule, built_in=True):
    """The event-triggered rule of Tallapragada, Franceschetti and Cortés (2018), as published.

    At each step it looks ahead: if it stayed silent for D more steps and then sent until a packet
    arrived, by how much would ‖x‖² then be expected to exceed its limit? That criterion is
    ``analysis.lookahead`` (G) for a scalar plant, and its upper bound Ḡ for a vector one.

    It starts to send when the criterion reaches 0, and keeps sending until a packet arrives. On a
    bursty link it uses the mean probability that a packet arrives. A problem whose criterion is
    infinite, as when ‖A‖²(1−p) ≥ 1, raises ``ValueError``.

    Parameters
    ----------
    problem : Problem, preset name or path
        The problem that the rule is built for. It can run on any problem of the same dimension.
    horizon : int
        D, the steps of silence that the rule asks whether it can afford.
    """

    _exact_for_vectors = False


class ExactLookahead(_LookaheadRule, built_in=True):
    """The rule of :class:`EventTriggered`, with its exact criterion for a vector plant too.

    It sends far less there than with the paper's upper bound. It needs ρ(A)²(1−p) < 1, where ρ(A)
    is the largest magnitude of the plant's eigenvalues.

    Parameters
    ----------
    problem : Problem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    horizon : int
        D, the steps of silence that the rule looks ahead.
    """

    _exact_for_vectors = True
