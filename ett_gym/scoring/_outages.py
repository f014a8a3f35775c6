"""Stress tests for one rare jump: a forced outage or kick, or a trace's worst stretch."""

import enum
import itertools
from typing import NamedTuple

import numpy as np

from ett_gym._support import Array
from ett_gym.channels import Trace
from ett_gym.policies import Policy, shields_in
from ett_gym.problem import Loop, System
from ett_gym.scoring._forced_run import ForcedRun

_EPISODES, _EPISODES_WITH_COPIES = 384, 128
"""Behind a shield, each episode takes as long as hundreds."""
_LEAST_IN_A_GROUP = 3
_CHANCES = 1e-3, 1e-14
"""A passing outage lasts until it is this rare."""
_KICKS = 3.0, 10.0
"""The range of the factor on one step's noise."""
_WINDOWS = 12
"""The most stretches of a trace that are replayed, for each width."""
_REPLAYS = 8
"""Of each stretch on the settled loop."""


class _Timing(enum.IntEnum):
    """When a forced event begins."""

    EARLY = enum.auto()
    """An outage from k = 1 that has no end, or a kick soon after the envelope has settled."""
    ANY_TIME = enum.auto()
    AT_THE_START = enum.auto()
    """In the first few steps. Without a predictor, an event hurts most while x̂ is large."""


class _Event(NamedTuple):
    """What a group of episodes has forced on it. With no outage, one step's noise is magnified."""

    loop: int
    loses: bool
    """Whether each packet is lost."""
    held_at: int
    """0, or i to keep the link in states no better than the i-th after its best."""
    timing: _Timing


def _events(place: int, loop: Loop) -> list[_Event]:
    ways = [(False, 0)]
    if loop.channel.is_exact:
        worse_states = range(1, len(loop.channel.chain().success))
        ways += [(True, 0), *itertools.product((True, False), worse_states)]
    timings = [each for each in _Timing if each != _Timing.AT_THE_START or not loop.predicts]
    return [_Event(place, *way, timing) for way in ways for timing in timings]


def outage_shares(
    actor: Policy, system: System, steps: int, rare: float, rng: np.random.Generator
) -> Array:
    """By k − 2 and loop, the share of the envelope that forced events rarer than ``rare`` take.

    Each group of episodes strikes one loop with one event. Weighted by its true chance, a group
    estimates a part of every loop's second moment without bias. The groups overlap, so the largest
    counts.
    """
    groups = [event for each in enumerate(system.loops) for event in _events(*each)]
    worse_states = max(1, *(event.held_at for event in groups))
    episodes_in_all = _EPISODES_WITH_COPIES if shields_in(actor) else _EPISODES
    size = max(episodes_in_all * worse_states // len(groups), _LEAST_IN_A_GROUP)
    victims, loses, held_at, timings = np.repeat(groups, size, axis=0).T
    count = len(victims)
    is_outage = loses + held_at > 0
    early = timings == _Timing.EARLY
    settled = max(loop.simulated.settling_time for loop in system.distinct_loops)
    soon = min(settled, steps // 2) + rng.integers(1, 20, count)
    firsts = np.where(early, np.where(is_outage, 1, soon), rng.integers(1, steps + 1, count))
    firsts = np.where(timings == _Timing.AT_THE_START, 1 + firsts % 3, firsts)
    ends_at = np.where(early & is_outage, 0.0, np.tile(np.geomspace(*_CHANCES, size), len(groups)))
    kicks = np.tile(np.geomspace(*_KICKS, size), len(groups))
    run = ForcedRun(actor, system, count, rng)
    victims_by_part = [victims[:, None] == places for places in run.places]
    chances = np.ones(count)
    shares = np.zeros((steps, len(system.loops)))
    for k in range(1, steps + 1):
        is_on = (firsts <= k) & (chances > ends_at)
        kicked = ~is_outage & (firsts == k)
        losing = is_on & (loses > 0)
        held = is_on * held_at
        for part, sends, struck in zip(
            run.simulator.parts, run.decide(), victims_by_part, strict=True
        ):
            columns = np.flatnonzero(struck & kicked[:, None])
            if len(columns):
                episodes = columns // struck.shape[1]
                chances[episodes] *= part.force_kicks(rng, columns, kicks[episodes])
            if part.problem.channel.is_exact:
                lost = (struck & losing[:, None]).ravel() & (sends != 0)
                each = part.force_losses(lost, (struck * held[:, None]).ravel())
                chances *= each if len(each) == count else each.reshape(count, -1).min(axis=1)
        run.move()
        harm = run.ratios * run.neglected * (chances * (chances < rare))[:, None]
        shares[k - 1] = harm.reshape(len(groups), size, -1).sum(axis=1).max(axis=0) / size
    return shares


def _worst_windows(trace: Trace, width: int, count: int) -> list[int]:
    """The first places of the stretches with the most losses, apart from each other."""
    lost = ~trace.outcomes
    sums = np.cumsum(np.append(False, np.resize(lost, len(lost) + width)))
    losses = (sums[width:] - sums[:-width])[: len(lost)]
    found: list[int] = []
    while len(found) < count and losses.max() > 0:
        first = int(losses.argmax())
        found.append(first)
        losses[np.arange(first - 2 * width, first + 2 * width) % len(lost)] = 0
    return found


class _Replay(NamedTuple):
    """Episodes that start at chosen places of one distinct loop's trace."""

    loop: int
    places: np.ndarray
    weights: Array
    """The share of all starting places that each one stands for."""
    is_settled: bool
    """Whether the stretch meets a settled loop. One episode then stands for every time at which
    it could begin, so the ratios that follow it add up over time."""


def _early_leads(width: int, longest_lead: int) -> tuple[np.ndarray, np.ndarray]:
    """Steps from an episode's start to a stretch's, and how many leads each one stands for.

    A negative lead starts inside the stretch. They are dense near 0, where the harm changes fast.
    """
    reach = np.unique(np.geomspace(1, max(width, longest_lead, 1), 16).astype(int))
    edges = np.unique(np.concatenate([-reach, [0], reach]).clip(-width, max(longest_lead, 1)))
    leads = np.where(edges[:-1] < 0, edges[1:] - 1, edges[:-1])
    return leads, np.diff(edges)


def _replays(system: System, steps: int, rare: float) -> list[_Replay]:
    found = []
    for number, loop in enumerate(system.distinct_loops):
        trace = loop.channel.recording
        if trace is None or not trace.longest_outage:
            continue
        length = len(trace.outcomes)
        wanted = min(int(np.ceil(rare * length - 1)), _WINDOWS)
        for width in sorted({min(trace.longest_outage * factor, steps) for factor in (1, 4, 16)}):
            worst = _worst_windows(trace, width, wanted)
            if not worst:
                continue
            lead = max(min(loop.simulated.settling_time + 16, steps - width - 32), 0)
            # A jitter varies the phase at which a schedule meets the stretch.
            late = np.subtract.outer(worst, lead + np.arange(_REPLAYS)).ravel()
            found.append(_Replay(number, late, np.full(len(late), 1 / (_REPLAYS * length)), True))
            if width <= trace.longest_outage or not loop.predicts:
                leads, counts = _early_leads(width, lead)
                early = np.subtract.outer(worst, leads).ravel()
                found.append(_Replay(number, early, np.tile(counts / length, len(worst)), False))
    return found


def trace_shares(
    actor: Policy, system: System, steps: int, rare: float, rng: np.random.Generator
) -> Array:
    """Likewise for the worst stretches of a trace, as many as a sample would mostly lack.

    They are replayed on the settled loop, and at every distance from the start of an episode.
    """
    shares = np.zeros((steps, len(system.loops)))
    replays = _replays(system, steps, rare)
    if not replays:
        return shares
    firsts = np.cumsum([0] + [len(replay.places) for replay in replays])
    run = ForcedRun(actor, system, int(firsts[-1]), rng)
    for number, (part, copies) in enumerate(zip(run.simulator.parts, run.places, strict=True)):
        trace = part.problem.channel.recording
        if trace:
            places = rng.integers(len(trace.outcomes), size=(run.count, len(copies)))
            for replay, first in zip(replays, firsts, strict=False):
                if replay.loop == number:  # Equal loops take turns.
                    rows = first + np.arange(len(replay.places))
                    places[rows, rows % len(copies)] = replay.places
            part.seek(places.ravel())
    weights = np.concatenate([each.weights * len(run.places[each.loop]) for each in replays])
    adds_up = np.array([replay.is_settled for replay in replays])
    totals = np.zeros((len(replays), len(system.loops)))
    for k in range(steps):
        run.decide()
        run.move()
        totals[~adds_up] = 0.0
        totals += np.add.reduceat(run.ratios * weights[:, None], firsts[:-1])
        shares[k] = totals.max(axis=0)
    return shares
