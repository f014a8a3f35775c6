"""The inputs of a trained trigger's network, written once for both NumPy and torch."""

from typing import Any

from ett_gym.policies._base import one_if_equal
from ett_gym.simulation import own_part, split_contention, split_observation, state_and_error

CONTEXT = 8
"""How many features come on top of the projections."""


def trigger_features(observation: Any, projection: Any, xp: Any, calibration: Any = None) -> Any:
    """Bounded features that, like the problem itself, do not change when (x, e) changes sign.

    The value of sending is close to a quadratic form in (x, e), so the main features are the
    squares of learned projections. ``calibration`` is a pair: rising values of √B/s, and a factor
    on (x, e) for each stretch that they divide. ``xp`` is the module ``numpy`` or ``torch``.
    """
    # A row for each quantity, and log(1 + x) in place of log1p, let NumPy use vector instructions.
    seen, pair = split_observation(observation), state_and_error(observation).T
    n, root_bound = len(pair) // 2, seen.root_bound
    if calibration is not None:
        phases = one_if_equal(root_bound)
        pair = pair * calibration[1][xp.searchsorted(calibration[0], phases + 0)]
    squares, settled = pair * pair, root_bound >= 1
    projected = projection @ pair
    context = [
        xp.log(1 + squares[:n].sum(0)),
        xp.log(1 + squares[n:].sum(0)),
        root_bound,
        0.5 * xp.log(root_bound + 1e-4),
        # The second moment peaks just before the envelope settles, so that stretch is magnified.
        2 * xp.exp(6 * (root_bound - 1)) * ~settled,
        settled * xp.ones_like(root_bound),
        seen.inverse_age,
        seen.dropped,
    ]
    return xp.concatenate([xp.log(1 + projected * projected), *(row[None] for row in context)]).T


REACH = 4.0
"""A contending loop sees its (x, e)/s scaled back to this length, so that it behaves in a long
outage as it does in a short one."""


def within_reach(observation: Any, xp: Any) -> Any:
    """A contending loop's own numbers, with (x, e)/s scaled back."""
    loop_part = own_part(observation)
    pair = state_and_error(loop_part)
    length = xp.sqrt((pair * pair).sum(1) + 1e-12)[:, None]
    return xp.concatenate(
        [pair * (REACH / length).clip(None, 1.0), loop_part[:, pair.shape[1] :]], 1
    )


def link_feature_count(loops: int) -> int:
    return 3 * loops + 3


def link_features(observation: Any, loops: int, xp: Any) -> Any:
    """First what is the same for every loop, and last a flag for each value of ``behind``."""
    heard, delivered, quiet, behind, clock, _ = split_contention(observation)[1]
    passed = xp.round(1 / quiet) - 1
    counts = passed, xp.round((behind - clock) * loops), xp.round(behind * loops)
    places = xp.arange(loops, dtype=quiet.dtype)[:, None]
    flags = [count - loops * xp.floor((count + 0.5) / loops) == places for count in counts]
    # A long silence then looks like a short one. A network would extrapolate, and skip a loop.
    lately = quiet.clip(1 / (loops + 1), None)
    return xp.concatenate([heard[None], delivered[None], lately[None], *flags]).T
