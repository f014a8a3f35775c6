"""What an evaluation returns."""

import dataclasses
from typing import Any, Literal, TypeAlias

import numpy as np

from ett_gym._files import files
from ett_gym._support import Array, Verdict, verdicts
from ett_gym.scoring._findings import Code, Finding, prose
from ett_gym.scoring._statistics import Estimate

Basis: TypeAlias = Literal["exact", "proof", "simulation"]

_NO_COST = Estimate(0.0, 0.0, 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The scores of one policy on one problem.

    The curves are indexed by k = 0 … steps + 1, as the last decision moves the state once more.

    On a shared link the return and the control cost are sums over the loops, and what is sent is
    a mean over them. The peak and the second moments are those of the worst loop.

    Attributes
    ----------
    mean_return : Estimate
        Of an episode.
    transmission_fraction : Estimate
        Packets sent per step, which is what ranks a policy.
    peak_ratio : float
        The largest ``second_moment / envelope`` over k ≥ 1.
    peak_step : int
        The k of that peak.
    verdict : str
        "met", "violated" or "inconclusive".
    reason : str
        Why, in words.
    diverged_episodes : int
        How many saturated.
    episodes : int
    steps : int
    seed : int
    second_moment : ndarray
        E‖x_k‖².
    envelope : ndarray
        What that must stay under.
    band_low : ndarray
    band_high : ndarray
        With ``band_low``, a 95% band for the second moment that holds for all k at once.
    send_rate : ndarray
        The share of episodes that transmit at k. It is 0 at both ends, where nothing is decided.
    basis : {"exact", "proof", "simulation"}
        What the verdict rests on. Exact moments and proofs cover all k.
    sample_second_moment : ndarray
        The plain mean of ‖x_k‖², where ``second_moment`` is the best estimate that we have.
    control_cost : Estimate
        The mean of xᵀQx + uᵀRu per step, for the ``state_cost`` and ``input_cost`` given.
    loops : tuple of Evaluation
        On a shared link, each loop's own scores. The bands hold for all loops at once.
    collision_fraction : Estimate or None
        On a contended link, the share of the steps on which several loops transmit.
    priced_cost : Estimate or None
        With prices, minus the mean reward per step and loop. It is in packets per step.
    findings : tuple of Finding
        The parts of ``reason``, each with a ``code`` for programs to read.
    """

    mean_return: Estimate
    transmission_fraction: Estimate
    peak_ratio: float
    peak_step: int
    verdict: Verdict
    reason: str
    diverged_episodes: int
    episodes: int
    steps: int
    seed: int
    second_moment: Array = dataclasses.field(repr=False)
    envelope: Array = dataclasses.field(repr=False)
    band_low: Array = dataclasses.field(repr=False)
    band_high: Array = dataclasses.field(repr=False)
    send_rate: Array = dataclasses.field(repr=False)
    basis: Basis = "simulation"
    sample_second_moment: Array = dataclasses.field(repr=False, default_factory=lambda: np.zeros(0))
    control_cost: Estimate = _NO_COST
    loops: tuple["Evaluation", ...] = dataclasses.field(default=(), repr=False)
    collision_fraction: Estimate | None = None
    priced_cost: Estimate | None = None
    findings: tuple[Finding, ...] = dataclasses.field(default=(), repr=False)

    @property
    def rank(self) -> tuple[int, float]:
        """Its place in a table: lower is better."""
        return verdicts.rank(self.verdict, self.transmission_fraction, self.peak_ratio)

    @property
    def scores(self) -> dict[str, Any]:
        """What a table's row has of it: no curves, and only the scores that apply."""
        names = ["verdict", "transmission_fraction", "mean_return", "collision_fraction"]
        names += ["priced_cost", "peak_ratio", "reason", "basis", "steps"]
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def __str__(self) -> str:
        numbers = {
            "fraction sent": self.transmission_fraction.shown(4),
            "peak ratio": f"{self.peak_ratio:.4g} at k = {self.peak_step}",
            "return": self.mean_return.shown(1),
            "priced cost": None if self.priced_cost is None else self.priced_cost.shown(4),
            "control cost": self.control_cost.shown(4) if self.control_cost else None,
            "collided": None
            if self.collision_fraction is None
            else self.collision_fraction.shown(4),
            "from": f"{self.episodes:,} episodes of {self.steps:,} steps, seed {self.seed}",
        }
        lines = [f"  {name:14} {text.strip()}" for name, text in numbers.items() if text]
        return "\n".join([f"{self.verdict} ({self.basis}): {self.reason}.", *lines])

    def has(self, code: Code) -> bool:
        """Whether one of its findings has this code."""
        return any(finding.code is code for finding in self.findings)

    def to_dict(self) -> dict[str, Any]:
        """The scores and curves in JSON's types."""
        fields = vars(self) | {"loops": self.loops or None, "findings": None}
        fields = {name: value for name, value in fields.items() if value is not None}
        return {"format": "ett-gym evaluation", "version": 1, **files.plain(fields)}


def with_finding(result: Evaluation, finding: Finding) -> Evaluation:
    reason = f"{result.reason}; {prose([finding])}"
    return dataclasses.replace(result, reason=reason, findings=(*result.findings, finding))


def of_a_link(loops: list[Evaluation], scores: dict[str, Any], diverged: int) -> Evaluation:
    """The objective is met if it is met for every loop."""
    worst = max(loops, key=lambda each: (each.rank[0], (each.band_high / each.envelope)[1:].max()))
    # "Met" is only as sure as the least sure loop.
    simulated = worst.verdict == "met" and any(each.basis == "simulation" for each in loops)
    peak = max(loops, key=lambda each: each.peak_ratio)
    return dataclasses.replace(
        worst,
        **scores,
        peak_ratio=peak.peak_ratio,
        peak_step=peak.peak_step,
        basis="simulation" if simulated else worst.basis,
        reason=f"loop {loops.index(worst) + 1} is the worst: {worst.reason}",
        diverged_episodes=diverged,
        send_rate=np.mean([each.send_rate for each in loops], axis=0),
        loops=tuple(loops),
    )
