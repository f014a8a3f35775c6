"""The one transition that every environment and evaluation runs.

Arrays hold one quantity per row and one environment per column. Each pass below is a short loop
over the columns with no branch that depends on chance, so the compiler can vectorise it.
"""

import functools
import math

import numpy as np

from ett_gym._support import HINGE_CAP, LINEAR_UP_TO, SATURATION, compiled
from ett_gym.simulation._observation import observe
from ett_gym.simulation._state import (
    AGE,
    DECAY,
    DROPPED,
    ESTIMATE,
    GOOD_CHANCE,
    SHRUNK,
    SQUARED_NORM,
    TIME,
    TRANSMIT_WEIGHT,
    VIOLATION_WEIGHT,
    Z,
)

# Rows of `numbers` and of `flags`, which a transition fills.
REWARD, COST, NORM, ENVELOPE, PERFORMANCE, NUMBERS = range(6)
TRANSMITTED, RECEIVED, DIVERGED, FLAGS = range(4)

FIRST_PRICE = 6
"""The place in `constants` from which it holds the price of each decision, if there are any."""

COLLIDES = 2
"""An action that transmits, but in vain."""

BLAS_FROM = 5
"""From this many states on, a BLAS call beats the plain loops."""


@compiled
def first_invalid(actions: np.ndarray) -> int:
    """The index of the first action that is neither 0 nor 1, or −1."""
    bits = 0
    for j in range(len(actions)):
        bits |= actions[j]
    if bits >> 1:
        for j in range(len(actions)):
            if actions[j] >> 1:
                return j
    return -1


@functools.partial(compiled, allocates=True)
def _multiply_by_blas(matrix: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    np.dot(matrix, columns, out)


@compiled
def _multiply(matrix: np.ndarray, columns: np.ndarray, out: np.ndarray, blas: bool | None) -> None:
    if blas is not None and len(matrix) >= BLAS_FROM:
        _multiply_by_blas(matrix, columns, out)
        return
    for i in range(len(matrix)):
        weight = matrix[i, 0]
        for j in range(out.shape[1]):
            out[i, j] = weight * columns[0, j]
        for term in range(1, len(columns)):
            weight = matrix[i, term]
            for j in range(out.shape[1]):
                out[i, j] += weight * columns[term, j]


@compiled
def _sense_and_relay(
    remote: tuple[np.ndarray, np.ndarray, np.ndarray], state: np.ndarray, work: np.ndarray
) -> None:
    """Run the filter and the delay, and put the noise that drives ξ in the place of the draws.

    The true state is the oldest prediction plus what the sensor does not know. Integrating the
    plant beside ξ instead would let its unstable modes blow up the rounding between the two.
    """
    effects, draws, moved = remote
    n, count = (len(work) - 1) // 3, work.shape[1]
    ahead = len(moved) - 2 * n
    unknown, predictions = ESTIMATE + 3 * n, ESTIMATE + 4 * n
    applied = predictions + ahead
    for i in range(n):
        for j in range(count):
            draws[i, j] = state[unknown + i, j]
    _multiply(effects, draws, moved, True)
    for i in range(ahead):
        later = state[predictions + min(i + n, ahead - 1)]
        news = moved[n + i]
        row = state[predictions + i]
        if i + n < ahead:
            for j in range(count):
                row[j] = later[j] + news[j]
        else:
            estimate, error = work[i + n - ahead], work[i + 2 * n - ahead]
            for j in range(count):
                row[j] = estimate[j] + error[j] + news[j]
    for i in range(ahead + n):
        source, row = state[applied + n + i] if i < ahead else work[i - ahead], state[applied + i]
        for j in range(count):
            row[j] = source[j]
    for i in range(n):
        driving, noise, row = moved[n + ahead + i], work[2 * n + i], state[unknown + i]
        for j in range(count):
            row[j], noise[j] = moved[i, j], driving[j]


@compiled
def _true_state(n: int, delayed: bool, state: np.ndarray, squared_norm: np.ndarray) -> None:
    squared_norm[:] = 0.0
    for i in range(ESTIMATE, ESTIMATE + n):
        estimate, error, x, unknown = state[i], state[i + n], state[i + 2 * n], state[i + 3 * n]
        predicted = state[i + 4 * n]
        for j in range(len(x)):
            x[j] = unknown[j] + (predicted[j] if delayed else estimate[j] + error[j])
            squared_norm[j] += x[j] * x[j]


@compiled
def _charge_hinge(actions: np.ndarray, state: np.ndarray, numbers: np.ndarray) -> None:
    """The default reward, which charges only what lies above the envelope."""
    transmit_cost, violation_cost = state[TRANSMIT_WEIGHT], state[VIOLATION_WEIGHT]
    reward, cost = numbers[REWARD], numbers[COST]
    squared_norm, envelope = numbers[NORM], numbers[ENVELOPE]
    for j in range(len(actions)):
        hinge = min(max(squared_norm[j] / envelope[j] - 1.0, 0.0), HINGE_CAP)
        cost[j] = hinge
        reward[j] = 0.0 - transmit_cost[j] * min(actions[j], 1) - violation_cost[j] * hinge


@compiled
def _charge_prices(
    prices: np.ndarray, actions: np.ndarray, state: np.ndarray, numbers: np.ndarray
) -> None:
    """The priced reward. ``prices[k]`` is that of the decision at k, and the last holds after."""
    transmit_cost, violation_cost = state[TRANSMIT_WEIGHT], state[VIOLATION_WEIGHT]
    reward, cost, time = numbers[REWARD], numbers[COST], state[TIME]
    squared_norm, envelope = numbers[NORM], numbers[ENVELOPE]
    count, last, far_out = len(actions), len(prices) - 1.0, 0
    price = numbers[PERFORMANCE]  # As scratch: it is filled afterwards.
    for j in range(count):
        price[j] = prices[np.uint64(np.int64(time[j]))]
    for j in range(count):
        time[j] = min(time[j] + 1.0, last)
        cost[j] = squared_norm[j] / envelope[j]
        far_out += cost[j] > LINEAR_UP_TO
    if far_out:
        for j in range(count):
            if cost[j] > LINEAR_UP_TO:
                cost[j] = LINEAR_UP_TO * (1.0 + math.log(cost[j] / LINEAR_UP_TO))
    for j in range(count):
        cost[j] *= price[j]
        excess = cost[j] - price[j]
        reward[j] = 0.0 - transmit_cost[j] * min(actions[j], 1) - violation_cost[j] * excess


@compiled
def advance(
    estimate_map: np.ndarray,
    error_map: np.ndarray,
    constants: np.ndarray,
    state: np.ndarray,
    work: np.ndarray,
    actions: np.ndarray,
    observation: np.ndarray,
    numbers: np.ndarray,
    flags: np.ndarray,
    remote: tuple[np.ndarray, np.ndarray, np.ndarray] | None,
    blas: bool | None,
    priced: bool | None,
) -> None:
    """Move ``state`` from k to k + 1, and fill ``observation``, ``numbers`` and ``flags``.

    ``estimate_map`` is M, and ``error_map`` is [Ā − M, A, Σ^½], without its first block where
    that is zero. ``work`` has 3n + 1 rows: 2n of scratch, then the step's draws, which are n
    rows of unit noise and one uniform row for the channel. With a sensor or a delay, ``remote``
    has the noise's draws and their effects, and I stands for Σ^½. ``blas`` is True from
    ``BLAS_FROM`` states on, and ``priced`` if ``constants`` ends in prices. What is None is left
    out of the compiled code.
    """
    rate_squared, bound, stay_good, turn_good, good_success, bad_success = constants[:FIRST_PRICE]
    n, count = len(estimate_map), len(actions)
    estimate, error = state[ESTIMATE : ESTIMATE + n], state[ESTIMATE + n : ESTIMATE + 2 * n]
    decay, z, age, good_chance = state[DECAY], state[Z], state[AGE], state[GOOD_CHANCE]
    squared, dropped, shrunk = state[SQUARED_NORM], state[DROPPED], state[SHRUNK]
    squared_out, envelope, performance = numbers[NORM], numbers[ENVELOPE], numbers[PERFORMANCE]
    transmitted, received, diverged = flags[TRANSMITTED], flags[RECEIVED], flags[DIVERGED]
    luck = work[3 * n]

    # One uniform draw settles both the link's state and the delivery: the good state owns the
    # low end of [0, 1) and the bad state the high end.
    for j in range(count):
        good, draw = good_chance[j], luck[j]
        delivers = (draw < good * good_success) | (draw >= 1.0 - (1.0 - good) * bad_success)
        good_chance[j] = stay_good if draw < good else turn_good
        sends, delivers = actions[j] != 0, delivers & (actions[j] != COLLIDES)
        transmitted[j] = sends
        received[j] = sends & delivers
        dropped[j] = sends & (not delivers)
    for j in range(count):
        old_z, old_age, now = z[j], age[j], squared[j]
        z[j] = rate_squared * (now if received[j] else old_z)
        age[j] = 1.0 if received[j] else old_age + 1.0
    for i in range(n):
        for j in range(count):
            gap = error[i, j]
            learned = gap if received[j] else 0.0
            work[i, j] = estimate[i, j] + learned
            work[n + i, j] = gap - learned

    if remote is not None:
        _sense_and_relay(remote, state, work)
    _multiply(estimate_map, work[:n], estimate, blas)
    _multiply(error_map, work[3 * n - error_map.shape[1] : 3 * n], error, blas)

    squared_error = work[0]
    for j in range(count):
        decay[j] *= rate_squared
        envelope[j] = max(decay[j], bound)
        squared[j] = 0.0
        squared_error[j] = 0.0
    for i in range(n):
        for j in range(count):
            gap = error[i, j]
            x = estimate[i, j] + gap
            squared[j] += x * x
            squared_error[j] += gap * gap

    saturating = 0
    for j in range(count):
        saturating += max(squared[j], squared_error[j]) > SATURATION**2 * envelope[j]
    if saturating:
        for j in range(count):
            excess = max(squared[j], squared_error[j]) / (SATURATION**2 * envelope[j])
            if excess > 1.0:
                shrunk[j] = min(max(shrunk[j], 1.0) * excess, 1e200)
                squared[j] /= excess
                for i in range(ESTIMATE, len(state)):
                    state[i, j] /= math.sqrt(excess)

    for j in range(count):
        squared_out[j] = squared[j]
    if remote is not None:
        _true_state(n, len(remote[2]) > 2 * n, state, squared_out)
    if priced is not None:
        _charge_prices(constants[FIRST_PRICE:], actions, state, numbers)
    else:
        _charge_hinge(actions, state, numbers)
    for j in range(count):
        performance[j] = squared_out[j] - max(z[j], bound)
        diverged[j] = shrunk[j] != 0.0

    observe(bound, state, work, observation)
