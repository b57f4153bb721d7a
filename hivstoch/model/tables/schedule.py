"""Reads a schedule's `times` and `values` from the table that its `file` and `column` name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

from hivstoch.errors import InputError, suggest
from hivstoch.expressions.lexer import plain
from hivstoch.expressions.tree import number_text
from hivstoch.model.tables.numbers import Convention, readings
from hivstoch.model.tables.sheets import Row, Sheet, address, is_empty

_TIME_HEADINGS = (r"(?i)time( ?\(.*\))?", r"t( ?\(.*\))?", r"(?i)(year|month|week|day)s?")
_MAX_ERRORS = 10
_HEADER_WITHIN = 200  # rows that are not blank


def inline(entry: Mapping[str, Any], sheets: list[Sheet], label: str) -> dict[str, Any]:
    """Return the schedule `entry` with its numbers read from `sheets`. Errors name the cells."""
    table = find_table(chosen_sheets(sheets, entry.get("sheet"), label), entry["column"], label)
    column = table.column(entry["column"])
    wanted = entry.get("time_column")
    time_index = table.time_column(column) if wanted is None else table.column(wanted)
    if time_index == column:
        raise InputError(f"{table.label}: the times and the values need a column each.")
    times, values = table.numbers(time_index, column, entry.get("decimal"))
    return {"times": times, "values": values, "between": entry.get("between", "linear")}


def heading_key(heading: Any) -> str:
    """Return a heading normalised for comparison."""
    return "" if heading is None else plain(str(heading)).casefold()


def cell_of(row: Sequence[Any], column: int) -> Any:
    return row[column] if column < len(row) else None


def _filled(row: Sequence[Any]) -> int:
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
        Table(sheet, header, f"{label}, sheet {sheet.name!r}" if sheet.name else label)
        for sheet in sheets
        if (header := _header(sheet, column)) is not None
    ]
    for sheet in [table.sheet for table in tables] or sheets:
        if sheet.open_quote:
            raise InputError(f"{label}: row {sheet.open_quote} opens a quote and never closes it.")
    if not tables:
        raise InputError(f"{label} has no column {column[:80]!r}.{_column_hint(sheets, column)}")
    if len(tables) > 1 and tables[0].sheet.name:
        names = ", ".join(repr(table.sheet.name) for table in tables)
        raise InputError(f"{label} has that column in the sheets {names}. Choose one with `sheet`.")
    return max(tables, key=lambda table: sum(_filled(row) > 1 for _, row in table.body))


def _header(sheet: Sheet, column: str) -> int | None:
    """Return the index of the header: the last row that names `column` before the numbers begin."""
    found = None
    for index, (_, row) in enumerate(sheet.rows[:_HEADER_WITHIN]):
        if _filled(row) > 1 and heading_key(column) in map(heading_key, row):
            found = index
        elif found is not None and any(map(readings, row)):
            break
    return found


def _column_hint(sheets: list[Sheet], column: str) -> str:
    """Return a hint that lists the likely header: the widest row just above a row of numbers."""
    headers = [
        (number, [str(cell).strip()[:40] for cell in row if not is_empty(cell)])
        for sheet in sheets
        for (number, row), (_, below) in pairwise(sheet.rows[:_HEADER_WITHIN])
        if _filled(row) > 1 and not any(map(readings, row)) and any(map(readings, below))
    ]
    if not headers:
        return " It needs a header row that names a column of times and a column of values."
    number, names = max(headers, key=lambda header: len(header[1]))
    near = suggest(column, names)
    return f" Row {number} has: {', '.join(names[:20])}.{near if 'mean' in near else ''}"


@dataclass(frozen=True)
class Table:
    """A sheet and the index of its header row."""

    sheet: Sheet
    header: int
    label: str

    @cached_property
    def headings(self) -> list[str]:
        return ["" if c is None else plain(str(c)) for c in self.sheet.rows[self.header][1]]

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

    def time_column(self, values: int) -> int:
        """Return the index of the time column: one with a usual heading, or the only other one."""
        others = {i: heading for i, heading in enumerate(self.headings) if heading and i != values}
        for pattern in (*_TIME_HEADINGS, ".*"):
            if found := [i for i, heading in others.items() if re.fullmatch(pattern, heading)]:
                break
        if len(found) != 1:
            raise InputError(
                f"{self.label}: say which column holds the times, with `time_column`. "
                f"Choose from: {', '.join(list(others.values())[:20])}."
            )
        return found[0]

    def numbers(self, time_index: int, column: int, decimal: str | None) -> list[list[float]]:
        """Return the times and the values, or raise one InputError that lists the invalid cells."""
        if not self.body:
            raise InputError(f"{self.label} has no rows under its header.")
        cells = (cell_of(row, index) for _, row in self.body for index in (time_index, column))
        convention = Convention.of(cells, decimal, self.sheet.delimiter)
        found: dict[int, dict[int, float]] = {time_index: {}, column: {}}
        errors = []
        for number, row in self.body:
            if problem := self.row_error(number, row):
                errors.append(problem)
            for index in () if problem else found:
                try:
                    found[index][number] = convention.number(cell_of(row, index))
                except InputError as error:
                    errors.append(f"cell {self._place(number, index)}: {error}")
        errors += self._order_errors(found[time_index], time_index)
        if len(errors) == 1:
            raise InputError(f"{self.label}, {errors[0]}")
        if errors:
            listed = "".join(f"\n    {error}" for error in errors[:_MAX_ERRORS])
            more = "\n    ..." * (len(errors) > _MAX_ERRORS)
            raise InputError(f"{self.label} has {len(errors)} faulty cells:{listed}{more}")
        return [list(found[index].values()) for index in found]

    def _place(self, number: int, column: int) -> str:
        return f"{address(number, column)} (row {number}, column {self.headings[column][:40]!r})"

    def row_error(self, number: int, row: Sequence[Any]) -> str | None:
        """Return a message if a row of numbers begins with #, or a comma has split a number."""
        if _has_hash(row):
            return f"cell A{number}: begins with # in a row of numbers. Delete the # or the row."
        if self.sheet.delimiter != ",":
            return None
        width = max(index for index, heading in enumerate(self.headings) if heading) + 1
        if len(row) <= width or not readings(row[width]):
            return None
        return (
            f"cell {address(number, width)}: row {number} has more cells than the header. If a "
            "number holds a comma, put it in quotes or separate the columns with semicolons."
        )

    def _order_errors(self, times: dict[int, float], time_index: int) -> list[str]:
        """Return a message for each time that is not later than the one above it."""
        errors = []
        for (above, before), (number, time) in pairwise(times.items()):
            if time > before:
                continue
            place, other = f"cell {self._place(number, time_index)}", address(above, time_index)
            if time == before:
                problem = f"repeats the time {number_text(time)} of {other}. Keep one."
            else:
                order = f"{number_text(time)} follows {number_text(before)} in {other}"
                problem = f"has unsorted times: {order}. Sort the rows by time."
            errors.append(f"{place}: {problem}")
        return errors


def _has_hash(row: Sequence[Any]) -> bool:
    """Return True if a row begins with #, other than in a spreadsheet error such as #N/A."""
    return isinstance(row[0], str) and re.match(r"#(?![A-Z/0]+[!?]|N/A)", row[0]) is not None


def _is_footnote(row: Sequence[Any]) -> bool:
    """Return True if a row holds only words, such as 'Source: the 2020 survey'."""
    cells = [cell for cell in row if not is_empty(cell)]
    in_words = all(isinstance(cell, str) and not readings(cell) for cell in cells)
    return in_words and re.match(r"[\s*]*[^\W\d]", cells[0]) is not None
