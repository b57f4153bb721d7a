"""Finds the table in a file's sheets: its header, its columns and its rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

from hivstoch.errors import InputError, did_you_mean, suggest
from hivstoch.expressions.lexer import plain
from hivstoch.expressions.written_numbers import is_empty, readings, split_bound
from hivstoch.model.tables.dates import is_date
from hivstoch.model.tables.sheets import Row, Sheet, address

_MAX_ERRORS = 10
HEADER_WITHIN = 200  # rows that are not blank


def text_of(cell: Any, *, normalised: bool = False) -> str:
    """Return a cell as text, with 15.0 as 15."""
    is_whole = isinstance(cell, float) and cell.is_integer()
    text = "" if cell is None else str(int(cell) if is_whole else cell).strip()
    return plain(text) if normalised else text


def heading_key(heading: Any) -> str:
    """Return a heading normalised for comparison."""
    return text_of(heading, normalised=True).casefold()


def cell_of(row: Sequence[Any], column: int) -> Any:
    return row[column] if column < len(row) else None


def filled(row: Sequence[Any]) -> int:
    return sum(not is_empty(cell) for cell in row)


def chosen_sheets(sheets: list[Sheet], wanted: str | None, label: str) -> list[Sheet]:
    if wanted is None:
        return sheets
    if any(sheet.delimiter for sheet in sheets):
        raise InputError(f"{label} is a text file, so it has no `sheet`.")
    if found := [sheet for sheet in sheets if heading_key(sheet.name) == heading_key(wanted)]:
        return found
    hint = suggest(wanted, [sheet.name for sheet in sheets])
    raise InputError(f"{label} has no sheet {wanted[:80]!r}.{hint}")


def find_table(sheets: list[Sheet], column: str, label: str) -> "Table":
    """Return the table that has `column`; for a text file, by the delimiter that fits best."""
    tables = [
        Table.within(sheet, header, label)
        for sheet in sheets
        if (header := _header(sheet, column)) is not None
    ]
    if not tables:
        check_quotes(sheets, label)
        raise InputError(f"{label} has no column {column[:80]!r}.{_column_hint(sheets, column)}")
    return best_table(tables, label, "that column")


def best_table(tables: Sequence["Table"], label: str, what: str) -> "Table":
    """Return a text file's table by the delimiter that fits best, or a workbook's only one."""
    check_quotes([table.sheet for table in tables], label)
    if len(tables) > 1 and tables[0].sheet.name:
        names = ", ".join(repr(table.sheet.name) for table in tables)
        raise InputError(f"{label} has {what} in the sheets {names}. Choose one with `sheet`.")
    return max(tables, key=lambda table: sum(filled(row) > 1 for _, row in table.body))


def check_quotes(sheets: Sequence[Sheet], label: str) -> None:
    """Raise if a quote is left open in any of the sheets."""
    for sheet in (sheet for sheet in sheets if sheet.open_quote):
        raise InputError(f"{label}: row {sheet.open_quote} opens a quote and never closes it.")


def _header(sheet: Sheet, column: str) -> int | None:
    """Return the index of the header: the last row that names `column` before the numbers begin."""
    found = None
    for index, (_, row) in enumerate(sheet.rows[:HEADER_WITHIN]):
        if filled(row) > 1 and heading_key(column) in map(heading_key, row):
            found = index
            if readings(column):  # a year, which may recur among the numbers
                break
        elif found is not None and any(map(readings, row)):
            break
    return found


def _column_hint(sheets: list[Sheet], column: str) -> str:
    """Return a hint that lists the likely header: the widest row just above a row of numbers."""
    headers = [
        (number, [str(cell).strip()[:40] for cell in row if not is_empty(cell)])
        for sheet in sheets
        for (number, row), (_, below) in pairwise(sheet.rows[:HEADER_WITHIN])
        if filled(row) > 1 and not any(map(readings, row)) and any(map(readings, below))
    ]
    if not headers:
        return (
            " It needs a header row that names a column of times and a column of values. If the "
            "years are columns, leave out `column`."
        )
    number, names = max(headers, key=lambda header: len(header[1]))
    return f" Row {number} has: {', '.join(names[:20])}.{did_you_mean(column, names)}"


@dataclass(frozen=True)
class Table:
    """A sheet and the index of its header row."""

    sheet: Sheet
    header: int
    label: str

    @classmethod
    def within(cls, sheet: Sheet, header: int, file: str) -> "Table":
        return cls(sheet, header, f"{file}, sheet {sheet.name!r}" if sheet.name else file)

    @cached_property
    def headings(self) -> list[str]:
        return [text_of(cell, normalised=True) for cell in self.sheet.rows[self.header][1]]

    @cached_property
    def body(self) -> list[Row]:
        """The rows under the header, without comments and without footnotes at the end."""
        below = self.sheet.rows[self.header + 1 :]
        rows = [(n, row) for n, row in below if not _has_hash(row) or any(map(readings, row))]
        while rows and _is_footnote(rows[-1][1]):
            rows.pop()
        return rows

    def column(self, wanted: str) -> int:
        """Return the index of the column named `wanted`, preferring a match of the same case."""
        number = self.sheet.rows[self.header][0]
        found = [i for i, heading in enumerate(self.headings) if heading == plain(wanted)]
        found = found or [
            i for i, name in enumerate(self.headings) if heading_key(name) == heading_key(wanted)
        ]
        if not found:
            hint = suggest(wanted, filter(None, self.headings))
            raise InputError(f"{self.label} has no column {wanted[:80]!r} in row {number}.{hint}")
        if len(found) > 1:
            cells = " and ".join(address(number, column) for column in found[:5])
            raise InputError(f"{self.label}: cells {cells} share the name {wanted!r}. Rename one.")
        return found[0]

    def place(self, number: int, column: int) -> str:
        return f"{address(number, column)} (row {number}, column {self.headings[column][:40]!r})"

    def raise_for(self, errors: Sequence[str]) -> None:
        """Raise one InputError that lists the `errors` of cells, if there are any."""
        if len(errors) == 1:
            raise InputError(f"{self.label}, {errors[0]}")
        if errors:
            listed = "".join(f"\n    {error}" for error in errors[:_MAX_ERRORS])
            more = "\n    ..." * (len(errors) > _MAX_ERRORS)
            raise InputError(f"{self.label} has {len(errors)} faulty cells:{listed}{more}")

    def check_rows(self) -> None:
        """Raise if there is no row, one of numbers begins with #, or a comma has split a number."""
        if not self.body:
            raise InputError(f"{self.label} has no rows under its header.")
        width = max(index for index, heading in enumerate(self.headings) if heading) + 1
        errors = []
        for number, row in self.body:
            beyond = text_of(cell_of(row, width)) if self.sheet.delimiter == "," else ""
            if _has_hash(row):
                errors.append(
                    f"cell A{number}: begins with # in a row of numbers. Delete the # or the row."
                )
            elif beyond[:1].isdigit() or readings(beyond):
                errors.append(
                    f"cell {address(number, width)}: row {number} has more cells than the header. "
                    "If a number holds a comma, put it in quotes or separate the columns with "
                    "semicolons."
                )
        self.raise_for(errors)


def _has_hash(row: Sequence[Any]) -> bool:
    """Return True if a row begins with #, other than in a spreadsheet error such as #N/A."""
    return isinstance(row[0], str) and re.match(r"#(?![A-Z/0]+[!?]|N/A)", row[0]) is not None


def _is_footnote(row: Sequence[Any]) -> bool:
    """Return True if a row holds only words, such as 'Source: the 2020 survey'."""
    cells = [cell for cell in row if not is_empty(cell)]
    in_words = not is_date(cells[0]) or len(cells) == 1
    in_words &= all(isinstance(c, str) and not readings(split_bound(c, "<>≤≥")[0]) for c in cells)
    return in_words and re.match(r"[\s*]*[^\W\d]", cells[0]) is not None
