"""How many Scalar loops each protocol carries on a contended link, by the number of priorities."""

import functools

import numpy as np
from matplotlib.figure import Figure

from ett_gym import ContendedLink, evaluate, presets
from ett_gym._workers import parallel
from ett_gym.evaluation import make_policy
from experiments._common import new_figure

PROTOCOLS, PRIORITIES = ("token", "age", "round-robin", "aloha"), (1, 2, 4)


def sent_if_met(name: str, link: ContendedLink) -> float | None:
    """Near the limit, only many episodes show anything to be met."""
    for episodes in (4000, 20_000, 80_000):
        try:
            result = evaluate(make_policy(name, link, episodes), link, episodes)
        except ValueError as error:  # No setting was met.
            if episodes > 4000 and "too close to tell" not in str(error):
                break
        else:
            if result.verdict == "met":
                return result.transmission_fraction
            if episodes > 4000 and result.verdict == "violated":
                break
    return None


def carried(name: str, priorities: int) -> int:
    """The most loops, counting up from two, for which the tuned protocol is met."""
    loops = 1
    while (sent := sent_if_met(name, presets.contention(loops + 1, priorities))) is not None:
        loops += 1
        print(f"{name} with {priorities} priorities carries {loops} at {sent:.4f}", flush=True)
    return loops


def draw() -> Figure:
    # Those that take turns one loop at a time never bid more than 1.
    cases = [(name, count) for name in PROTOCOLS for count in PRIORITIES[::-1]]
    needed = [case for case in cases if case[0] in ("token", "aloha") or case[1] == 1]
    jobs = {index: functools.partial(carried, *case) for index, case in enumerate(needed)}
    found = {needed[index]: loops for index, loops in parallel.run_jobs(jobs, parallel.cores())}
    figure, (panel,) = new_figure(size=(7.5, 3.6))
    for place, count in enumerate(PRIORITIES):
        loops = [found.get((name, count), found[name, 1]) for name in PROTOCOLS]
        print(f"{count} priorities:", dict(zip(PROTOCOLS, loops, strict=True)))
        places = np.arange(len(PROTOCOLS)) + (place - 1) / 4
        panel.bar_label(panel.bar(places, loops, 0.25, label=str(count)))
    panel.set_xticks(range(len(PROTOCOLS)), PROTOCOLS)
    panel.set(ylabel="loops carried, objective met")
    panel.margins(y=0.1)
    panel.legend(title="priorities")
    return figure
