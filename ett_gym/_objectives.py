"""What is best. Each task has an objective, and every table, search and score asks that."""

import abc
from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, Literal, TypeAlias

Verdict: TypeAlias = Literal["met", "violated", "bounded", "unbounded", "inconclusive"]
Row: TypeAlias = Mapping[str, Any]
"""A policy's scores by their names, as in a table's files."""


class Objective(abc.ABC):
    """How the results on one kind of task are ranked and scored."""

    name: ClassVar[str]
    markers: ClassVar[Mapping[Verdict, str]]
    """Each verdict's marker in plots, from the best verdict to the worst."""
    ranked_by: ClassVar[str]
    """The name of the score that ranks the policies which pass. Lower is better."""
    heading: ClassVar[str]
    """That score in words."""
    aim: ClassVar[str]
    """What a policy must do in order to pass, in words."""
    baseline: ClassVar[str]
    """The policy that a comparison on a single loop has beside the value rule."""
    columns: ClassVar[tuple[str, ...]]
    """The beginnings of the names of the scores that only this objective has."""
    score_notes: ClassVar[tuple[str, str]]
    """What a comparison shows for such a task, and how it scores a run."""
    curves: ClassVar[tuple[str, ...]]
    """The policies of a single loop's frontier, unless others are named."""
    always_has_its_bound: ClassVar[bool]
    """Whether a table of named policies shows the lower bound too, and not only the default one."""
    shrinks_long_runs: ClassVar[bool]
    """Whether scoring takes fewer episodes for a long run, unless their number is given."""
    learning_curve: ClassVar[tuple[str, str, str]]
    """The scores that a training run records after each round."""
    own_weights: ClassVar[tuple[str, ...]] = ()
    """The weights of the control cost that such a task brings, so that no caller gives them."""
    first_policy: ClassVar[str]
    """The policy that a command scores if none is named."""

    @property
    def passed(self) -> Verdict:
        """The verdict that a policy needs in order to be ranked."""
        return next(iter(self.markers))

    @property
    def failed(self) -> Verdict:
        return list(self.markers)[-1]

    def rank(self, verdict: Verdict, score: float, miss: float) -> tuple[int, float]:
        """A row's place in a table. Those that fail come last, by how far they ``miss``."""
        place = list(self.markers).index(verdict)
        if verdict == self.failed:
            return place, miss
        return place, score

    @abc.abstractmethod
    def shown(self, score: float) -> str:
        """The score that ranks, in a table's cell."""

    @abc.abstractmethod
    def relative_score(self, row: Row, reference: Row, passes: bool, is_free: bool) -> float | None:
        """A run's score in a comparison: 1 if it is as good as the reference, and higher if better.

        A task ``is_free`` if silence meets its envelope. None means that no run has a score.
        """

    def __reduce__(self) -> str:
        return self.name.upper()  # There is one of each, even after pickling.


class _Envelope(Objective):
    """Send as little as possible, while the second moment stays under the envelope."""

    name = "envelope"
    markers: ClassVar = {"met": "o", "inconclusive": "^", "violated": "x"}
    ranked_by, heading = "transmission_fraction", "fraction sent"
    aim = "meet the objective"
    baseline, first_policy = "fitted-threshold", "paper"
    always_has_its_bound = shrinks_long_runs = False
    learning_curve = "transmission_fraction", "peak_ratio", "mean_return"
    curves = "threshold", "relative", "dynamic", "stochastic", "periodic", "value"
    columns = (
        *("mean_return", "peak_ratio", "settled_", "needs_no_packets", "held_out"),
        *("raw_peak_ratio", "raw_cost_ratio", "worst_ratio"),
    )
    score_notes = (
        "the median fraction sent of the runs that met the objective, and how many did",
        "the value rule's fraction sent divided by its own, or 0 unless it met the objective",
    )

    def shown(self, score: float) -> str:
        return f"{score:.4f}"

    def relative_score(self, row: Row, reference: Row, passes: bool, is_free: bool) -> float:
        sent = row.get(self.ranked_by, 1.0)
        if is_free and (passes or sent == 0):
            return 1.0 - sent  # No ratio means anything here, so each packet takes its share.
        if not passes:
            return 0.0
        # Less than a packet in an episode counts as one, so that no score can be huge.
        one_packet = 1 / row["steps"]
        return max(reference[self.ranked_by], one_packet) / max(sent, one_packet)


class _Cost(Objective):
    """Have the least long-run mean of a quadratic cost plus the price of the packets."""

    name = "cost"
    markers: ClassVar = {"bounded": "o", "inconclusive": "^", "unbounded": "x"}
    ranked_by, heading = "total_cost", "total cost"
    aim = "have a finite cost"
    baseline, first_policy = "threshold", "value"
    own_weights = "state_cost", "input_cost"
    always_has_its_bound = shrinks_long_runs = True
    learning_curve = "transmission_fraction", "control_cost", "total_cost"
    curves = "value", "threshold", "dynamic", "stochastic", "age", "periodic"
    columns = "objective", "total_cost", "control_cost", "lower_bound", "gap", "raw_total_cost"
    score_notes = (
        "the median total cost of the runs whose cost is bounded, and how many those are",
        "the value rule's total cost divided by its own, or 0 unless that is bounded",
    )

    def shown(self, score: float) -> str:
        return f"{score:.5g}"

    def relative_score(self, row: Row, reference: Row, passes: bool, is_free: bool) -> float | None:
        if reference["verdict"] != self.passed:
            return None  # Its cost is no measurement.
        if not passes:
            return 0.0
        ours, theirs = reference[self.ranked_by], row[self.ranked_by]
        return ours / theirs if theirs else 1.0


ENVELOPE: Objective = _Envelope()
COST: Objective = _Cost()
_OBJECTIVES = {each.name: each for each in (ENVELOPE, COST)}


def objective_of(row: Row) -> Objective:
    """That of the task of a sweep's or a comparison's row. Only a cost problem's rows name it."""
    return _OBJECTIVES[row.get("objective") or ENVELOPE.name]


def columns_for(objectives: Collection[Objective], names: Iterable[str]) -> list[str]:
    """Those of the names that a table of tasks with these objectives has."""
    others = [each for each in _OBJECTIVES.values() if each not in objectives]
    foreign = tuple(start for each in others for start in each.columns)
    return [name for name in names if not name.startswith(foreign)]
