"""Reads the times and values of a schedule or an observation, from a long or a wide table."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from hivstoch.errors import InputError, few
from hivstoch.expressions.tree import number_text
from hivstoch.expressions.written_numbers import Convention, is_missing, readings, split_bound
from hivstoch.model.distributions.observations import ARGUMENTS
from hivstoch.model.strata.subscripts import Cell
from hivstoch.model.tables.selection import Request, Selection, comparable
from hivstoch.model.tables.sheets import Row, address
from hivstoch.model.tables.table import Table, cell_of, find_table, text_of
from hivstoch.model.tables.times import Times, find_wide, heading_times, time_column
from hivstoch.model.values import TABLE_KEYS


class _Point(NamedTuple):
    cell: Cell
    time: float
    value: float | str  # text for a bound
    arguments: dict[str, float]
    row: Row


def inline_series(request: Request) -> dict[str, Any]:
    """Return the entry with lists read from its table, in place of the keys that name the table."""
    reader = _SeriesReader(request)
    points = reader.points()
    found = {key: value for key, value in request.entry.items() if key not in TABLE_KEYS}
    lists: dict[str, Any] = {
        "times": [point.time for point in points],
        "values": [point.value for point in points],
        **{key: [point.arguments[key] for point in points] for key in reader.arguments},
    }
    if reader.selection.is_by_cell:
        lists["cells"] = [request.levels_text(point.cell) for point in points]
    return lists | {"between": "linear"} | found if reader.is_schedule else found | lists


def _table(request: Request) -> Table:
    entry, label = request.entry, request.label
    if "column" not in entry:
        if "time_column" in entry or not (wide := find_wide(request.sheets, label)):
            raise InputError(f"needs a `column`, the heading of the values in {label}.")
        return wide
    table = find_table(request.sheets, entry["column"], label)
    wide = find_wide([table.sheet], label)
    if wide and wide.header < table.header and _is_data(table):
        raise InputError(
            f"{label} has no column {entry['column'][:80]!r}. Its years are columns, so leave out "
            "`column`, and choose a row with `where`."
        )
    return table


def _is_data(table: Table) -> bool:
    """Return True if what was taken for the header is a row of numbers."""
    return any(readings(split_bound(cell)[0]) for cell in table.sheet.rows[table.header][1])


class _SeriesReader:
    def __init__(self, request: Request) -> None:
        self._request, entry = request, request.entry
        self.is_schedule, self._is_wide = request.rule.path[0] == "schedules", "column" not in entry
        self._table = table = _table(request)
        self.selection = Selection(request, table, may_share=self.is_schedule)
        self.arguments = {
            key: table.column(entry[key]["column"])
            for key in ARGUMENTS
            if isinstance(entry.get(key), dict)
        }
        self._used = self.selection.columns | set(self.arguments.values())
        self._errors: list[str] = []
        if self._is_wide:
            self._across, self._time_column = heading_times(request, table), -1
            self._check_one_row_each()
            times, heading = list(self._across.values()), "year"
        else:
            values = table.column(entry["column"])
            self._across = {values: None}
            self._time_column = time_column(request, table, values, self._used)
            times = [cell_of(row, self._time_column) for _, row in table.body]
            heading = table.headings[self._time_column]
        read = [*self._across, *self.arguments.values(), *[self._time_column] * (not self._is_wide)]
        self._used.update(read)
        cells = (split_bound(cell_of(r[1], at))[0] for _, r in self.selection.rows for at in read)
        self._convention = Convention.of(cells, entry.get("decimal"), table.sheet.delimiter)
        try:
            self._times = Times(request, times, heading, self._convention)
        except InputError as error:
            raise InputError(f"{table.label}: {error}") from None

    def points(self) -> list[_Point]:
        """Return the data, or raise one InputError that lists the invalid cells."""
        found, empty, lacking = [], list[str](), defaultdict(list)
        for cell, row in self.selection.rows:
            for column, heading in self._across.items():
                is_empty = is_missing(cell_of(row[1], column))
                if self._is_wide:
                    header = self._table.sheet.rows[self._table.header]
                    time = self._read(header, column, lambda _, at=heading: self._times.time(at))
                elif is_empty and is_missing(cell_of(row[1], self._time_column)):
                    continue
                else:
                    time = self._read(row, self._time_column, self._times.time)
                absent = [k for k, at in self.arguments.items() if is_missing(cell_of(row[1], at))]
                if is_empty:
                    empty.append(address(row[0], column))
                elif absent:
                    lacking[absent[0]].append(str(row[0]))
                else:
                    value = self._read(row, column, self._value)
                    arguments = {key: self._argument(key, row) for key in self.arguments}
                    if time is not None:
                        found.append(_Point(cell, time, value, arguments, row))
        if self._is_wide:
            found.sort(key=lambda point: (point.cell, point.time))
        elif self.is_schedule:
            self._check_order(found)
        self._table.raise_for(list(dict.fromkeys(self._errors)))
        self._report(found, list(dict.fromkeys(empty)), lacking)
        return found

    def _read(self, row: Row, column: int, read: Callable[..., Any]) -> Any:
        try:
            return read(cell_of(row[1], column))
        except InputError as error:
            self._errors.append(f"cell {self._table.place(row[0], column)}: {error}")
            return None

    def _value(self, cell: Any) -> float | str:
        number, is_bound = (cell, False) if self.is_schedule else split_bound(cell)
        value = self._convention.number(number, self._request.entry.get("factor", 1))
        return f"<{value!r}" if is_bound else value

    def _argument(self, key: str, row: Row) -> Any:
        factor = self._request.entry[key].get("factor", 1)
        return self._read(row, self.arguments[key], lambda c: self._convention.number(c, factor))

    def _report(self, found: list[_Point], empty: list[str], lacking: dict[str, list[str]]) -> None:
        entry, label, notes = self._request.entry, self._table.label, self._request.notes
        for key, rows in lacking.items():
            notes.append(f"{label}: rows without a `{key}` are left out: {few(rows)}.")
        if not found:
            why = f"No row with a value has a `{next(iter(lacking))}`" if lacking else ""
            why = why or f"These cells are empty or marked as missing: {few(empty)}" * bool(empty)
            raise InputError(f"{label} has no values for it. {why}".removesuffix(". ") + ".")
        if self.is_schedule:
            notes += [f"{label}: cells without a value are skipped: {few(empty)}."] * bool(empty)
            return
        is_unscaled = "sd" in self.arguments and "factor" in entry and "factor" not in entry["sd"]
        if is_unscaled and entry["distribution"].lower() == "normal":
            raise InputError(
                "has a `factor` for its values, so say whether the column of `sd` needs it too: "
                f"write sd = {{ column = ..., factor = {number_text(entry['factor'])} }}, or "
                "factor = 1 there."
            )
        self._check_repeats(found)

    def _check_one_row_each(self) -> None:
        first: dict[Cell, Row] = {}
        for cell, row in self.selection.rows:
            if first.setdefault(cell, row) is not row:
                others = [at for at in range(len(self._table.headings)) if at not in self._across]
                raise InputError(
                    f"{self._table.label} has more than one row for it. Choose one with `where`."
                    f"{self._difference(first[cell], row, others)}"
                )

    def _difference(self, one: Row, other: Row, columns: Sequence[int]) -> str:
        """Return a sentence on the first of `columns` in which two rows differ, if any."""
        for column in (column for column in columns if self._table.headings[column]):
            cells = [cell_of(row[1], column) for row in (one, other)]
            if comparable(cells[0]) != comparable(cells[1]):
                values = " and ".join(repr(text_of(cell)[:40]) for cell in cells)
                heading = self._table.headings[column][:40]
                return f" Rows {one[0]} and {other[0]} have {values} under {heading!r}."
        return ""

    def _check_order(self, points: Sequence[_Point]) -> None:
        """Record an error for each time of a schedule that is not later than the one above it."""
        by_cell = defaultdict(list)
        for point in points:
            by_cell[point.cell].append(point)
        unused = [at for at in range(len(self._table.headings)) if at not in self._used]
        for before, point in (pair for own in by_cell.values() for pair in pairwise(own)):
            if point.time > before.time:
                continue
            other, time = address(before.row[0], self._time_column), number_text(point.time)
            if point.time == before.time:
                problem = f"repeats the time {time} of {other}. Keep one."
            else:
                order = f"{time} follows {number_text(before.time)} in {other}"
                problem = f"has unsorted times: {order}. Sort the rows by time."
            if differ := self._difference(before.row, point.row, unused):
                problem += f"{differ} `where` or `strata` can tell them apart."
            self._errors.append(
                f"cell {self._table.place(point.row[0], self._time_column)}: {problem}"
            )

    def _check_repeats(self, points: Sequence[_Point]) -> None:
        """Two values at one time may be repeated measurements, or a forgotten `where`."""
        label, first, owner = self._table.label, dict[Any, Row](), dict[int, Cell]()
        unused = [at for at in range(len(self._table.headings)) if at not in self._used]
        note = ""
        for cell, time, _, _, row in points:
            if owner.setdefault(row[0], cell) != cell:
                raise InputError(
                    f"`strata` gives row {row[0]} of {label} to more than one level, which would "
                    "count it twice. Observe the levels' sum under a key of its own, with `where`."
                )
            if (other := first.setdefault((cell, time), row)) is row:
                continue
            repeats = f"{label} has more than one value at time {number_text(time)}"
            words = [at for at in unused if _is_label(cell_of(row[1], at), cell_of(other[1], at))]
            if differ := self._difference(other, row, words):
                raise InputError(
                    f"{repeats}.{differ} Choose rows with `where` or `strata`. To keep both, list "
                    "both in `where`."
                )
            if not self._difference(other, row, sorted(self.selection.columns)):
                note = note or f"{repeats}, and each counts.{self._difference(other, row, unused)}"
        self._request.notes += [note] * bool(note)


def _is_label(*cells: Any) -> bool:
    return not any(is_missing(cell) or readings(split_bound(cell)[0]) for cell in cells)
