"""The prices of the priced reward: those that are shipped, and the checks on a user's own."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._defaults import STEPS
from ett_gym._files import files
from ett_gym._support import Array, checks
from ett_gym.problem import ProblemSet, System, Task, loops_in, require_envelope

PricesLike: TypeAlias = ArrayLike | Sequence[ArrayLike] | str | None
"""μ_1, μ_2, …, or a preset's name for its shipped prices, or None for the default reward. For a
set of problems it may also be a list with the prices of each member."""
Prices: TypeAlias = Array | tuple[Array, ...]
"""Checked ones, in read-only arrays. A tuple has those of each member."""

PRICES_FILE = Path(__file__).with_name("prices.json")
PRICES_FORMAT, PRICES_VERSION = "ett-gym prices", 1
MAX_PRICES = 1_000_000


@functools.cache
def shipped_prices(preset: str) -> Prices:
    """Those of a preset's ``Priced-v0`` id."""
    stored = files.read_json(PRICES_FILE, PRICES_FORMAT, PRICES_VERSION)["prices"][preset]
    return tuple(map(_price_list, stored)) if preset in presets.SET_IDS else _price_list(stored)


def _of_preset(name: str, task: Task) -> Prices:
    ids = presets.ALL_PRICED_IDS
    preset = checks.choice("preset for prices", presets.preset_named(name) or name, ids)
    if task != presets.resolve(preset):
        raise ValueError(
            f"the prices of {ids[preset]} stand for its own objective only, and "
            "this problem or link differs. Give prices too, as in "
            "prices=ett_gym.evaluation.objective_prices(problem)"
        )
    return shipped_prices(preset)


def require_one_price_list(system: System) -> None:
    if len(system.distinct_loops) > 1:
        raise ValueError(
            f"prices are for a single loop or a link of equal loops, and this link has "
            f"{len(system.distinct_loops)} different ones. One list of prices cannot stand for "
            "several "
            "objectives, so it would rank the link's policies wrongly"
        )


def checked_prices(prices: Any, task: Task, source: object = None) -> Prices | None:
    """``source`` is what named the task, and may be a priced id."""
    if prices is None:
        prices = presets.priced_preset(source)
    if prices is None:
        return None
    require_envelope(task, "the priced reward")
    if isinstance(prices, str):
        return _of_preset(prices, task)
    if not isinstance(task, ProblemSet):
        require_one_price_list(task)
    elif (
        isinstance(prices, list | tuple | np.ndarray)
        and np.iterable(prices)
        and any(map(np.iterable, prices[:1]))
    ):
        if len(prices) != len(task.members):
            raise ValueError(
                f"prices must be one flat list for all the members, or a list for each of the "
                f"{len(task.members)}; got {len(prices)} lists"
            )
        return tuple(map(_price_list, prices))
    return _price_list(prices)


def _price_list(prices: Any) -> Array:
    if isinstance(prices, list | tuple | range | np.ndarray) and np.iterable(prices):
        _require_at_most(len(prices), MAX_PRICES)
    array = np.atleast_1d(checks.real_array("prices", prices))
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"prices must be one number or a flat list, μ_1, μ_2, …; got shape {array.shape}"
        )
    checks.non_negative("prices", array.min())
    checks.non_negative("prices", array.max())
    array.flags.writeable = False
    return array


def _require_at_most(count: int, most: int) -> None:
    if count > most:
        raise ValueError(
            f"too many prices: there can be one for each step, at most {most:,} here, and the "
            f"last holds for all later steps; got {count:,}"
        )


def require_prices_within(prices: Prices | None, task: Task, steps: int) -> None:
    """Refuse prices that reach past the episode. Those of the problem's usual episodes and of its
    envelope's decay are always taken, so that an episode can be cut short."""
    if prices is not None:
        decay = max(loop.settling_time + loop.delay for loop in loops_in(task))
        longest = max(map(len, prices)) if isinstance(prices, tuple) else len(prices)
        _require_at_most(longest, max(steps, STEPS, decay) + 1)


def cost_limit(prices: Prices, steps: int | None) -> float:
    """Σ μ_{k+1} over the decisions k = 1 … ``steps``, as the mean over any members. None stands
    for an episode with no end."""
    if isinstance(prices, tuple):
        return float(np.mean([cost_limit(listed, steps) for listed in prices]))
    listed = prices[1:] if steps is None else prices[1 : steps + 1]
    later = math.inf if steps is None else steps - len(listed)
    return float(listed.sum() + (later * prices[-1] if prices[-1] else 0.0))
