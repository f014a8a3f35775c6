"""Prices on the second moment, and their multiplicative ascent."""

import numpy as np
import scipy.ndimage

from ett_gym._support import Array

_GAIN, _SPIKE_GAIN, _TRIM_GAIN = 1.5, 2.5, 4.0
"""A price's logarithm moves by this times its miss: at most knots, at the corner, and in a trim."""
_CAUTION = 0.03
"""How much further under the envelope a step aims, for each unit that its log price is low."""
_SMOOTHING = 9
_PROFILE_RANGE = np.log([0.02, 1e4])


def _knots(corner: int) -> Array:
    """Times from 1 to the corner, close together near it, where the best prices change fast."""
    widest = max(corner // 16, 1)
    back = [0] if corner else []
    while back and back[-1] < corner - 1:
        back.append(min(back[-1] + min(max(back[-1], 1), widest), corner - 1))
    return corner - np.array(back[::-1], np.float64)


def _rebound(late: Array) -> float:
    """By how much the top of the settled stretch's first quarter stands above that of the rest.

    A plant that answers slowly can swing up again after the corner. A policy cannot tell the time
    there, so only the corner's price can mend that without holding all later steps down.
    """
    if len(late) < 4 * _SMOOTHING:
        return -np.inf
    smooth = scipy.ndimage.uniform_filter1d(late, _SMOOTHING)
    quarter = len(late) // 4
    return float(smooth[:quarter].max() - smooth[quarter:].max())


class PriceAscent:
    """Prices for k = 1 … corner and one for later, which rise where the envelope is exceeded.

    A price is a common level times a profile, whose logarithm is linear between knots. The level
    follows the settled stretch, and the profile how far each earlier stretch stands above that.
    """

    def __init__(self, corner: int, shaped: bool = True, predicts: bool = True) -> None:
        """Unless ``shaped``, all prices start at 1, as factors on a profile that exists."""
        knots = _knots(corner)
        times = np.arange(1, corner + 1)
        hats = [np.interp(times, knots, row) for row in np.eye(len(knots))]
        # Without a predictor, a high price at the corner puts the episodes in step, and so makes
        # the very rebound that it would mend.
        self._mends_rebound = predicts
        self._hats = np.reshape(hats, (len(knots), corner))
        # The best prices are lower while the envelope decays, but spike at its kink.
        spike = knots == corner
        self._gains = np.where(spike, _SPIKE_GAIN, _GAIN)
        self.logs = np.append(shaped * np.where(spike, 1.5, -0.5), 0.0)
        """The logarithms of the profile at the knots, and last of the level."""
        self.highest = np.inf
        """The level's logarithm stays at or under this."""

    @property
    def prices(self) -> Array:
        return np.exp(self.logs[-1] + np.append(self.logs[:-1] @ self._hats, 0.0))

    def _misses(self, used: Array, sharpness: float) -> tuple[Array, float]:
        """How far the policy is from using all of its slack, as logarithms. Above 0 it uses more.

        The second result is for the settled stretch. The first has an entry for each knot: how much
        more the steps near that knot use than the settled stretch does.
        """
        misses = np.log(np.clip(used, 0.05, 20.0))
        corner = self._hats.shape[1]
        late = misses[corner:]
        common = scipy.ndimage.uniform_filter1d(late, max(len(late) // 2, 1), mode="reflect").max()
        # A soft maximum under each hat, as one step above the envelope fails the objective.
        early = self._hats @ np.exp(sharpness * misses[:corner]) / self._hats.sum(axis=1)
        early = np.log(early) / sharpness - common
        if self._mends_rebound:
            early[-1:] = np.maximum(early[-1:], _rebound(late))
        return early, float(common)

    def _move(self, profile: Array, common: float) -> None:
        profile = (self.logs[:-1] + profile).clip(*_PROFILE_RANGE)
        level = min(self.logs[-1] + np.clip(common, -0.3, 0.3), self.highest)
        self.logs = np.append(profile, level)

    def settled_miss(self, used: Array) -> float:
        """The log of the share that the settled stretch used."""
        return self._misses(used, 30.0)[1]

    def relevel(self, used: Array) -> float:
        """Move the level alone, in a long stride. Returns :meth:`settled_miss`."""
        common = self.settled_miss(used)
        self.logs[-1] = min(self.logs[-1] + np.clip(1.5 * common, -1.4, 1.4), self.highest)
        return common

    def update(self, used: Array) -> None:
        """One round, from the share of the slack that was used at k = 1, 2, …."""
        early, common = self._misses(used, 30.0)
        # Where the price is low, so is the cost of staying further under the envelope.
        early += _CAUTION * np.clip(-self.logs[:-1] - 0.5, 0, 3)
        self._move(self._gains * early.clip(-0.3, 0.3), common)

    def trim(self, used: Array) -> None:
        """Raise the prices at the peaks that are left, which would hold all other steps down."""
        early, common = self._misses(used, 150.0)
        self._move(_TRIM_GAIN * (early + 0.005).clip(0, 0.1), common)
