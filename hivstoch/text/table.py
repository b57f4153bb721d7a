"""A titled table of values, and its rendering as plain text and as HTML."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from markupsafe import Markup

from hivstoch.text.numbers import rounded

if TYPE_CHECKING:
    import pandas as pd

Formats = Mapping[str, Callable[[Any], str]]


@dataclass(frozen=True)
class Table:
    """A table for people to read. Cells hold values, and become text only when rendered.

    `formats` maps a header to the function that formats that column's numbers, in place of
    `rounded`. In HTML, all text is escaped unless it is `Markup`.
    """

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]
    formats: Formats = field(default_factory=dict)

    @classmethod
    def of(cls, title: str, frame: "pd.DataFrame", formats: Formats | None = None) -> "Table":
        """Return a table with a DataFrame's columns and rows."""
        rows = list(frame.itertuples(index=False, name=None))
        return cls(title, [str(column) for column in frame.columns], rows, formats or {})

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers or Booleans, and so is aligned right."""
        columns = range(len(self.headers))
        return [any(isinstance(row[k], Real | np.bool_) for row in self.rows) for k in columns]

    def cells(self, most: int | None = None) -> list[list[str]]:
        """Return the rows as text. Rows beyond the first `most` are replaced by their count."""
        cells = [list(map(self._cell, self.headers, row)) for row in self.rows[:most]]
        if hidden := len(self.rows) - len(cells):
            cells.append([f"and {hidden:,} more", *[""] * (len(self.headers) - 1)])
        return cells

    def _cell(self, header: str, value: Any) -> str:
        is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        return self.formats.get(header, rounded)(value) if is_number else rounded(value)

    def text(self, most: int | None = None) -> str:
        """Return the title and the aligned columns as plain text."""
        columns = [
            [(cell.rjust if right else cell.ljust)(max(map(len, column))) for cell in column]
            for right, *column in zip(self.numeric, self.headers, *self.cells(most), strict=True)
        ]
        return "\n".join([self.title, *("  ".join(r).rstrip() for r in zip(*columns, strict=True))])

    def html(self, most: int | None = None) -> Markup:
        """Return a <table> element, without the title."""
        classes = [' class="number"' * right for right in self.numeric]
        head = "".join(f'<th scope="col"{c}>{{}}</th>' for c in classes)
        row = Markup("<tr>" + "".join(f"<td{c}>{{}}</td>" for c in classes) + "</tr>\n")
        body = Markup("").join(row.format(*cells) for cells in self.cells(most))
        whole = Markup(f"<table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{{}}</tbody>\n</table>")
        return whole.format(*self.headers, body)
