"""Whether a run's innovations and deliveries are those that its problem predicts.

The innovations are normalised by their covariance under the model. Each packet's fate is compared
with its chance given the earlier fates, so a trigger that retries during a burst biases nothing.
Both sums are martingales under the model. Their limits widen slowly with the steps, as a normal
mixture's do, so that the check can be made again and again in one run.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ett_gym._support import Array, Estimate, spectral_radius
from ett_gym.problem import LAWS, Loop

_RISK = 0.002
"""Of a false alarm at any time in a run, for each of three tests."""
_TIGHTEST_AT = 200
"""The limits are tightest at about ten times as many steps."""
_Z = 1.96


class Steps(NamedTuple):
    """Each has a row for each step."""

    measurements: Array
    predictions: Array
    is_measured: np.ndarray
    is_sent: np.ndarray
    has_arrived: np.ndarray


@dataclasses.dataclass(frozen=True)
class ModelCheck:
    """What ``Transmitter.model_check`` found. ``print`` gives it in words.

    The intervals are at 95%. It takes stronger evidence than that to disagree, so that a right
    model raises a false alarm in under 1% of runs, however often it is checked.

    Attributes
    ----------
    noise_ratio : Estimate
        The normalised mean square of the innovations, which are the measurements less their
        predictions. It is 1 under the model, and NaN before the first sample.
    delivery : Estimate
        The share of the packets that arrived. It is NaN before the first packet.
    expected_delivery : float
        What the model expects of those same packets. On a bursty link that depends on when they
        were sent, so it need not be the link's mean.
    noise_agrees : bool
        False if the innovations are too large or too small for the model.
    delivery_agrees : bool
        False if too many or too few packets arrived, of all or of those that followed a loss.
    samples : int
        How many innovations were counted.
    packets : int
        How many packets were counted.
    late_packets : int
        How many packets a receipt has shown to be later than the problem's delay.
    """

    noise_ratio: Estimate
    delivery: Estimate
    expected_delivery: float
    noise_agrees: bool
    delivery_agrees: bool
    samples: int
    packets: int
    late_packets: int = 0

    @property
    def agrees(self) -> bool:
        """Whether nothing so far contradicts the model. That does not prove it right."""
        return self.noise_agrees and self.delivery_agrees and not self.late_packets

    def __str__(self) -> str:
        noise = "no sample yet"
        if self.samples:
            noise = (
                f"the innovations' mean square is {self.noise_ratio.shown_with_limits(2)} times "
                f"the model's, in {self.samples:,} samples"
            )
        link = "no packet yet"
        if self.packets:
            link = (
                f"{self.delivery.shown_with_limits(3)} of {self.packets:,} packets arrived, where "
                f"the model expects {self.expected_delivery:.3f}"
            )
        if not self.noise_agrees:
            noise += ".\n  Look at the noise covariances, the plant's matrices and any disturbance"
        if not self.delivery_agrees:
            link += ".\n  Look at the link's loss rate and the length of its bursts"
        parts = [("noise", self.noise_agrees, noise), ("link", self.delivery_agrees, link)]
        if self.late_packets:
            late = f"{self.late_packets:,} packets reached the controller later than that"
            parts.append(("delay", False, late))
        return "\n".join(
            f"The {name} {'agrees' if agrees else 'DISAGREES'} with the problem: {text}."
            for name, agrees, text in parts
        )


def _log_odds(count: float) -> float:
    """Half the square of the most standard deviations that a sum of so many terms may stray."""
    ratio = max(count, 1) / _TIGHTEST_AT
    return (1 + 1 / ratio) * (math.log1p(ratio) / 2 - math.log(_RISK))


class _Whitening(NamedTuple):
    rows: Array
    """They turn an innovation into uncorrelated numbers of variance 1."""
    noiseless: Array
    """The directions in which the model allows no innovation."""

    @classmethod
    def of(cls, covariance: Array) -> "_Whitening":
        units = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
        values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
        is_noisy, directions = values > 1e-10, vectors.T / units
        return cls(directions[is_noisy] / np.sqrt(values[is_noisy, None]), directions[~is_noisy])


class _Innovations:
    def __init__(self, problem: Loop) -> None:
        self._a, self._process, n = problem.state_matrix, problem.noise_cov, problem.dimension
        self._c, self._r, self._gain = np.eye(n), np.zeros((n, n)), np.eye(n)
        if problem.sensor is not None and problem.kalman_gain is not None:
            self._c, self._r = problem.sensor.output_matrix, problem.sensor.noise_cov
            self._gain = problem.kalman_gain
        reduction = problem.simulated.reduction
        self._settled = reduction.inverse_root @ reduction.filter_cov @ reduction.inverse_root
        self._usual = self._whitening(self._ahead(self._settled))
        self._unsettled: Array | None = None
        """The covariance of the filter's error, while missing samples still show in it."""
        self._square_variance = max(LAWS[problem.noise].kurtosis, 3) - 1
        self.forget()

    def forget(self) -> None:
        self.samples = self._numbers = self._impossible = 0
        self._squares = 0.0

    @property
    def memory(self) -> int:
        """The steps in which the filter forgets an error down to a millionth."""
        kept = (np.eye(len(self._a)) - self._gain @ self._c) @ self._a
        radius = min(max(spectral_radius(kept), 1e-6), 1 - 1e-9)
        return len(kept) + math.ceil(math.log(1e-6) / math.log(radius))

    def _ahead(self, covariance: Array) -> Array:
        return self._a @ covariance @ self._a.T + self._process

    def _whitening(self, ahead: Array) -> _Whitening:
        return _Whitening.of(self._c @ ahead @ self._c.T + self._r)

    def _count(self, measurements: Array, predictions: Array, whitening: _Whitening) -> None:
        innovations = measurements - predictions
        self._squares += float(np.square(innovations @ whitening.rows.T).sum())
        self._numbers += len(innovations) * len(whitening.rows)
        self.samples += len(innovations)
        # A float32 sensor rounds to a ten-millionth.
        allowed = 1e-4 * np.abs(measurements).max(axis=1, keepdims=True, initial=0.0)
        allowed = allowed * np.abs(whitening.noiseless).sum(axis=1)
        self._impossible += int(
            (np.abs(innovations @ whitening.noiseless.T) > allowed).any(1).sum()
        )

    def add(self, steps: Steps) -> None:
        if self._unsettled is None and steps.is_measured.all():
            self._count(steps.measurements, steps.predictions, self._usual)
            return
        kept = np.eye(len(self._a)) - self._gain @ self._c
        for y, predicted, is_measured in zip(*steps[:3], strict=True):
            if self._unsettled is None and is_measured:
                self._count(y[None], predicted[None], self._usual)
                continue
            covariance = self._ahead(self._settled if self._unsettled is None else self._unsettled)
            covariance *= min(1, 1e200 / max(np.abs(covariance).max(), 1))  # In a long gap.
            if is_measured:
                self._count(y[None], predicted[None], self._whitening(covariance))
                covariance = kept @ covariance @ kept.T + self._gain @ self._r @ self._gain.T
            is_settled = (np.diag(covariance) <= 1.001 * np.diag(self._settled)).all()
            self._unsettled = None if is_settled else covariance

    def judged(self) -> tuple[Estimate, bool]:
        is_possible = self._impossible <= 0.01 * self.samples
        if not self._numbers:
            return Estimate(math.nan, 0.0, math.inf), is_possible
        ratio, freedom = self._squares / self._numbers, 2 * self._numbers / self._square_variance
        spread = math.exp(_Z * math.sqrt(2 / freedom))
        # Chernoff's exponent for a χ² with these degrees of freedom.
        surprise = freedom / 2 * (ratio - 1 - math.log(ratio)) if ratio > 0 else math.inf
        agrees = is_possible and surprise <= _log_odds(self.samples)
        return Estimate(ratio, ratio / spread, ratio * spread), agrees


class _Deliveries:
    def __init__(self, problem: Loop) -> None:
        self._transition, self._success, self._belief = problem.channel.chain()
        self._steps_since, self._follows_a_loss = 0, False
        self._sums = np.zeros((2, 4))
        """Packets, arrivals, chances and variances: of all packets, and of those after a loss."""

    @property
    def packets(self) -> int:
        return int(self._sums[0, 0])

    def add(self, steps: Steps) -> None:
        last = -self._steps_since - 1
        for step in np.flatnonzero(steps.is_sent).tolist():
            has_arrived, chance = bool(steps.has_arrived[step]), float(self._success[0])
            if len(self._success) > 1:
                self._belief = self._belief @ np.linalg.matrix_power(self._transition, step - last)
                chance = float(self._belief @ self._success)
                joint = self._belief * (self._success if has_arrived else 1 - self._success)
                self._belief = joint / joint.sum() if joint.any() else self._belief
            self._sums[: 1 + self._follows_a_loss] += 1, has_arrived, chance, chance * (1 - chance)
            self._follows_a_loss, last = not has_arrived, step
        self._steps_since = len(steps.is_sent) - 1 - last

    def judged(self) -> tuple[Estimate, float, bool]:
        count, arrived, expected, _ = self._sums[0].tolist()
        if not count:
            return Estimate(math.nan, 0.0, 1.0), math.nan, True
        share, agrees = arrived / count, True
        for packets, arrivals, chances, variance in self._sums.tolist():
            odds = _log_odds(packets)  # In Bernstein's limit, which allows for rare losses.
            limit = odds / 3 + math.sqrt(odds**2 / 9 + 2 * odds * max(variance, 0))
            agrees &= abs(arrivals - chances) <= limit
        # Wilson's interval, for the mean chance that these packets had.
        centre = (arrived + _Z**2 / 2) / (count + _Z**2)
        reach = _Z * math.sqrt(count * share * (1 - share) + _Z**2 / 4) / (count + _Z**2)
        low, high = max(min(centre - reach, share), 0.0), min(max(centre + reach, share), 1.0)
        return Estimate(share, low, high), expected / count, agrees


class Evidence:
    """Sums over all the steps so far."""

    late_packets = _steps_to_skip = 0

    def __init__(self, problem: Loop) -> None:
        self._noise, self._link = _Innovations(problem), _Deliveries(problem)

    def skip_noise(self, steps: int) -> None:
        """Forget the innovations so far, and leave out so many more and then those in which the
        filter still remembers them."""
        self._noise.forget()
        self._steps_to_skip = steps + self._noise.memory

    def add(self, steps: Steps) -> None:
        skipped = min(self._steps_to_skip, len(steps.is_sent))
        self._steps_to_skip -= skipped
        with np.errstate(over="ignore", invalid="ignore"):  # A plant may run away.
            self._noise.add(Steps(*(part[skipped:] for part in steps)))
        self._link.add(steps)

    def report(self) -> ModelCheck:
        (ratio, noise_agrees), (share, expected, agrees) = self._noise.judged(), self._link.judged()
        counts = self._noise.samples, self._link.packets, self.late_packets
        return ModelCheck(ratio, share, expected, noise_agrees, agrees, *counts)
