"""A lower bound on a weighted sum of the E‖x_k‖² for every policy (docs/proofs.md).

Going back in time, a quadratic form is kept under the cost to go of both actions. The sensor is
told the link's previous state, which can only lower the bound, and forms are indexed by it.
"""

from typing import NamedTuple

import numpy as np

from ett_gym._support import Array
from ett_gym.moments import Dynamics, dynamics_of, mixed, received, silence_gap
from ett_gym.problem import Problem, first_steps

_ROUNDS = 12


class _Pass(NamedTuple):
    total: float
    gaps: list[Array]
    """D for k = 1 … j − 1."""


def _root(moments: Array) -> Array:
    """Of a matrix a little larger, so that it has an inverse."""
    size = np.trace(moments, axis1=1, axis2=2)[:, None, None] + 1e-150
    values, vectors = np.linalg.eigh(moments / size)
    return vectors * np.sqrt((np.abs(values[:, None]) + 1e-8) * size)


def _harmful(root: Array, gap: Array) -> tuple[Array, Array]:
    """The eigenvalues of RᵀDR clipped at 0, and its eigenvectors."""
    values, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ gap @ root)
    return np.minimum(values, 0.0), vectors


def _forward(dynamics: Dynamics, first: Array, gaps: list[Array] | None, steps: int) -> Array:
    """E yyᵀ for k = 1 … ``steps``, if each step sends all of it but what D marks as harmful."""
    n, found, noise = dynamics.n, [first], dynamics.noise
    for k in range(steps - 1):
        sent = moments = found[-1]
        if gaps is not None:
            root = _root(moments)
            values, vectors = _harmful(root, gaps[k])
            silent = root @ vectors * (values < 0)[:, None]
            sent = moments - silent @ silent.swapaxes(1, 2)
        sent, moments = mixed(dynamics.transition, sent), mixed(dynamics.transition, moments)
        heard = received(moments, dynamics.success[:, None, None] * sent[..., n:])
        found.append(dynamics.unheard @ heard @ dynamics.unheard.T + noise)
    return np.array(found)


def _backward(dynamics: Dynamics, first: Array, metrics: Array, weights: Array) -> _Pass:
    unheard, noise, identity = dynamics.unheard, dynamics.noise, np.eye(2 * dynamics.n)
    size, doubt = (np.linalg.norm(each, 2) for each in (abs(unheard), dynamics.frame.unheard_doubt))
    step_rounding = 8 * (dynamics.rounding * size**2 + (2 * size + doubt) * doubt)
    noise_rounding = dynamics.n * dynamics.frame.noise_doubt
    norm, total, gaps = np.broadcast_to(dynamics.squared_norm, dynamics.shape), 0.0, []
    forms = weights[-1] * norm
    for metric, weight in zip(metrics[-2::-1], weights[-2::-1], strict=True):
        largest = np.linalg.norm(forms, axis=(1, 2)).max()
        total += float(np.vdot(forms, noise)) - noise_rounding * largest
        silent = unheard.T @ forms @ unheard
        gap = mixed(dynamics.transition.T, dynamics.success[:, None, None] * silence_gap(silent))
        root = _root(metric)
        values, vectors = _harmful(root, gap)
        back = np.linalg.solve(root.swapaxes(1, 2), vectors)
        least = back * values[:, None] @ back.swapaxes(1, 2)
        # N ⪯ 0 and N ⪯ D must hold in spite of rounding, so they are measured and then enforced.
        excess = np.linalg.eigvalsh([least, least - gap]).max(initial=0.0)
        excess += step_rounding * largest + dynamics.rounding * np.linalg.norm(least)
        forms = mixed(dynamics.transition.T, silent) - gap + least - excess * identity
        forms += weight * norm
        gaps.append(gap)
    slack = (dynamics.rounding + step_rounding) * np.linalg.norm(forms) * np.linalg.norm(first)
    slack += noise_rounding * np.linalg.norm(forms)
    return _Pass(total + float(np.vdot(forms, first)) - slack, gaps[::-1])


@np.errstate(all="ignore")
def least_peak(problem: Problem, weights: Array, goal: float | None = None) -> float:
    """A lower bound on some weighted mean of E‖x_k‖²/env_k, and so on the largest of those ratios.

    ``weights`` are for k = d + 1, d + 2, …, and move towards where the envelope binds, though one
    that is zero stays so. With a ``goal``, the search ends once it is passed or out of reach.
    """
    dynamics, steps = dynamics_of(problem), len(weights)
    envelope = problem.envelope(problem.delay + 1 + np.arange(steps))
    start = first_steps(dynamics.unheard, dynamics.frame.start, problem.delay)[0][-1]
    first = dynamics.step(dynamics.known(start), 0.0) + dynamics.noise
    best, aim = 0.0, np.inf if goal is None else goal
    try:
        metrics = _forward(dynamics, first, None, steps)
        for _ in range(_ROUNDS):
            prices = weights / weights.sum() / envelope
            total, gaps = _backward(dynamics, first, metrics, prices)
            if np.isfinite(total):
                best = max(best, total + problem.offset * float(prices.sum()))
            if best > aim:
                break
            # Any metric is valid. The tightest is the second moment of the relaxed optimum.
            relaxed = _forward(dynamics, first, gaps, steps)
            ratios = (dynamics.norms(relaxed) + problem.offset) / envelope
            if goal and ratios[weights > 0].max(initial=0.0) < goal:
                break
            metrics = (metrics + relaxed) / 2
            ratios = np.nan_to_num((dynamics.norms(metrics) + problem.offset) / envelope).clip(
                1e-9, 1e9
            )
            weights = weights * (ratios / np.average(ratios, weights=weights)).clip(0.5, 2) ** 2
    except np.linalg.LinAlgError:  # The moments have overflowed.
        pass
    return float(best)
