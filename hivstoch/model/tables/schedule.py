"""A schedule's `file` and `column`, turned into its `times` and `values`."""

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
_MOST_FAULTS = 10
_HEADER_WITHIN = 200  # rows that are not blank


def inline(entry: Mapping[str, Any], sheets: list[Sheet], label: str) -> dict[str, Any]:
    """The schedule that `entry` takes from a file's `sheets`. An error lists the faulty cells."""
    table = _find(_chosen(sheets, entry.get("sheet"), label), entry["column"], label)
    column = table.column(entry["column"])
    wanted = entry.get("time_column")
    clock = table.time_column(column) if wanted is None else table.column(wanted)
    if clock == column:
        raise InputError(f"{table.label}: the times and the values need a column each.")
    times, values = table.numbers(clock, column, entry.get("decimal"))
    return {"times": times, "values": values, "between": entry.get("between", "linear")}


def _key(heading: Any) -> str:
    return "" if heading is None else plain(str(heading)).casefold()


def _cell(row: Sequence[Any], column: int) -> Any:
    return row[column] if column < len(row) else None


def _filled(row: Sequence[Any]) -> int:
    return sum(not is_empty(cell) for cell in row)


def _chosen(sheets: list[Sheet], wanted: str | None, label: str) -> list[Sheet]:
    if wanted is None:
        return sheets
    if any(sheet.delimiter for sheet in sheets):
        raise InputError(f"{label} is a text file, so it has no `sheet`.")
    if found := [sheet for sheet in sheets if _key(sheet.name) == _key(wanted)]:
        return found
    hint = suggest(wanted, [sheet.name for sheet in sheets])
    raise InputError(f"{label} has no sheet {wanted[:80]!r}.{hint}")


def _find(sheets: list[Sheet], column: str, label: str) -> "_Table":
    tables = [
        _Table(sheet, header, f"{label}, sheet {sheet.name!r}" if sheet.name else label)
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
    """The last row that names `column` before the numbers begin; a title may name it too."""
    found = None
    for index, (_, row) in enumerate(sheet.rows[:_HEADER_WITHIN]):
        if _filled(row) > 1 and _key(column) in map(_key, row):
            found = index
        elif found is not None and any(map(readings, row)):
            break
    return found


def _column_hint(sheets: list[Sheet], column: str) -> str:
    """Takes the widest row just above a row of numbers for the header."""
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
class _Table:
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
        number = self.sheet.rows[self.header][0]
        found = [i for i, heading in enumerate(self.headings) if heading == plain(wanted)]
        found = found or [i for i, name in enumerate(self.headings) if _key(name) == _key(wanted)]
        if not found:
            hint = suggest(wanted, filter(None, self.headings))
            raise InputError(f"{self.label} has no column {wanted[:80]!r} in row {number}.{hint}")
        if len(found) > 1:
            cells = " and ".join(address(number, column) for column in found[:5])
            raise InputError(f"{self.label}: cells {cells} share the name {wanted!r}. Rename one.")
        return found[0]

    def time_column(self, values: int) -> int:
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

    def numbers(self, clock: int, column: int, decimal: str | None) -> list[list[float]]:
        if not self.body:
            raise InputError(f"{self.label} has no rows under its header.")
        cells = (_cell(row, index) for _, row in self.body for index in (clock, column))
        convention = Convention.of(cells, decimal, self.sheet.delimiter)
        found: dict[int, dict[int, float]] = {clock: {}, column: {}}
        faults = []
        for number, row in self.body:
            if stray := self._stray_cell(number, row):
                faults.append(stray)
            for index in () if stray else found:
                try:
                    found[index][number] = convention.number(_cell(row, index))
                except InputError as error:
                    faults.append(f"cell {self._place(number, index)}: {error}")
        self._refuse([*faults, *self._disorder(found[clock], clock)])
        return [list(found[index].values()) for index in found]

    def _place(self, number: int, column: int) -> str:
        return f"{address(number, column)} (row {number}, column {self.headings[column][:40]!r})"

    def _stray_cell(self, number: int, row: Sequence[Any]) -> str | None:
        """What makes a whole row unclear: a leading #, or a number that a comma has cut in two."""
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

    def _disorder(self, times: dict[int, float], clock: int) -> list[str]:
        faults = []
        for (above, before), (number, time) in pairwise(times.items()):
            place, other = f"cell {self._place(number, clock)}", address(above, clock)
            if time == before:
                faults.append(
                    f"{place}: repeats the time {number_text(time)} of {other}. Keep one."
                )
            elif time < before:
                order = f"{number_text(time)} follows {number_text(before)} in {other}"
                faults.append(f"{place}: has unsorted times: {order}. Sort the rows by time.")
        return faults

    def _refuse(self, faults: list[str]) -> None:
        if len(faults) == 1:
            raise InputError(f"{self.label}, {faults[0]}")
        if faults:
            listed = "".join(f"\n    {fault}" for fault in faults[:_MOST_FAULTS])
            more = "\n    ..." * (len(faults) > _MOST_FAULTS)
            raise InputError(f"{self.label} has {len(faults)} faulty cells:{listed}{more}")


def _has_hash(row: Sequence[Any]) -> bool:
    return isinstance(row[0], str) and re.match(r"#(?![A-Z/0]+[!?]|N/A)", row[0]) is not None


def _is_footnote(row: Sequence[Any]) -> bool:
    """Words, such as 'Source: the 2020 survey', and no cell that is or could stand for a number."""
    cells = [cell for cell in row if not is_empty(cell)]
    in_words = all(isinstance(cell, str) and not readings(cell) for cell in cells)
    return in_words and re.match(r"[\s*]*[^\W\d]", cells[0]) is not None
