"""Markov chains: their long run, and the hidden one of two states that best explains a log."""

import functools

import numpy as np

from ett_gym._support.checks import Array

_EDGE = 1e-9


@functools.lru_cache(maxsize=64)
def long_run(rows: tuple[tuple[float, ...], ...]) -> tuple[np.ndarray, Array, Array]:
    """Which states the chain keeps coming back to, its moves among those, and their shares."""
    matrix = np.array(rows) / np.sum(rows, axis=1, keepdims=True)
    reaches = np.linalg.matrix_power(np.eye(len(matrix)) + (matrix > 0), len(matrix)) > 0
    visited = np.asarray(reaches.all(axis=0))
    if not visited.any():
        raise ValueError(
            "the chain has no single stationary law, as no state can be reached from all the "
            "others. Its long run would depend on where it starts"
        )
    transition = matrix[np.ix_(visited, visited)]
    # The elimination of Grassmann, Taksar and Heyman never subtracts, and so loses no digits.
    reduced, shares = transition.copy(), np.ones(len(transition))
    for last in range(len(shares) - 1, 0, -1):
        reduced[:last, last] /= reduced[last, :last].sum()
        reduced[:last, :last] += np.outer(reduced[:last, last], reduced[last, :last])
    for state in range(1, len(shares)):
        shares[state] = shares[:state] @ reduced[:state, state]
    return visited, transition, shares / shares.sum()


class _Likelihood:
    """Multiplies the steps' 2 × 2 matrices pairwise, each distinct pair only once."""

    def __init__(self, outcomes: np.ndarray) -> None:
        self._length, self._levels = len(outcomes), []
        codes = outcomes.astype(np.int64)
        while len(codes) > 1:
            # The code −1 stands for the identity, which pads a level to an even length.
            size = int(codes.max()) + 2
            pairs = np.append(codes, [-1] * (len(codes) % 2)).astype(np.int64).reshape(-1, 2) % size
            distinct, codes = np.unique(pairs[:, 0] * size + pairs[:, 1], return_inverse=True)
            self._levels.append(np.divmod(distinct, size))
        self._first = int(outcomes.max()) + 1

    def __call__(self, parameters: Array) -> float:
        """The negative logarithm, per step."""
        leave, recover, *success = parameters
        moves = np.array([[1 - leave, leave], [recover, 1 - recover]])
        chances = np.array([np.subtract(1, success), success])[: self._first]
        products, logs = (chances[:, :, None] * moves).transpose(1, 2, 0), np.zeros(self._first)
        for left, right in self._levels:
            products, logs = np.dstack([products, np.eye(2)]), np.append(logs, 0.0)
            first, second = products[..., left], products[..., right]
            products = first[:, :1] * second[0] + first[:, 1:] * second[1]
            total = products.sum(axis=(0, 1))
            products, logs = products / total, logs[left] + logs[right] + np.log(total)
        start = np.array([recover, leave]) / (leave + recover)
        return -float(logs[-1] + np.log(start @ products[..., -1].sum(axis=1))) / self._length


def fit(outcomes: np.ndarray) -> tuple[float, float, float, float]:
    """By maximum likelihood: the chances of leaving each state, and of a one in each state.

    The state with the higher chance of a one comes first, and the chain starts stationary.
    """
    import scipy.optimize
    import scipy.special

    if outcomes.all():
        return 0.0, 1.0, 1.0, 0.0
    ones, likelihood = float(outcomes.mean()), _Likelihood(outcomes)
    switches = int(np.count_nonzero(np.diff(outcomes))) / (2 * len(outcomes))
    # The likelihood has several peaks: try states that show plainly, and ever slower hidden ones.
    starts = [(switches / ones, switches / (1 - ones), 0.999, 0.001)]
    starts += [(rate * (1 - ones), rate, (1 + ones) / 2, ones / 2) for rate in (0.3, 0.03, 0.003)]
    limit = -scipy.special.logit(_EDGE)
    best = min(
        (
            scipy.optimize.minimize(
                lambda logits: 1e3 * likelihood(scipy.special.expit(logits)),
                scipy.special.logit(np.clip(start, 1e-6, 0.999)),
                method="L-BFGS-B",
                bounds=[(-limit, limit)] * 4,
                options={"ftol": 1e-12, "eps": 1e-6, "maxiter": 200},
            )
            for start in starts
        ),
        key=lambda result: result.fun,
    )
    leave, recover, first, second = scipy.special.expit(best.x).tolist()
    first, second = round(first, 6), round(second, 6)
    leave, recover = float(f"{leave:.6g}"), float(f"{recover:.6g}")
    return (leave, recover, first, second) if first >= second else (recover, leave, second, first)
