"""The check that no contending loop's bid depends on what only other loops can see.

A user's policy gets every loop's row in one batch, and may keep memory in its attributes. So it
is run on recorded episodes, and again with all but one loop of each episode swapped for those of
another episode. The bids of the loop that stayed must not change.
"""

import functools

import numpy as np

from ett_gym.policies._team import Team
from ett_gym.problem import System
from ett_gym.simulation import loop_columns, own_part, simulator_for

_EPISODES, _STEPS = 64, 256
_LEAST_CHANGES = 12
"""Fewer changed bids may be due to a random event so rare that two runs showed none of it."""
_BEYOND_CHANCE = 5.0
"""In standard errors, for a policy that is stochastic."""


@functools.lru_cache(maxsize=2)
def _recorded(link: System) -> np.ndarray:
    """Every fourth step of episodes that range from eager to nearly silent."""
    count, loops = max(_EPISODES, len(link.loops)), len(link.loops)
    rng, simulator = np.random.default_rng(0), simulator_for(link, count)
    chances = rng.permutation(np.geomspace(0.1, 1, count))[:, None] / loops
    found = [simulator.reset(rng).observation]
    for k in range(1, _STEPS):
        outcome = simulator.step(rng, simulator.checked(rng.random((count, loops)) < chances))
        if k % 4 == 0:
            found.append(outcome.observation)
    return np.array(found)


def _bids(team: Team, steps: np.ndarray) -> np.ndarray:
    """Of shape (steps, episodes, loops)."""
    found, state = [], None
    for k, observation in enumerate(steps):
        bids, state = team.predict(observation.copy(), state, np.full(len(observation), k == 0))
        found.append(bids)
    return np.array(found)


def _differs(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> bool:
    """Whether the third run's bids are further from the second's than those are from the first's.

    Each has a row for each step and a column for each episode.
    """
    if (first == second).all():
        return bool((second != third).sum() >= _LEAST_CHANGES)
    excess = (second != third).astype(np.float64) - (first != second)
    # Draws may be shared between the rows or remembered between the steps, so both must tell.
    return all(
        means.mean() > _BEYOND_CHANCE * means.std(ddof=1) / np.sqrt(len(means))
        for means in (excess.mean(axis=0), excess.mean(axis=1))
    )


def require_isolation(team: Team, link: System) -> None:
    steps, ends = _recorded(link), loop_columns(link)
    episodes = np.arange(steps.shape[1])
    watched = episodes % len(link.loops)
    swapped = steps.copy()
    for place in range(len(link.loops)):
        columns, others = own_part(np.arange(ends[place], ends[place + 1])), watched != place
        moved = np.roll(steps[..., columns], 1, axis=1)
        swapped[..., columns] = np.where(others[:, None], moved, steps[..., columns])
    first, second, third = _bids(team, steps), _bids(team, steps), _bids(team, swapped)
    if _differs(*(bids[:, episodes, watched] for bids in (first, second, third))):
        raise ValueError(
            "a loop's bid depends on another loop's observation, which it cannot see on a "
            "contended link. Answer each row by itself, and keep any memory in `state`, with an "
            "entry for each row. To score a central scheduler, use a SharedLink of these loops"
        )
    for alone, places in team.sharing_seats():
        runs = (second, _bids(team, steps), _bids(alone, steps))
        if _differs(*(bids[:, episodes, np.resize(places, len(episodes))] for bids in runs)):
            raise ValueError(
                "one object plays different loops, and its memory passes from one to the other. "
                "Give a list with an object of its own for each loop, or keep the memory in `state`"
            )
