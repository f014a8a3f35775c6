"""The one transition that every environment and evaluation runs.

Arrays hold one quantity per row and one environment per column. Each pass below is a short loop
over the columns with no branch that depends on chance, so the compiler can vectorise it.
"""

import functools
import math

import numpy as np

from ett_gym._defaults import HINGE_CAP, LINEAR_UP_TO, SATURATION
from ett_gym._support import Array, compiled
from ett_gym.simulation._observation import observe
from ett_gym.simulation._state import (
    AGE,
    BOUND,
    DECAY,
    DELAY,
    DROPPED,
    ESTIMATE,
    GOOD_CHANCE,
    LAST_PRICE,
    LINK,
    NEXT_PRICE,
    RATE_SQUARED,
    SHRUNK,
    SQUARED_NORM,
    TRANSMIT_WEIGHT,
    VIOLATION_WEIGHT,
    Z,
    of_episode,
)

# Rows of `numbers` and of `flags`, which a transition fills.
REWARD, COST, NORM, ENVELOPE, PERFORMANCE, NUMBERS = range(6)
TRANSMITTED, RECEIVED, DIVERGED, FLAGS = range(4)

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
def _multiply(
    matrix: Array, columns: Array, out: Array, blas: bool | None, members: np.ndarray | None
) -> None:
    """out = matrix @ columns. With ``members``, column j has the matrix ``matrix[members[j]]``."""
    if members is not None:
        for j in range(out.shape[1]):
            member = np.uint64(members[j])
            for i in range(len(out)):
                total = 0.0
                for term in range(len(columns)):
                    total += matrix[member, i, term] * columns[term, j]
                out[i, j] = total
    if matrix.ndim == 3:
        return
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
    remote: tuple[Array, Array, Array],
    delay: float | Array,
    state: Array,
    work: Array,
    members: np.ndarray | None,
) -> None:
    """Run the filter and the delay, and put the noise that drives ξ in the place of the draws.

    The true state is the oldest prediction plus what the sensor does not know. Integrating the
    plant beside ξ instead would let its unstable modes blow up the rounding between the two.
    """
    effects, draws, moved = remote
    n, count = (len(work) - 1) // 3, work.shape[1]
    longest_delay = len(moved) // n - 2
    # The first rows of three of the state's Blocks.
    unknown, predictions = ESTIMATE + 3 * n, ESTIMATE + 4 * n
    applied = predictions + longest_delay * n

    for i in range(n):
        for j in range(count):
            draws[i, j] = state[unknown + i, j]
    # `moved` gets the next unknown part, then the news for each prediction, and last that for ξ.
    _multiply(effects, draws, moved, True, members)

    for i in range(n):
        estimate, error = work[i], work[n + i]
        # Each queue moves up by one place. ξ joins the predictions, and ξ̂⁺ the estimates.
        for place in range(longest_delay):
            row, behind = state[predictions + place * n + i], state[predictions + place * n + n + i]
            news = moved[place * n + n + i]
            for j in range(count):
                is_last = place + 1 >= of_episode(delay, j)
                row[j] = (estimate[j] + error[j] if is_last else behind[j]) + news[j]
        for place in range(longest_delay + 1):
            row = state[applied + place * n + i]
            behind = state[applied + min(place + 1, longest_delay) * n + i]
            for j in range(count):
                row[j] = estimate[j] if place >= of_episode(delay, j) else behind[j]
        driving, noise, row = moved[len(moved) - n + i], work[2 * n + i], state[unknown + i]
        for j in range(count):
            row[j], noise[j] = moved[i, j], driving[j]


@compiled
def _true_state(n: int, delay: float | Array, state: Array, squared_norm: Array) -> None:
    squared_norm[:] = 0.0
    for i in range(ESTIMATE, ESTIMATE + n):
        estimate, error, x, unknown = state[i], state[i + n], state[i + 2 * n], state[i + 3 * n]
        predicted = state[i + 4 * n]
        for j in range(len(x)):
            x[j] = unknown[j] + (predicted[j] if of_episode(delay, j) else estimate[j] + error[j])
            squared_norm[j] += x[j] * x[j]


@compiled
def charge_hinge(actions: np.ndarray, state: np.ndarray, numbers: np.ndarray) -> None:
    """The default reward, which charges only what lies above the envelope."""
    transmit_cost, violation_cost = state[TRANSMIT_WEIGHT], state[VIOLATION_WEIGHT]
    reward, cost = numbers[REWARD], numbers[COST]
    squared_norm, envelope = numbers[NORM], numbers[ENVELOPE]
    for j in range(len(actions)):
        hinge = min(max(squared_norm[j] / envelope[j] - 1.0, 0.0), HINGE_CAP)
        cost[j] = hinge
        reward[j] = 0.0 - transmit_cost[j] * min(actions[j], 1) - violation_cost[j] * hinge


@compiled
def charge_prices(
    prices: Array, last: float | Array, actions: np.ndarray, state: Array, numbers: Array
) -> None:
    """The priced reward. An episode moves along ``prices``, and stays at the place ``last``."""
    transmit_cost, violation_cost = state[TRANSMIT_WEIGHT], state[VIOLATION_WEIGHT]
    reward, cost, place = numbers[REWARD], numbers[COST], state[NEXT_PRICE]
    squared_norm, envelope = numbers[NORM], numbers[ENVELOPE]
    count, far_out = len(actions), 0
    price = numbers[PERFORMANCE]  # As scratch: it is filled afterwards.
    for j in range(count):
        price[j] = prices[np.uint64(np.int64(place[j]))]
    for j in range(count):
        place[j] = min(place[j] + 1.0, of_episode(last, j))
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
    prices: Array | None,
    members: np.ndarray | None,
) -> None:
    """Move ``state`` from k to k + 1, and fill ``observation``, ``numbers`` and ``flags``.

    ``estimate_map`` is M, and ``error_map`` is [Ā − M, A, Σ^½], without its first block where
    that is zero. ``work`` has 3n + 1 rows: 2n of scratch, then the step's draws, which are n
    rows of unit noise and one uniform row for the channel. With a sensor or a delay, ``remote``
    has the noise's draws and their effects, and I stands for Σ^½. ``blas`` is True from
    ``BLAS_FROM`` states on. For a set of problems the matrices are stacked, and ``members`` has
    each episode's place in those stacks. What is None is left out of the compiled code.
    """
    rate_squared, bound, delay = constants[RATE_SQUARED], constants[BOUND], constants[DELAY]
    stay_good, turn_good = constants[LINK], constants[LINK + 1]
    good_success, bad_success = constants[LINK + 2], constants[LINK + 3]
    n, count = estimate_map.shape[-1], len(actions)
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
        delivers = draw < good * of_episode(good_success, j)
        delivers |= draw >= 1.0 - (1.0 - good) * of_episode(bad_success, j)
        if_good, if_bad = of_episode(stay_good, j), of_episode(turn_good, j)
        good_chance[j] = if_good if draw < good else if_bad
        sends, delivers = actions[j] != 0, delivers & (actions[j] != COLLIDES)
        transmitted[j] = sends
        received[j] = sends & delivers
        dropped[j] = sends & (not delivers)
    for j in range(count):
        old_z, old_age, now = z[j], age[j], squared[j]
        z[j] = of_episode(rate_squared, j) * (now if received[j] else old_z)
        age[j] = 1.0 if received[j] else old_age + 1.0
    for i in range(n):
        for j in range(count):
            gap = error[i, j]
            learned = gap if received[j] else 0.0
            work[i, j] = estimate[i, j] + learned
            work[n + i, j] = gap - learned

    if remote is not None:
        _sense_and_relay(remote, delay, state, work, members)
    _multiply(estimate_map, work[:n], estimate, blas, members)
    _multiply(error_map, work[3 * n - error_map.shape[-1] : 3 * n], error, blas, members)

    squared_error = work[0]
    for j in range(count):
        decay[j] *= of_episode(rate_squared, j)
        envelope[j] = max(decay[j], of_episode(bound, j))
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
        _true_state(n, delay, state, squared_out)
    if prices is not None:
        charge_prices(prices, constants[LAST_PRICE], actions, state, numbers)
    else:
        charge_hinge(actions, state, numbers)
    for j in range(count):
        performance[j] = squared_out[j] - max(z[j], of_episode(bound, j))
        diverged[j] = shrunk[j] != 0.0

    observe(bound, state, work, observation)
