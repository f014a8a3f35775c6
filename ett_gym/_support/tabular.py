"""A table of results. Each kind of result says what its columns are, and this lays them out."""

import abc
import collections
import html
import operator
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ett_gym._support._latex import as_latex
from ett_gym._support.estimates import Estimate

if TYPE_CHECKING:
    import pandas

WIDTH = 100
"""Of a printed table."""


class Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    is_number: bool = True
    part: int | None = 0
    """A table that is too wide to print leaves out the columns with None. If that is not enough,
    it is printed in parts, one below the other."""
    in_short: str = ""
    """A note that is printed in the column's place, if it is left out."""


class Table(NamedTuple):
    title: str
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    details: Sequence["Table"] = ()
    """Further tables, which follow this one."""
    keys: int = 1
    """How many of the first columns name a row, and so begin each part."""

    def rows(self) -> list[tuple[str, ...]]:
        """The headings first. Each cell is on one line, whatever a user's label holds."""
        columns = ([column.heading, *column.cells] for column in self.columns)
        return [tuple(map(_one_line, row)) for row in zip(*columns, strict=True)]

    def _lines(self) -> list[str]:
        rows = self.rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, tuple("-" * width for width in widths))
        pads = [str.rjust if column.is_number else str.ljust for column in self.columns]
        return ["  ".join(map(operator.call, pads, row, widths)).rstrip() for row in rows]

    def _parts(self) -> list[Sequence[Column]]:
        kept = [column for column in self.columns if column.part is not None]
        for columns in (self.columns, kept):
            if _width(columns) <= WIDTH:
                return [columns]
        keys, parts = kept[: self.keys], list[list[Column]]()
        for column in sorted(kept[self.keys :], key=lambda column: column.part or 0):
            if (
                not parts
                or column.part != parts[-1][-1].part
                or _width([*parts[-1], column]) > WIDTH
            ):
                parts.append([*keys])
            parts[-1].append(column)
        return [*parts] or [keys]

    def text(self) -> str:
        """Within 100 columns, unless a single cell is too long for that."""
        by_part = self._parts()
        parts = ["\n".join(self._replace(columns=part)._lines()) for part in by_part]
        left_out = [
            _one_line(column.in_short)
            for column in self.columns
            if column.in_short and not any(column in part for part in by_part)
        ]
        notes = "\n".join(map(_wrapped, [*left_out, *self.notes]))
        body = "\n\n".join([_wrapped(self.title), *parts, notes]).rstrip()
        return "\n\n".join([body, *(each.text() for each in self.details)])

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"[\\|*_`\[\]<>&$~#]", r"\\\g<0>", _one_line(text))

        head, *rows = (" | ".join(escaped(cell.strip()) for cell in row) for row in self.rows())
        sides = " | ".join("--:" if column.is_number else "---" for column in self.columns)
        lines = [f"| {row} |" for row in (head, sides, *rows)]
        body = (
            "\n\n".join([escaped(self.title), "\n".join(lines), *map(escaped, self.notes)]) + "\n"
        )
        return "\n".join([body, *(each.markdown() for each in self.details)])

    def html(self) -> str:
        sides = ["right" if column.is_number else "left" for column in self.columns]

        def escaped(text: str) -> str:  # A notebook would set what stands between two $ as maths.
            return html.escape(text).replace("$", "<span>$</span>")

        def line(tag: str, row: tuple[str, ...]) -> str:
            pairs = zip(sides, map(escaped, row), strict=True)
            cells = (f'<{tag} style="text-align: {side}">{cell}</{tag}>' for side, cell in pairs)
            return f"<tr>{''.join(cells)}</tr>"

        head, *rows = self.rows()
        body = line("th", head) + "".join(line("td", row) for row in rows)
        notes = "<br>".join(map(escaped, self.notes))
        markup = f"<table><caption>{escaped(self.title)}</caption>{body}</table><p>{notes}</p>"
        return markup + "".join(each.html() for each in self.details)

    def latex(self) -> str:
        head, *rows = (" & ".join(map(as_latex, row)) + r" \\" for row in self.rows())
        sides = "".join("r" if column.is_number else "l" for column in self.columns)
        lines = [f"% {_one_line(text)}" for text in (self.title, *self.notes)]
        lines += [rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *rows, r"\hline"]
        body = "\n".join([*lines, r"\end{tabular}"]) + "\n"
        return "\n".join([body, *(each.latex() for each in self.details)])


class Tabular(abc.ABC):
    """A result that prints as a table, shows as one in a notebook, and gives it in other forms."""

    @abc.abstractmethod
    def _table(self) -> Table: ...

    @abc.abstractmethod
    def _records(self) -> Sequence[Mapping[str, object]]:
        """The rows of :meth:`to_frame`."""

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def to_markdown(self) -> str:
        """The printed table, with its title and notes."""
        return self._table().markdown()

    def to_latex(self) -> str:
        """The printed table as a ``tabular`` that needs no package, below its notes as comments."""
        return self._table().latex()

    def to_frame(self) -> "pandas.DataFrame":
        """The rows as numbers. An interval's ends are the columns ``NAME_low`` and
        ``NAME_high``."""
        return data_frame(map(flattened, self._records()))


def data_frame(data: object) -> "pandas.DataFrame":
    try:
        import pandas
    except ModuleNotFoundError:
        raise ModuleNotFoundError("to_frame needs pandas. Run: pip install pandas") from None
    return pandas.DataFrame(data)


def with_first_row(columns: Sequence[Column], *cells: str) -> list[Column]:
    """The new row is blank after these cells."""
    row = [*cells, *[""] * (len(columns) - len(cells))]
    pairs = zip(row, columns, strict=True)
    return [column._replace(cells=[cell, *column.cells]) for cell, column in pairs]


def all_columns(rows: Sequence[Mapping[str, object]]) -> list[str]:
    """The names that any of the rows has, in order."""
    return list(dict.fromkeys(name for row in rows for name in row))


def flattened(record: Mapping[str, object]) -> dict[str, object]:
    """With three plain numbers in place of each estimate."""
    found: dict[str, object] = {}
    for name, value in record.items():
        found[name] = value
        if isinstance(value, Estimate):
            found |= {name: float(value), f"{name}_low": value.low, f"{name}_high": value.high}
    return found


def _width(columns: Sequence[Column]) -> int:
    return sum(2 + max(map(len, [column.heading, *column.cells])) for column in columns) - 2


def _wrapped(text: str) -> str:
    return textwrap.fill(
        text, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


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
