"""What an evaluation on a cost problem returns."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, ClassVar, TypeAlias

from ett_gym._files import files
from ett_gym._objectives import COST, Objective, Verdict
from ett_gym._support import Estimate
from ett_gym.scoring._findings import Code, Finding
from ett_gym.scoring._result import Basis, Evaluation


@dataclasses.dataclass(frozen=True, eq=False)
class CostEvaluation:
    """The long-run scores of one policy on a cost problem.

    On a shared link the costs are sums over the loops, and what is sent is a mean over them.

    Attributes
    ----------
    total_cost : Estimate
        The mean cost of a step, with the price of its packets. It ranks a policy. It is inf if the
        verdict is "unbounded", and NaN if episodes ran away without showing that. Its ``high`` is
        inf wherever no upper confidence limit holds.
    control_cost : Estimate
        The quadratic part of that cost.
    transmission_fraction : Estimate
        Packets sent per step.
    verdict : str
        Whether the cost is finite: "bounded", "unbounded" or "inconclusive".
    reason : str
        Why it has that verdict, in words.
    basis : {"exact", "proof", "simulation"}
        What the verdict rests on. The scores of an exact one are exact too.
    episodes : int
        How many episodes were simulated. It is 0 if none was needed.
    steps : int
        The decisions in each of them. The first third is left out of the scores.
    seed : int
        The seed of the simulation.
    diverged_episodes : int
        How many episodes ran away so far that their state was scaled back.
    loops : tuple of CostEvaluation
        On a shared link, each loop's own scores.
    findings : tuple of Finding
        The parts of ``reason``, each with a ``code`` for programs to read.
    """

    total_cost: Estimate
    control_cost: Estimate
    transmission_fraction: Estimate
    verdict: Verdict
    reason: str
    basis: Basis
    episodes: int
    steps: int
    seed: int
    diverged_episodes: int = 0
    loops: tuple[CostEvaluation, ...] = dataclasses.field(default=(), repr=False)
    findings: tuple[Finding, ...] = dataclasses.field(default=(), repr=False)

    objective: ClassVar[Objective] = COST

    @property
    def rank(self) -> tuple[int, float]:
        """Its place in a table: lower is better."""
        cost = math.inf if math.isnan(self.total_cost) else float(self.total_cost)
        return self.objective.rank(self.verdict, cost, 0.0)

    @property
    def scores(self) -> dict[str, Any]:
        """What a table's row has of it."""
        names = "verdict", "total_cost", "control_cost", "transmission_fraction", "reason", "basis"
        return {name: getattr(self, name) for name in (*names, "steps")}

    def has(self, code: Code) -> bool:
        """Whether one of its findings has this code."""
        return any(finding.code is code for finding in self.findings)

    def to_dict(self) -> dict[str, Any]:
        """The scores in JSON's types, in which an infinite or unknown cost is None."""
        fields = {name: value for name, value in vars(self).items() if name != "findings"}
        if not self.loops:
            del fields["loops"]
        return {"format": "ett-gym cost evaluation", "version": 1, **files.plain(fields)}

    def __str__(self) -> str:
        numbers = {
            "total cost": self.total_cost.shown_at_any_size(),
            "control cost": self.control_cost.shown_at_any_size(),
            "fraction sent": self.transmission_fraction.shown(4),
        }
        if self.episodes:
            size = f"{self.episodes:,} episodes of {self.steps:,} steps"
            numbers["from"] = f"{size}, seed {self.seed}"
        lines = [f"  {name:14} {text.strip()}" for name, text in numbers.items()]
        return "\n".join([f"{self.verdict} ({self.basis}): {self.reason}.", *lines])


Result: TypeAlias = Evaluation | CostEvaluation
"""The scores on a task with either objective."""
