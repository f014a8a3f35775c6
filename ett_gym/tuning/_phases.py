"""Laying the members of a set over each other, by phase.

A policy tells the time from the phase √(B/env), and members with different starts reach a phase at
different steps. Gains and prices are fitted to one curve: the worst member's at each phase.
"""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ett_gym._support import Array
from ett_gym.problem import Problem, ProblemSet


def _clock_steps(clock: Problem, member: Problem, steps: np.ndarray) -> Array:
    """The step, not a whole one, at which the clock has the phase of each of the member's."""
    height = np.log(member.envelope(0) / member.bound) + 2 * steps * np.log(member.rate)
    return (height - np.log(clock.envelope(0) / clock.bound)) / (2 * np.log(clock.rate))


def by_phase(problems: ProblemSet, used: Mapping[int, Array]) -> Array:
    """From some members' use of their slack at k = 1, 2, … to a row for each, by the clock's steps.

    It is −inf at the phases that a member never has.

    A member is tight at some phases because of where it started, and a start nearby would be tight
    at others. So each member also stands for the starts half-way to its neighbours': its curve is
    moved that far either way. Gains fitted without this would learn the members' starts by heart.
    """
    clock, corner = problems.clock, problems.clock.settling_time
    starts = [float(_clock_steps(clock, member, np.zeros(1))[0]) for member in problems.members]
    distinct = np.unique(np.minimum(starts, corner))
    rows = np.full((len(used), corner + max(map(len, used.values()))), -np.inf)
    for row, (number, shares) in zip(rows, used.items(), strict=True):
        member = problems.members[number]
        start = min(starts[number], corner)
        decaying, settled = np.split(shares, [min(member.settling_time, len(shares))])
        row[corner : corner + len(settled)] = settled
        if not len(decaying):
            continue
        at = _clock_steps(clock, member, np.arange(1, len(decaying) + 1))
        # A slower member has several steps in one of the clock's, and a faster one skips some.
        curve = np.interp(np.arange(1, corner + 1), at, decaying, -np.inf, -np.inf)
        np.maximum.at(curve, np.clip(np.rint(at).astype(int), 1, corner) - 1, decaying)
        place = int(distinct.searchsorted(start))
        earlier = int((start - distinct[max(place - 1, 0)]) / 2)
        later = int((distinct[min(place + 1, len(distinct) - 1)] - start) / 2)
        padded = np.pad(curve, (later, earlier), constant_values=-np.inf)
        row[:corner] = sliding_window_view(padded, earlier + later + 1).max(axis=1)
    return rows


def worst_of(rows: Array, corner: int) -> Array:
    """The highest at each phase. Those that no member reaches follow their neighbours."""
    worst = rows.max(axis=0)
    known = np.flatnonzero(np.isfinite(worst))
    return np.interp(np.arange(max(known[-1], corner) + 1), known, worst[known])
