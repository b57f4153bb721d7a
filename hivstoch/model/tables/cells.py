"""Reads the cells of a stratified value from a labelled matrix, or from a long table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hivstoch.errors import InputError, suggest
from hivstoch.model.strata.rules import Rule
from hivstoch.model.strata.subscripts import Cell, Shape, Strata
from hivstoch.model.tables.numbers import Convention
from hivstoch.model.tables.schedule import Table, cell_of, chosen_sheets, find_table, heading_key
from hivstoch.model.tables.sheets import Row, Sheet, address, is_empty

_Place = tuple[Cell, Row, int]  # the positions of a value's levels, its row and its column


def inline_cells(
    rule: Rule, shape: Shape, strata: Strata, sheets: list[Sheet], label: str
) -> dict[str, Any]:
    """Return the rule's entry with a `value` read from `sheets`, nested in subscript order."""
    entry = rule.entry
    if not rule.free:
        raise InputError("is one value, so it cannot come from a `file`. Give its key an index.")
    reader = _CellReader(rule, shape, strata)
    sheets = chosen_sheets(sheets, entry.get("sheet"), label)
    if "column" in entry:
        table = find_table(sheets, entry["column"], label)
        places = list(reader.long(table, table.column(entry["column"])))
    else:
        table = reader.find_matrix(sheets, label)
        places = list(reader.matrix(table))
    kept = {key: entry[key] for key in ("about", "read_as") if key in entry}
    return {"value": reader.nested(reader.numbers(table, places), ()), **kept}


class _CellReader:
    def __init__(self, rule: Rule, shape: Shape, strata: Strata) -> None:
        self._rule, self._shape, self._strata = rule, shape, strata
        self._axes = tuple(shape[place] for place in rule.free.values())

    def _position(self, stratum: str, cell: Any) -> int | None:
        is_whole = isinstance(cell, float) and cell.is_integer()
        return self._strata.position(stratum, str(int(cell) if is_whole else cell))

    def _level(self, table: Table, stratum: str, row: Row, column: int) -> int:
        cell = cell_of(row[1], column)
        if (position := self._position(stratum, cell)) is not None:
            return position
        text = "" if is_empty(cell) else str(cell).strip()[:40]
        raise InputError(
            f"{table.label}, cell {address(row[0], column)}: {text!r} is not a level of {stratum}."
            f"{suggest(text, self._strata.levels[stratum])}"
        )

    def _rows(self, table: Table) -> Iterator[Row]:
        for row in table.body:
            if error := table.row_error(*row):
                raise InputError(f"{table.label}, {error}")
            yield row

    def long(self, table: Table, values: int) -> Iterator[_Place]:
        """A stratum's column has its name, or that of its index if the key has it twice.

        Where the key names a level and the table has its stratum, other levels' rows are skipped.
        """
        headings, columns = set(map(heading_key, table.headings)), []
        for index, stratum in zip(self._rule.free, self._axes, strict=True):
            is_twice = self._axes.count(stratum) > 1
            by_index = heading_key(stratum) not in headings and heading_key(index) in headings
            if is_twice and heading_key(index) not in headings:
                raise InputError(
                    f"{table.label} needs a column for each index of {stratum}, named as in the "
                    f"key, and has no column {index!r}."
                )
            columns.append(table.column(index if is_twice or by_index else stratum))
        wanted = [
            (stratum, table.column(stratum), at)
            for place, at in self._rule.fixed.items()
            if self._shape.count(stratum := self._shape[place]) == 1
            and heading_key(stratum) in headings
        ]
        for row in self._rows(table):
            if all(self._level(table, each, row, column) == at for each, column, at in wanted):
                pairs = zip(self._axes, columns, strict=True)
                yield tuple(self._level(table, each, row, at) for each, at in pairs), row, values

    def find_matrix(self, sheets: list[Sheet], label: str) -> Table:
        """Return the table whose header names the most levels of the key's second index."""
        if len(self._axes) != 2:
            raise InputError(
                "needs a `column`, and a table with a row for each cell. Only a key with two "
                "indices can take a matrix."
            )
        best: list[tuple[int, Table]] = []
        for sheet in sheets:
            counts = [self._levels_in(row[1:]) for _, row in sheet.rows[:200]]
            if any(counts):
                title = f"{label}, sheet {sheet.name!r}" if sheet.name else label
                best.append((max(counts), Table(sheet, counts.index(max(counts)), title)))
        if not best:
            raise InputError(
                f"{label} needs the levels of {self._axes[1]} across the top and those of "
                f"{self._axes[0]} down the first column. For a long table, give its `column`."
            )
        if len(best) > 1 and best[0][1].sheet.name:
            names = ", ".join(repr(table.sheet.name) for _, table in best)
            raise InputError(
                f"{label} has a matrix in the sheets {names}. Choose one with `sheet`."
            )
        return max(best, key=lambda pair: pair[0])[1]

    def _levels_in(self, cells: Sequence[Any]) -> int:
        return len({self._position(self._axes[1], cell) for cell in cells} - {None})

    def matrix(self, table: Table) -> Iterator[_Place]:
        header = table.sheet.rows[table.header]
        columns = {
            column: self._level(table, self._axes[1], header, column)
            for column, cell in enumerate(header[1])
            if column and not is_empty(cell)
        }
        for row in self._rows(table):
            down = self._level(table, self._axes[0], row, 0)
            yield from (((down, across), row, column) for column, across in columns.items())

    def numbers(self, table: Table, places: list[_Place]) -> dict[Cell, float]:
        """Return each cell's number. A cell that is repeated or missing is an error."""
        texts = (cell_of(row[1], column) for _, row, column in places)
        convention = Convention.of(texts, self._rule.entry.get("decimal"), table.sheet.delimiter)
        found: dict[Cell, float] = {}
        for cell, (number, row), column in places:
            try:
                if cell in found:
                    first = next(address(r[0], at) for other, r, at in places if other == cell)
                    raise InputError(f"repeats {self._name(cell)}, given in {first}. Keep one.")
                found[cell] = convention.number(cell_of(row, column))
            except InputError as error:
                raise InputError(
                    f"{table.label}, cell {address(number, column)}: {error}"
                ) from None
        if missing := next((c for c in self._strata.cells(self._axes) if c not in found), None):
            count = self._strata.count_cells(self._axes) - len(found) - 1
            more = f", and {count:,} more" * bool(count)
            raise InputError(f"{table.label} is missing a value for {self._name(missing)}{more}.")
        return found

    def _name(self, cell: Cell) -> str:
        return self._strata.cell_name("", self._axes, cell)

    def nested(self, numbers: Mapping[Cell, float], outer: Cell) -> Any:
        if len(outer) == len(self._axes):
            return numbers[outer]
        size = len(self._strata.levels[self._axes[len(outer)]])
        return [self.nested(numbers, (*outer, at)) for at in range(size)]
