"""Finds a table's times, in a column or across its header, and reads them as the model's time."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from hivstoch.errors import InputError, few
from hivstoch.expressions.written_numbers import Convention, is_missing, readings
from hivstoch.model.tables.dates import NO_TIME_ZERO, Dates, is_date
from hivstoch.model.tables.selection import Request
from hivstoch.model.tables.sheets import Sheet, address
from hivstoch.model.tables.table import HEADER_WITHIN, Table, best_table, filled, text_of

_HEADINGS = (r"(?i)time( ?\(.*\))?", r"t( ?\(.*\))?", r"(?i)(year|month|week|day)s?")
_DATE_HEADING = r"(?i)dates?( ?\(.*\))?"
_YEAR = r"(?:1[89]|2[01])\d\d"
_YEAR_HEADING = re.compile(rf"(?:X|YR?)?({_YEAR})(?:\.0+| ?\(YR\1\)| ?\*+)?")  # brackets are round
_CALENDAR_YEARS = (1800, 2200)
_SERIAL_DATE = 10_000  # a spreadsheet counts days from 1900, so this is 1927


def time_column(request: Request, table: Table, values: int, taken: Collection[int]) -> int:
    """Return the column that `time_column` names, one with a usual heading, or the last left."""
    if wanted := request.entry.get("time_column"):
        if (column := table.column(wanted)) == values:
            raise InputError(f"{table.label}: the times and the values need a column each.")
        return column
    others = {i: heading for i, heading in enumerate(table.headings) if heading and i != values}
    patterns = [*_HEADINGS]
    patterns.insert(2 if request.calendar else 3, _DATE_HEADING)
    found = [i for i in others if i not in taken]
    for pattern in patterns:
        if usual := [i for i, heading in others.items() if re.fullmatch(pattern, heading)]:
            found = usual
            break
    if len(found) != 1:
        raise InputError(
            f"{table.label}: say which column holds the times, with `time_column`. "
            f"Choose from: {', '.join(list(others.values())[:20])}."
        )
    return found[0]


def find_wide(sheets: Sequence[Sheet], label: str) -> Table | None:
    """Return the table that has years or dates across its header, if there is one."""
    tables = []
    for sheet in sheets:
        widest = 0
        for index, (_, row) in enumerate(sheet.rows[:HEADER_WITHIN]):
            times = [cell for cell in row if _heading_time(cell) is not None]
            if any(readings(cell) for cell in row if cell not in times):
                break
            if len(times) > 1 and filled(row) > widest:  # else it is data under a header
                tables.append(Table.within(sheet, index, label))
                break
            widest = max(widest, filled(row))
    return best_table(tables, label, "years as columns") if tables else None


def _heading_time(cell: Any) -> Any:
    if match := _YEAR_HEADING.fullmatch(text_of(cell, normalised=True)):
        return int(match[1])
    return cell if is_date(cell) else None


def heading_times(request: Request, table: Table) -> dict[int, Any]:
    """Return the year or the date of each column that has one as its heading."""
    number, header = table.sheet.rows[table.header]
    found, columns = {}, dict[Any, int]()
    for column, cell in enumerate(header):
        if (time := _heading_time(cell)) is None:
            continue
        found[column] = time
        if columns.setdefault(time, column) != column:
            cells = f"{address(number, columns[time])} and {address(number, column)}"
            raise InputError(f"{table.label}: cells {cells} are both {time}. Rename one.")
    years = ((heading, re.search(_YEAR, heading)) for heading in table.headings)
    others = [h for h, year in years if year and int(year[0]) not in columns and not is_date(h)]
    if others := [h for h in others if table.headings.index(h) not in found]:
        names = few([repr(heading[:40]) for heading in others])
        request.notes.append(
            f"{table.label}: columns that are not plain years are left out: {names}."
        )
    return found


class Times:
    """Reads times, given all the `cells` of their column and its `heading`."""

    def __init__(
        self, request: Request, cells: Sequence[Any], heading: str, convention: Convention
    ) -> None:
        self._calendar, self._convention, self._heading = request.calendar, convention, heading
        self._dates, self._are_years = None, False
        if not self._calendar:
            return
        cells = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
        if any(map(is_date, cells)):
            self._dates = Dates(cells, self._calendar, request.entry.get("date_order"))
        elif re.search(r"(?i)\b(year|date)s?\b", heading):
            low, high = _CALENDAR_YEARS
            numbers = [min(each.values()) for cell in cells if (each := readings(cell))]
            self._are_years = all(low <= number < high for number in numbers)

    def time(self, cell: Any) -> float:
        if is_date(cell):
            if not self._dates:
                raise InputError(f"{text_of(cell)[:40]!r} {NO_TIME_ZERO}")
            return self._dates.time(cell)
        if self._dates and not is_missing(cell):
            raise InputError(f"{text_of(cell)[:40]!r} is not a date, as the other times are.")
        number = self._convention.number(cell)
        if self._calendar and self._are_years and number < _CALENDAR_YEARS[1]:
            return self._calendar.time_of_year(number)
        if re.fullmatch(_DATE_HEADING, self._heading) and number > _SERIAL_DATE:
            raise InputError(f"{text_of(cell)} is a date as one number. Write it like 2014-11-09.")
        return number
