"""A large network in the form that calibration searches with: compiled, and on every core.

Its tanh is a rational function that is good to 1e-4, so a few decisions differ from the network's
own. Scores therefore never come from it. On two idle cores it takes 30% off the time to calibrate
Stable-Baselines3's default network.
"""

import functools
import itertools

import numpy as np

from ett_gym._support import compiled
from ett_gym._workers import parallel
from ett_gym.policies._network import Network

_LARGE = 4000
"""Weights, from which a network takes most of a simulation's time."""
_PASS = 256
"""Rows at a time. The threads share out whole passes, so their number changes no result."""


@compiled
def _activate(row: np.ndarray, bias: np.float32, is_tanh: bool) -> None:
    if not is_tanh:
        for j in range(len(row)):
            row[j] = max(row[j] + bias, np.float32(0))
        return
    for j in range(len(row)):  # Lambert's continued fraction, which reaches 1 at 4.97.
        x = min(max(row[j] + bias, np.float32(-4.97)), np.float32(4.97))
        s = x * x
        above = np.float32(135135) + s * (np.float32(17325) + s * (np.float32(378) + s))
        below = np.float32(135135) + s * (
            np.float32(62370) + s * (np.float32(3150) + s * np.float32(28))
        )
        row[j] = x * above / below


@functools.partial(compiled, allocates=True, nogil=True)
def _fill_leads(
    weights: tuple[np.ndarray, ...],
    biases: tuple[np.ndarray, ...],
    is_tanh: bool,
    features: np.ndarray,
    leads: np.ndarray,
) -> None:
    for first in range(0, len(leads), _PASS):
        values = np.ascontiguousarray(features[:, first : first + _PASS])
        for layer in range(len(weights) - 1):
            values = np.dot(weights[layer], values)
            for i in range(len(values)):
                _activate(values[i], biases[layer][i], is_tanh)
        # Of the last layer's two outputs, only the difference is wanted.
        out = leads[first : first + _PASS]
        out[:] = biases[-1][1] - biases[-1][0]
        for i in range(len(values)):
            weight, row = weights[-1][1, i] - weights[-1][0, i], values[i]
            for j in range(len(out)):
                out[j] += weight * row[j]


class Draft(Network, built_in=True):
    def _leads(self, batch: np.ndarray) -> np.ndarray:
        weights, biases = (
            tuple(self._arrays[f"{name}_{layer}"] for layer in range(self._depth))
            for name in ("weight", "bias")
        )
        fill = functools.partial(_fill_leads, weights, biases, self._activation == "tanh")
        features, leads = self._features(batch).T, np.empty(len(batch), np.float32)
        pool, passes = parallel.present_pool(), -(-len(batch) // _PASS)
        threads = max(min(pool.size + 1, passes // 2), 1)
        ends = [-(-passes * number // threads) * _PASS for number in range(threads + 1)]
        pool.on_threads(
            [
                functools.partial(fill, np.ascontiguousarray(features[:, a:b]), leads[a:b])
                for a, b in itertools.pairwise(ends)
            ]
        )
        return leads


def draft_of(network: Network) -> Network:
    """The network itself, unless it is large."""
    size = sum(array.size for name, array in network._arrays.items() if name.startswith("weight"))
    if type(network) is not Network or size < _LARGE:
        return network
    draft = object.__new__(Draft)
    draft.__dict__.update(vars(network))
    return draft
