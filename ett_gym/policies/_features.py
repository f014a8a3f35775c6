"""The inputs of a trained trigger's network, written once for both NumPy and torch."""

from typing import Any

CONTEXT = 8
"""How many features come on top of the projections."""


def trigger_features(observation: Any, projection: Any, xp: Any) -> Any:
    """Bounded features that, like the problem itself, do not change when (x, e) changes sign.

    The value of sending is close to a quadratic form in (x, e), so the main features are the
    squares of learned projections. ``xp`` is the module ``numpy`` or ``torch``.
    """
    n = observation.shape[1] // 2 - 2
    pair, root_bound = observation[:, : 2 * n], observation[:, -3]
    squares, settled = pair * pair, root_bound >= 1
    context = [
        xp.log1p(xp.einsum("ij->i", squares[:, :n])),
        xp.log1p(xp.einsum("ij->i", squares[:, n:])),
        root_bound,
        0.5 * xp.log(root_bound + 1e-4),
        # The second moment peaks just before the envelope settles, so that stretch is magnified.
        xp.where(settled, 0.0, 2 * xp.exp(6 * (root_bound - 1))),
        xp.where(settled, xp.ones_like(root_bound), 0.0),
        observation[:, -2],
        observation[:, -1],
    ]
    projected = pair @ projection.T
    return xp.concatenate([xp.log1p(projected * projected), xp.stack(context, 1)], 1)
