"""The prices of the priced reward: those that are shipped, and the checks on a user's own."""

import functools
import math
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._files import files
from ett_gym._support import STEPS, Array, checks
from ett_gym.problem import System

PricesLike: TypeAlias = ArrayLike | str | None
"""μ_1, μ_2, …, or a preset's name for its shipped prices, or None for the default reward."""

PRICES_FILE = Path(__file__).with_name("prices.json")
PRICES_FORMAT, PRICES_VERSION = "ett-gym prices", 1
MAX_PRICES = 1_000_000


@functools.cache
def shipped_prices(preset: str) -> Array:
    """Those of a preset's ``Priced-v0`` id, as a read-only array."""
    prices = np.array(files.read_json(PRICES_FILE, PRICES_FORMAT, PRICES_VERSION)["prices"][preset])
    prices.flags.writeable = False
    return prices


def _of_preset(name: str, system: System) -> Array:
    preset = checks.choice("preset for prices", presets.preset_named(name) or name, presets.ENV_IDS)
    if system != presets.resolve(preset):
        raise ValueError(
            f"the prices of {presets.PRICED_IDS[preset]} stand for its own objective only, and "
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


def checked_prices(prices: PricesLike, system: System, source: object = None) -> Array | None:
    """A read-only array, or None. ``source`` is what named the system, and may be a priced id."""
    if prices is None:
        prices = presets.priced_preset(source)
    if prices is None:
        return None
    if isinstance(prices, str):
        return _of_preset(prices, system)
    require_one_price_list(system)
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


def require_prices_within(prices: Array | None, system: System, steps: int) -> None:
    """Refuse prices that reach past the episode. Those of the problem's usual episodes and of its
    envelope's decay are always taken, so that an episode can be cut short."""
    if prices is not None:
        decay = max(loop.settling_time + loop.delay for loop in system.distinct_loops)
        _require_at_most(len(prices), max(steps, STEPS, decay) + 1)


def cost_limit(prices: Array, steps: int | None) -> float:
    """Σ μ_{k+1} over the decisions k = 1 … ``steps``. None stands for an episode with no end."""
    listed = prices[1:] if steps is None else prices[1 : steps + 1]
    later = math.inf if steps is None else steps - len(listed)
    return float(listed.sum() + (later * prices[-1] if prices[-1] else 0.0))
