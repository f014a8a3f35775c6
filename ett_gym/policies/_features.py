"""The inputs of a trained trigger's network, written once for both NumPy and torch."""

from typing import Any

CONTEXT = 8
"""How many features come on top of the projections."""


def trigger_features(observation: Any, projection: Any, xp: Any, calibration: Any = None) -> Any:
    """Bounded features that, like the problem itself, do not change when (x, e) changes sign.

    The value of sending is close to a quadratic form in (x, e), so the main features are the
    squares of learned projections. ``calibration`` is a pair: rising values of √B/s, and a factor
    on (x, e) for each stretch that they divide. ``xp`` is the module ``numpy`` or ``torch``.
    """
    # A row for each quantity, and log(1 + x) in place of log1p, let NumPy use vector instructions.
    rows, n = observation.T, observation.shape[1] // 2 - 2
    pair, root_bound = rows[: 2 * n], rows[-3]
    if calibration is not None:
        phases = root_bound[:1] if (root_bound == root_bound[:1]).all() else root_bound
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
        rows[-2],
        rows[-1],
    ]
    return xp.concatenate([xp.log(1 + projected * projected), *(row[None] for row in context)]).T
