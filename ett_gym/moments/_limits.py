"""Second moments under a schedule, step by step and in the limit, each with a bound on its error.

A step keeps the order of matrices. So if every step's rounding lies between −E and E, the error
that has built up lies between what the same steps make of −E and of E.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ett_gym._support import Array
from ett_gym.moments._dynamics import Cycle, Dynamics, Schedule

_OVERFLOW = 1e250
_SAFETY = 3
"""The factor from the computed error bound V to the one that is claimed. V is itself computed with
rounding, and is verified only against half of the steps' errors, so the true bound is 2V. A third V
covers the rounding in summing Z up to E‖x‖²."""


class Limit(NamedTuple):
    """The noise's share in the limit, at each phase of the period."""

    totals: Array
    """Of E‖x‖²."""
    errors: Array
    """Of E‖e‖²."""
    doubt: float
    """Bounds the error of each of those, and of the shares at every step on the way."""
    accuracy: float
    """The doubt as a share of the limit, or that of the transient's sum if it is larger."""
    heard: Array
    """The moments of (x̂⁺, e⁺), as the mean over the phases."""


class Trajectory(NamedTuple):
    """E‖x‖² and E‖e‖² at k = 0, 1, …. They are inf from the step at which they overflow."""

    totals: Array
    errors: Array
    doubts: Array
    last: Array
    """At least the Z that follows."""


def _period(
    dynamics: Dynamics, schedule: Schedule, moments: Array, added: Iterable[Array]
) -> list[Array]:
    """Z before a sending step, and after each step of the period."""
    found = [moments]
    for phase, more in zip(range(schedule.period), added, strict=False):
        found.append(dynamics.step(found[-1], 0.0 if phase else schedule.send_prob) + more)
    return found


def _is_definite(matrices: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False


@np.errstate(all="ignore")
def certified_limit(dynamics: Dynamics, schedule: Schedule) -> Limit | None:
    """The limit, or None unless it can be shown to exist.

    A second Z, which gains x_0x_0ᵀ at each step, shows whether the frame suits the transient too.
    """
    sources, noisy = np.array([dynamics.noise, dynamics.known(dynamics.frame.start)]), np.eye(2)[0]
    cycle, zero = Cycle(dynamics, schedule), np.zeros_like(sources)

    def settled(added: Iterable[Array]) -> Array:
        return cycle.total(_period(dynamics, schedule, zero, added)[-1])

    try:
        moments = _period(
            dynamics, schedule, settled(itertools.repeat(sources)), itertools.repeat(sources)
        )
        if not (dynamics.norms(moments[-1]) >= 0).all():
            return None
        step_errors = [dynamics.step_errors(each, noisy, 1e-100) for each in moments[:-1]]
        units = np.sqrt(np.diagonal(step_errors[-1], 0, -1, -2))
        residual = (moments[-1] - moments[0]) / units[..., None] / units[..., None, :]
        step_errors[-1] = step_errors[-1] * (
            1 + np.linalg.norm(residual, axis=(-1, -2), keepdims=True)
        )
        doubts = _period(dynamics, schedule, settled(step_errors), step_errors)
    except np.linalg.LinAlgError:
        return None
    # A definite V that outweighs its own next value, with half of the steps' errors and with its
    # own rounding, proves that the recursion is stable and that 2V bounds the error.
    added = (
        rounding / 2 + dynamics.step_errors(each, 0 * noisy)
        for rounding, each in zip(step_errors, doubts, strict=False)
    )
    spare = doubts[0] - _period(dynamics, schedule, doubts[0], added)[-1]
    if not (_is_definite(doubts[0]) and _is_definite(spare)):
        return None
    totals = np.array([dynamics.norms(each) for each in moments[1:]])
    doubt = _SAFETY * np.max([dynamics.norms(each) for each in doubts[1:]], axis=0)
    sizes = totals.max(axis=0)
    accuracy = np.divide(doubt, sizes, out=np.zeros(2), where=sources.any(axis=(1, 2, 3))).max()
    errors = np.array([dynamics.errors(each[0]) for each in moments[1:]])
    if not 0 <= accuracy < np.inf:
        return None
    heard = dynamics.after_reception(moments[0][0], schedule.send_prob)
    heard = sum((each[0] for each in moments[1:-1]), heard) / schedule.period
    return Limit(totals[:, 0], errors, doubt[0], accuracy, heard)


@np.errstate(all="ignore")
def trajectory(
    dynamics: Dynamics,
    schedule: Schedule,
    count: int,
    start: Array | None = None,
    limit: Limit | None = None,
) -> Trajectory:
    """The share of a known state ``start``, or else the noise's, for ``count`` steps.

    The noise's ``limit`` saves following the error, and following the share once it has arrived.
    """
    period, noisy = schedule.period, np.array(float(start is None))
    noise, moments = noisy * dynamics.noise, np.zeros((1 + (limit is None), *dynamics.shape))
    if start is not None:
        moments[0] = dynamics.known(start)
    shares = np.full((3, count), np.inf)
    arrived = np.inf if limit is None else limit.totals.sum() * (1 - 1e-14)
    for k in range(count):
        found = dynamics.norms(moments)
        if not found.max() < _OVERFLOW:
            is_sure = k and found[0] >= _OVERFLOW and shares[2, k - 1] < shares[0, k - 1] / 2
            shares[2, k:] = 0.0 if is_sure else np.inf
            break
        doubt = _SAFETY * found[1] if limit is None else limit.doubt
        shares[:, k] = found[0], dynamics.errors(moments[0]), doubt
        if k and k % period == 0 and shares[0, k + 1 - period : k + 1].sum() >= arrived:
            repeats = -(-(count - k) // period)
            again = np.tile(shares[:, k + 1 - period : k + 1], repeats)
            shares[:, k + 1 :] = again[:, : count - k - 1]
            break
        before = moments
        moments = dynamics.step(moments, schedule.send_prob * (k % period == schedule.phase))
        moments[0] += noise
        if limit is None:
            moments[1] += dynamics.step_errors(np.abs(before).sum(axis=0), noisy)
    return Trajectory(shares[0], shares[1], shares[2], moments.sum(axis=0))
