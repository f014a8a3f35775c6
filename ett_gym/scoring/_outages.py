"""Drills for one rare jump: an outage or a kick that is forced, or a trace's worst stretch."""

import numpy as np

from ett_gym._support import Array
from ett_gym.channels import Trace
from ett_gym.policies import Policy
from ett_gym.problem import Problem, System
from ett_gym.scoring._rehearsal import Rehearsal

_EPISODES, _LEAST_IN_A_GROUP = 384, 3
_CHANCES = 1e-3, 1e-14
"""A passing outage lasts until it is this rare."""
_KICKS = 3.0, 10.0
_WINDOWS, _REPLAYS = 12, 8


def _ways(loop: Problem) -> list[tuple[bool, bool, bool]]:
    """Whether each packet is lost, the link is kept in its bad state, and that comes early.

    With neither of the first two, one step's noise is magnified instead.
    """
    states = 0 if isinstance(loop.channel, Trace) else len(loop.channel.chain()[1])
    outages = [(True, False), (True, True), (False, True)][: max(2 * states - 1, 0)]
    return [(*way, early) for way in [(False, False), *outages] for early in (True, False)]


def outage_shares(
    actor: Policy, system: System, steps: int, rare: float, rng: np.random.Generator
) -> Array:
    """By k − 2 and loop, the share of the envelope that forced events rarer than ``rare`` take.

    Each group of episodes strikes one loop in one way, early or at a random time. An early outage
    has no end. Weighted by its true chance, a group estimates a part of every loop's second moment
    without bias. The groups overlap, so the largest counts.
    """
    groups = np.array([(i, *way) for i, loop in enumerate(system.loops) for way in _ways(loop)])
    size = max(_EPISODES // len(groups), _LEAST_IN_A_GROUP)
    victims, loses, stays_bad, early = groups.repeat(size, axis=0).T
    count = len(victims)
    endless, settled = early * (loses | stays_bad), max(loop.settling_time for loop in system.kinds)
    soon = min(settled, steps // 2) + rng.integers(1, 20, count)
    firsts = np.where(endless, 1, np.where(early, soon, rng.integers(1, steps + 1, count)))
    lowest = np.where(endless, 0.0, np.tile(np.geomspace(*_CHANCES, size), len(groups)))
    run = Rehearsal(actor, system, count, rng)
    struck = [victims[:, None] == places for places in run.places]
    ways = [(own * loses[:, None] > 0, own * stays_bad[:, None] > 0) for own in struck]
    kicked = [own & (loses + stays_bad == 0)[:, None] for own in struck]
    kicks = np.tile(np.geomspace(*_KICKS, size), len(groups))
    chances, shares = np.ones(count), np.zeros((steps, len(system.loops)))
    for k in range(1, steps + 1):
        failing = ((firsts <= k) & (chances > lowest))[:, None]
        each_kind = zip(run.simulator.parts, run.decide(), ways, kicked, strict=True)
        for part, sends, (lose, bad), kick in each_kind:
            if len(columns := np.flatnonzero(kick & (firsts == k)[:, None])):
                episodes = columns // kick.shape[1]
                chances[episodes] *= part.force_kicks(rng, columns, kicks[episodes])
            if not isinstance(part.problem.channel, Trace):
                lost = (lose & failing).ravel() & (sends != 0)
                each = part.force_losses(lost, (bad & failing).ravel())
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
        found.append(first := int(losses.argmax()))
        losses[np.arange(first - 2 * width, first + 2 * width) % len(lost)] = 0
    return found


def trace_shares(
    actor: Policy, system: System, steps: int, rare: float, rng: np.random.Generator
) -> Array:
    """Likewise for the worst stretches of a trace, as many as a sample would mostly lack.

    Each starting place has the chance 1/N, and between them the places show a stretch at every
    distance before a given k. So the ratios that follow one stretch add up over time.
    """
    plans = []
    for kind, loop in enumerate(system.kinds):
        if isinstance(trace := loop.channel, Trace) and (longest := trace.longest_outage):
            wanted = min(int(np.ceil(rare * len(trace.outcomes) - 1)), _WINDOWS)
            for width in sorted({min(longest * factor, steps) for factor in (1, 4, 16)}):
                lead = max(min(loop.settling_time + 16, steps - width - 32), 0)
                if worst := _worst_windows(trace, width, wanted):
                    plans.append((kind, len(trace.outcomes), np.repeat(worst, _REPLAYS), lead))
    shares = np.zeros((steps, len(system.loops)))
    if not plans:
        return shares
    sizes = [len(plan[2]) for plan in plans]
    run, ends = Rehearsal(actor, system, sum(sizes), rng), np.cumsum([0, *sizes])
    for kind, (part, copies) in enumerate(zip(run.simulator.parts, run.places, strict=True)):
        if isinstance(trace := part.problem.channel, Trace):
            places = rng.integers(len(trace.outcomes), size=(run.count, len(copies)))
            for (own, _, firsts, lead), end in zip(plans, ends, strict=False):
                if own == kind:  # Equal loops take turns, and a jitter varies a schedule's phase.
                    rows = end + np.arange(len(firsts))
                    places[rows, rows % len(copies)] = firsts - lead - rows % _REPLAYS
            part.seek(places.ravel())
    weights = np.array([len(run.places[kind]) / (_REPLAYS * length) for kind, length, *_ in plans])
    totals = np.zeros((len(plans), len(system.loops)))
    for k in range(steps):
        run.decide()
        run.move()
        totals += np.add.reduceat(run.ratios, ends[:-1]) * weights[:, None]
        shares[k] = totals.max(axis=0)
    return shares
