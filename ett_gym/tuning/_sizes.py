"""How many episodes a search spends on the runs that only steer it."""

from typing import NamedTuple

from ett_gym.problem import Task, loops_in


class Sizes(NamedTuple):
    pilot_divisor: int
    """A pilot has the episodes of a full trial divided by this."""
    late_pilots: int
    """How many pilots go into each of the last rounds of an ascent, whose prices are averaged."""
    trim_pilots: int
    first_guess: float
    """Of the edge, as a factor on the ascent's result. Small pilots have noisy peaks, and so aim
    further inside by themselves."""
    tolerance: float
    guard_episodes: int
    """To count the sends that the safety fallback causes."""
    keeps_draws: bool
    """With small pilots, two trials seldom have the same episodes."""
    rounds: int = 18
    """Of an ascent."""
    late_rounds: int = 6
    """The prices of the last so many rounds are averaged, as each round is noisy."""
    is_brief: bool = False
    """Whether pilots leave out half of the settled steps, and a first guess may be coarse."""


USUAL = Sizes(10, 1, 5, 0.98, 0.012, 2000, keeps_draws=True)
_BRIEF = USUAL._replace(late_pilots=2, rounds=9, late_rounds=3, is_brief=True)
SMALL = Sizes(40, 3, 12, 0.989, 0.015, 500, keeps_draws=False)
"""For a large network, whose time goes by the number of episodes."""


def brief_for(task: Task) -> Sizes:
    """For one of our rules on a set, or on one of its members.

    Each member has so few episodes that a pilot's time goes by its steps. So there are fewer
    rounds, of more episodes and fewer steps.
    """
    if all(loop.predicts for loop in loops_in(task)):
        return _BRIEF
    # Without a predictor a peak is noisier, and the last of the slack saves far fewer packets.
    return _BRIEF._replace(first_guess=0.95, tolerance=0.04)
