"""What is best. Each task has an objective, and every table, search and score asks that."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, TypeAlias

Verdict: TypeAlias = Literal["met", "violated", "inconclusive"]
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
    baseline: ClassVar[str]
    """The policy that a comparison on a single loop has beside the value rule."""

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
    def relative_score(self, row: Row, reference: Row, passes: bool, is_free: bool) -> float:
        """A run's score in a comparison: 1 if it is as good as the reference, and higher if better.

        A task ``is_free`` if silence meets its objective.
        """

    def __reduce__(self) -> str:
        return self.name.upper()  # There is one of each, even after pickling.


class _Envelope(Objective):
    """Send as little as possible, while the second moment stays under the envelope."""

    name = "envelope"
    markers: ClassVar = {"met": "o", "inconclusive": "^", "violated": "x"}
    ranked_by, heading = "transmission_fraction", "fraction sent"
    baseline = "fitted-threshold"

    def relative_score(self, row: Row, reference: Row, passes: bool, is_free: bool) -> float:
        sent = row.get(self.ranked_by, 1.0)
        if is_free and (passes or sent == 0):
            return 1.0 - sent  # No ratio means anything here, so each packet takes its share.
        if not passes:
            return 0.0
        # Less than a packet in an episode counts as one, so that no score can be huge.
        one_packet = 1 / row["steps"]
        return max(reference[self.ranked_by], one_packet) / max(sent, one_packet)


ENVELOPE = _Envelope()
