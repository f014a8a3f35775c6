"""What the ledger's proof needs for all later times: the room, and a bound on distant costs."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ett_gym._support import Array, spectral_radius
from ett_gym.analysis import _moments
from ett_gym.analysis._moments import ALWAYS
from ett_gym.analysis._silence import Silence, Weights
from ett_gym.problem import Problem, burst_growth

_MOST_BLOCKS = 4096


def least_room(problem: Problem) -> Array:
    """Lower bounds on env_j − m_j for j = 0, 1, …, of which the last holds for every later j.

    Always transmitting must meet the objective, so that the room is never negative.
    """
    limit = sum(_moments.limit_shares(problem, ALWAYS)[0])
    means, spare = [], problem.bound - limit
    for block, rest in itertools.islice(_moments.later_means(problem), _MOST_BLOCKS):
        means.append(block)
        if rest <= 1e-4 * spare and len(means) * len(block) > problem.settling_time:
            break
    mean = np.concatenate(means)
    # The noise's share rises to its limit, which stands in for it once it is close.
    noise = np.full(len(mean), limit)
    shares = _moments.noise_shares(problem, ALWAYS)
    for k, share in enumerate(
        itertools.islice(shares, min(len(mean), _moments.step_budget(problem)))
    ):
        noise[k] = sum(share)
        if limit - noise[k] <= 1e-4 * spare:
            break
    room = problem.envelope(np.arange(len(mean))) - mean - noise
    return np.maximum(np.append(room, spare - rest), 0.0)


class Tail(NamedTuple):
    """For a lag of H + i, in link state s: yᵀDy ≤ decay^i · ½(‖d‖‖t‖ + d·t).

    Here d = difference[s]ᵀ y and t = total[s]ᵀ y.
    """

    decay: float
    difference: Array
    total: Array


def _largest_ratio(forms: Array, bounds: Array) -> float:
    """The least r with forms[s] ⪯ r · bounds[s] in every state s, a little rounded up."""
    ratios = []
    for form, bound in zip(forms, bounds, strict=True):
        unit = np.outer(*[np.diag(bound) ** -0.5] * 2)
        ratios.append(scipy.linalg.eigvalsh(form * unit, bound * unit)[-1])
    return float(max(ratios)) * (1 + 1e-9)


def _dominating(
    silence: Silence, last: Weights, decay: float, padding: float
) -> tuple[Array, float]:
    """V and γ with W_H ⪯ V and with V's own step ⪯ γV, so that W_{H+i} ⪯ γ^i V for all i.

    A discounted sum only proposes V. Both inequalities are then measured.
    """
    diagonal = np.einsum("sii->si", last.whole()).max(axis=0)
    first, second = map(np.diag, np.split(padding * (diagonal + 1e-6 * diagonal.max() + 1e-30), 2))
    bound = silence.total(last.plus(Weights(first, 0 * first, second)), 1 / decay)
    whole = bound.whole()
    measured = _largest_ratio(silence.step(bound)[1].whole(), whole)
    return _largest_ratio(last.whole(), whole) * whole, max(measured, 1e-6)


def tail_bound(problem: Problem, silence: Silence, last: Weights) -> Tail | None:
    """The bound from ``last`` = W_H on. None if rounding leaves none that can be verified."""
    slowest = max(spectral_radius(problem.closed_loop) ** 2, burst_growth(problem, 2))
    zero = np.zeros_like(silence.plant)
    unheard = scipy.linalg.block_diag(silence.closed_loop, silence.plant)
    heard = np.block([[silence.closed_loop, silence.closed_loop], [zero, zero]])
    best, least = None, math.inf
    for padding, share in itertools.product((1e-6, 1e-2), (0.02, 0.15, 0.5)):
        try:
            with np.errstate(all="ignore"):
                bound, decay = _dominating(silence, last, slowest + share * (1 - slowest), padding)
            values, vectors = np.linalg.eigh(silence.averaged(bound))
        except (np.linalg.LinAlgError, ValueError):
            continue
        values = np.maximum(values, 0) + 1e-14 * np.abs(values).max()
        root = vectors * np.sqrt(silence.success[:, None] * values)[:, None]
        tail = Tail(decay, (unheard - heard).T @ root, (unheard + heard).T @ root)
        size = np.linalg.norm(tail.difference) * np.linalg.norm(tail.total)
        if decay < 1 and size / (1 - decay) < least:
            best, least = tail, size / (1 - decay)
    return best
