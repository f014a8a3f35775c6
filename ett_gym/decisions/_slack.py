"""What the ledger's proof needs for all later times: the slack, and a bound on distant costs."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ett_gym._support import Array
from ett_gym.decisions._silence import Silence
from ett_gym.moments import ALWAYS, Schedule, moment_radius, moments_of, step_budget
from ett_gym.problem import Problem


def least_slack(problem: Problem, steps: int = 0, schedule: Schedule = ALWAYS) -> Array:
    """Lower bounds on env_j − m_j for j = 0, 1, …, of which the last holds for every later j.

    Where the schedule misses the envelope, they are 0 and no longer bounds. They follow
    the exact moments for at least these ``steps``, if that is affordable.
    """
    moments = moments_of(problem, schedule)
    limit = moments.limit + moments.doubt
    spare = problem.bound - limit
    start, rest = moments.transient(1e-4 * abs(spare), max(problem.settling_time + 1, steps))
    # The noise's share rises to its limit, which stands in for it past the budget.
    noise = np.full(len(start), limit)
    known = min(len(start), step_budget(problem))
    noise[:known] = np.add(*moments.noise(known))
    slack = problem.envelope(np.arange(len(start))) - start - noise
    return np.maximum(np.append(slack, spare - rest), 0.0)


class Tail(NamedTuple):
    """For a lag of H + i, in link state s: yᵀDy ≤ decay^i · ½(‖d‖‖t‖ + d·t).

    Here d = difference[s]ᵀ y and t = total[s]ᵀ y.
    """

    decay: float
    difference: Array
    total: Array

    @property
    def size(self) -> float:
        """Bounds ‖d‖‖t‖ / (‖e‖‖y‖) in every state, as d depends on e alone."""
        return float(np.linalg.norm(self.difference) * np.linalg.norm(self.total))


def _largest_ratio(forms: Array, bounds: Array) -> float:
    """The least r with forms[s] ⪯ r · bounds[s] in every state s, a little rounded up."""
    ratios = []
    for form, bound in zip(forms, bounds, strict=True):
        unit = np.outer(*[np.diag(bound) ** -0.5] * 2)
        ratios.append(scipy.linalg.eigvalsh(form * unit, bound * unit)[-1])
    return float(max(ratios)) * (1 + 1e-9)


def _dominating(silence: Silence, last: Array, decay: float, padding: float) -> tuple[Array, float]:
    """V and γ with W_H ⪯ V and with V's own step ⪯ γV, so that W_{H+i} ⪯ γ^i V for all i.

    A discounted sum only proposes V. Both inequalities are then measured.
    """
    diagonal = np.einsum("sii->si", last).max(axis=0)
    padded = last + np.diag(padding * (diagonal + 1e-6 * diagonal.max() + 1e-30))
    bound = silence.total(padded, 1 / decay)
    measured = _largest_ratio(silence.step(bound)[1], bound)
    return _largest_ratio(last, bound) * bound, max(measured, 1e-6)


def tail_bound(
    problem: Problem, silence: Silence, last: Array, send_prob: float = 1.0
) -> Tail | None:
    """The bound from ``last`` = W_H on. None if rounding leaves none that can be verified."""
    dynamics, slowest = silence.dynamics, moment_radius(problem, send_prob)
    unheard, heard = dynamics.unheard, dynamics.heard
    best, least = None, math.inf
    for padding, share in itertools.product((1e-6, 1e-2), (0.02, 0.15, 0.5)):
        try:
            with np.errstate(all="ignore"):
                bound, decay = _dominating(silence, last, slowest + share * (1 - slowest), padding)
            values, vectors = np.linalg.eigh(silence.averaged(bound))
        except (np.linalg.LinAlgError, ValueError):
            continue
        values = np.maximum(values, 0) + 1e-14 * np.abs(values).max()
        root = vectors * np.sqrt(dynamics.success[:, None] * values)[:, None]
        tail = Tail(decay, (unheard - heard).T @ root, (unheard + heard).T @ root)
        if decay < 1 and tail.size / (1 - decay) < least:
            best, least = tail, tail.size / (1 - decay)
    return best
