"""The one table, and its forms as text and as CSV. The PDF and the window draw its `cells`."""

import codecs
import csv
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

from srop_core.text import one_line

Row = Mapping[str, Any]  # a table mixes texts, numbers and gaps, and each column knows its own
# Where semicolons separate, a comma-separated file's quotes protect nothing, so a cell can start after any of these.
_FORMULA_START = re.compile(r'(?:^|(?<=[;,|]))(?=[ "]*[-+=@＝＋－＠])')


class Column(NamedTuple):
    """What a reader is shown of each row: a format string over its keys, or a function of it."""

    title: str
    shown: str | Callable[[Row], str]
    left: bool = False  # words are set to the left, and numbers to the right

    def text(self, row: Row) -> str:
        """Empty where the row lacks a value that the format string needs."""
        if callable(self.shown):
            return self.shown(row)
        try:
            return self.shown.format_map({key: value for key, value in row.items() if value is not None})
        except KeyError:
            return ""


@dataclass(frozen=True)
class Table:
    """Rows of named values. People read `columns`, which round them; a CSV file gets the values of `keys`."""

    title: str
    rows: Sequence[Row]
    columns: Sequence[Column] = ()
    keys: Sequence[str] = ()

    @classmethod
    def labelled(cls, title: str, pairs: Iterable[tuple[str, str | None]]) -> "Table":
        """A label and a text in each row, and no headings. Pairs without a text are left out."""
        rows = [{"label": label, "text": text} for label, text in pairs if text]
        return cls(title, rows, [Column("", "{label}", left=True), Column("", "{text}", left=True)])

    def cells(self, typeset: bool = False) -> list[list[str]]:
        """A text for each row and column. `typeset` gives numbers a true minus sign, and a dash if they are missing."""

        def text(column: Column, row: Row) -> str:
            plain = column.text(row)
            return plain.replace("-", "−") or "–" if typeset and not column.left else plain

        return [[text(column, row) for column in self.columns] for row in self.rows]

    def values(self) -> list[list[object]]:
        return [[row.get(key) for key in self.keys] for row in self.rows]

    def lines(self, indent: str = "  ") -> list[str]:
        """For a terminal: the title, the headings and the rows."""
        headings = [column.title for column in self.columns]
        rows = [headings] * any(headings) + self.cells()
        widths = [max(map(len, texts)) for texts in zip(*rows, strict=True)]
        forms = (f"{{:{'<' if one.left else '>'}{width}}}" for one, width in zip(self.columns, widths, strict=False))
        line = indent + "  ".join(forms)
        return [self.title] * bool(self.title) + [line.format(*row).rstrip() for row in rows if self.rows]


def cell(value: object) -> object:
    """A value for a spreadsheet. An apostrophe goes before whatever could start a formula."""
    if isinstance(value, str):
        return _FORMULA_START.sub("'", one_line(value))
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    return value


def put_table(file: IO[bytes], keys: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """CSV, a row at a time. The byte-order mark makes spreadsheets read it as UTF-8."""
    writer = csv.writer(codecs.getwriter("utf-8-sig")(file))
    writer.writerow(map(cell, keys))
    writer.writerows(map(cell, row) for row in rows)
