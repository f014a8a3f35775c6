"""A table of results. Each kind of result says what its columns are, and this lays them out."""

import collections
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    is_number: bool = True


class Table(NamedTuple):
    title: str
    columns: Sequence[Column]
    notes: Sequence[str] = ()

    def rows(self) -> list[tuple[str, ...]]:
        """The headings first. Each cell is on one line, whatever a user's label holds."""
        columns = ([column.heading, *column.cells] for column in self.columns)
        return [tuple(map(_one_line, row)) for row in zip(*columns, strict=True)]

    def text(self) -> str:
        rows = self.rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, tuple("-" * width for width in widths))
        pads = [str.rjust if column.is_number else str.ljust for column in self.columns]
        lines = ["  ".join(map(operator.call, pads, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, "", *lines, "", *self.notes]).rstrip()


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def shared_notes(reasons: Mapping[str, str], singular: str, plural: str) -> list[str]:
    """Each reason once, after all the names that share it."""
    sharing = collections.defaultdict(list)
    for name, reason in reasons.items():
        sharing[reason.rstrip(".")].append(_one_line(name))
    return [
        f"{', '.join(names)} {singular if len(names) == 1 else plural}: {reason}."
        for reason, names in sharing.items()
    ]
