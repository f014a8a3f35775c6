"""Whittle's index policies, for cost problems that share a link."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ett_gym import presets
from ett_gym._objectives import COST
from ett_gym._support import Array, checks
from ett_gym.decisions import age_indices, thresholds, why_no_scalar_optimum
from ett_gym.moments import moments_of
from ett_gym.policies._base import Decision, PolicyState, link_rows, serve
from ett_gym.policies._schedulers import Scheduler
from ett_gym.policies._value_threshold import ValueThreshold
from ett_gym.problem import CostProblem
from ett_gym.simulation import columns_by_loop, split_observation

_Index = Callable[[np.ndarray, Any, np.ndarray], tuple[Array, Any]]
"""From one loop's observations, its memory and ``episode_start`` to its indices and new memory."""


def _along(points: Array, heights: Array, at: Array) -> Array:
    """Between the points, and in proportion beyond the last."""
    return np.interp(at, points, heights) * np.maximum(at / points[-1], 1.0)


def _of_ages(indices: Array, rows: np.ndarray, *_: object) -> tuple[Array, None]:
    ages = np.rint(1 / split_observation(rows).inverse_age).astype(np.intp)
    return indices[np.minimum(ages, len(indices)) - 1], None


def _of_scalar_errors(
    squares: Array, indices: Array, rows: np.ndarray, *_: object
) -> tuple[Array, None]:
    errors = split_observation(rows).error[:, 0].astype(np.float64)
    return _along(squares, indices, errors * errors), None


def _of_values(
    rule: ValueThreshold,
    curve: Mapping[str, Any],
    rows: np.ndarray,
    state: PolicyState,
    episode_start: np.ndarray,
) -> tuple[Array, Any]:
    values, state = rule.values(rows, state, episode_start)
    if rule.guard is not None:  # Past the fallback, an error counts for at least its size.
        sizes = np.square(split_observation(rows).error.astype(np.float64)).sum(axis=1)
        excess = sizes / rule.guard**2 - 1
        values = np.where(excess > 0, np.maximum(values, excess * curve["levels"][-1]), values)
    indices = _along(curve["levels"], curve["prices"], values)
    return np.where(values < 0, values, indices), state


def _checked_curve(curve: object) -> dict[str, Any]:
    if not isinstance(curve, Mapping):
        raise ValueError(f"a curve must be a dict or None; got {checks.shown(curve)}")
    checks.reject_unknown(curve, ("levels", "prices", "send_prob", "guard"), "key of a curve")
    checks.require_keys(curve, ("levels", "prices"), "a curve")
    levels, prices = (checks.real_array(name, curve[name]) for name in ("levels", "prices"))
    if levels.ndim != 1 or levels.shape != prices.shape or len(levels) < 2:
        raise ValueError("a curve needs two or more levels, and a price for each")
    if levels[0] < 0 or (np.diff(levels) <= 0).any() or (np.diff(prices) < 0).any():
        raise ValueError("a curve's levels and prices must rise, and begin at 0 or above")
    return {**curve, "levels": levels, "prices": prices}


class WhittleIndex(Scheduler, built_in=True):
    """Serve the loops whose indices exceed their own prices by most.

    A loop's *index* is the price at which its own best trigger would be indifferent between
    sending and silence (Whittle, 1988). ``evaluation.make_policy`` builds the one on errors as
    ``"value"``, and the one on ages as ``"age-index"``.

    Parameters
    ----------
    link : SharedLink, preset name or path
        Cost problems, and the link that they share.
    by : {"error", "age"}
        What the scheduler sees of each loop. The index on errors is exact for a scalar loop with
        independent losses and a cost that depends on the error alone. The index on ages is exact
        for such a loop of any dimension.
    curves : list, optional
        For ``"error"``, an entry for each of ``link.distinct_loops``: None where the index is
        exact, and elsewhere a dict of rising ``levels`` of the loop's :class:`ValueThreshold`, the
        ``prices`` at which each is best, and that rule's ``send_prob`` and ``guard``. Pass on the
        ``state`` that ``predict`` returns.
    """

    _file_version = 3

    def __init__(
        self,
        link: presets.ProblemLike,
        by: str = "error",
        curves: Sequence[Mapping[str, Any] | None] | None = None,
    ) -> None:
        super().__init__(link)
        if self._link.objective is not COST:
            raise ValueError("WhittleIndex is for cost problems. For an envelope, use Priority")
        self._by, loops = checks.choice("score", by, ("error", "age")), self._link.distinct_loops
        if curves is not None and (self._by == "age" or len(curves) != len(loops)):
            raise ValueError(
                f"curves are for by='error', with an entry for each of the {len(loops)} distinct "
                "loops"
            )
        given = curves or [None] * len(loops)
        self._curves = [None if curve is None else _checked_curve(curve) for curve in given]
        self._indices = list(map(self._index_of, loops, self._curves))
        self._columns = columns_by_loop(self._link)
        self._prices = np.array([loop.price for loop in self._link.loops])

    def _index_of(self, loop: CostProblem, curve: Mapping[str, Any] | None) -> _Index:
        if not moments_of(loop.simulated).is_known:
            raise ValueError("an index needs each loop's cost to be finite if it always transmits")
        if self._by == "age":
            return functools.partial(_of_ages, age_indices(loop))
        if curve is not None:
            settings = {name: curve.get(name) for name in ("send_prob", "guard")}
            return functools.partial(_of_values, ValueThreshold(loop, 0.0, **settings), curve)
        reason = why_no_scalar_optimum(loop)
        if reason:
            raise ValueError(
                f"a loop's index on errors must be found by simulation, as {reason}. "
                "evaluation.make_policy('value', link) does that"
            )
        exact = thresholds(loop)
        return functools.partial(_of_scalar_errors, exact.levels**2, exact.indices)

    @property
    def by(self) -> str:
        """What the index depends on: ``"error"`` or ``"age"``."""
        return self._by

    @property
    def _reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("age",) if self._by == "age" else ()

    def _arguments(self) -> dict[str, object]:
        curves = self._curves if any(self._curves) else None
        return {"link": self._link, "by": self._by, "curves": curves}

    def decide(
        self, observation: np.ndarray, state: PolicyState, episode_start: np.ndarray
    ) -> Decision:
        batch, memories = link_rows(observation, self._link), []
        indices = np.empty((len(batch), len(self._prices)))
        for number, places in enumerate(self._link.distinct_loops.values()):
            rows = batch[:, self._columns[number]].reshape(len(batch) * len(places), -1)
            memory = None if state is None else state[number]
            found, memory = self._indices[number](rows, memory, episode_start.repeat(len(places)))
            indices[:, places] = found.reshape(len(batch), -1)
            memories.append(memory)
        gains = indices - self._prices
        return serve(gains, gains >= 0, self._link.slots), tuple(memories)

    def __repr__(self) -> str:
        return f"WhittleIndex(by={self._by!r})"
