"""How many episodes a search spends on the runs that only steer it."""

from typing import NamedTuple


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


USUAL = Sizes(10, 1, 5, 0.98, 0.012, 2000, keeps_draws=True)
SMALL = Sizes(40, 3, 12, 0.989, 0.015, 500, keeps_draws=False)
"""For a large network, whose time goes by the number of episodes."""
