"""Reads a parameter or a start value from a long table, or its cells from a labelled matrix."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from hivstoch.errors import InputError
from hivstoch.expressions.written_numbers import Convention, is_empty
from hivstoch.model.strata.subscripts import Cell
from hivstoch.model.tables.selection import Levels, Request, Selection, levels_of, report_left_out
from hivstoch.model.tables.sheets import Row, address
from hivstoch.model.tables.table import HEADER_WITHIN, Table, best_table, cell_of, find_table

_Place = tuple[Cell, Row, int]  # the positions of a value's levels, its row and its column


def inline_cells(request: Request) -> dict[str, Any]:
    """Return the entry with a `value` read from its table, nested in subscript order."""
    entry = request.entry
    if "column" in entry:
        table = find_table(request.sheets, entry["column"], request.label)
        column = table.column(entry["column"])
        places = [(cell, row, column) for cell, row in Selection(request, table).rows]
    else:
        table, places = _matrix(request)
    kept = {key: entry[key] for key in ("about", "read_as") if key in entry}
    return {"value": _nested(request, _numbers(request, table, places), ()), **kept}


def _matrix(request: Request) -> tuple[Table, list[_Place]]:
    if len(request.axes) != 2 or "where" in request.entry:
        raise InputError(
            "needs a `column`, and a table with a row for each cell. Only a key with two "
            "indices, and no `where`, can take a matrix."
        )
    down, across = (each for each in levels_of(request) if each.index)
    table = _find_matrix(request, down, across)
    table.check_rows()
    header = table.sheet.rows[table.header]
    columns = [
        (position, column)
        for column, cell in enumerate(header[1])
        if column and not is_empty(cell)
        for position in across.find(table, header, column)
    ]
    rows = [(position, row) for row in table.body for position in down.find(table, row, 0)]
    places: list[_Place] = [((i, j), row, at) for (i, row), (j, at) in product(rows, columns)]
    report_left_out(request, table, (down, across), len(places))
    return table, places


def _find_matrix(request: Request, down: Levels, across: Levels) -> Table:
    """Return the table whose header names the most levels of the key's second index."""
    tables = []
    for sheet in request.sheets:
        counts = [
            len({position for cell in row[1:] for position in across.positions(cell)})
            for _, row in sheet.rows[:HEADER_WITHIN]
        ]
        if any(counts):
            tables.append(Table.within(sheet, counts.index(max(counts)), request.label))
    if not tables:
        raise InputError(
            f"{request.label} needs the levels of {across.stratum} across the top and those of "
            f"{down.stratum} down the first column. For a long table, give its `column`."
        )
    return best_table(tables, request.label, "a matrix")


def _numbers(request: Request, table: Table, places: Sequence[_Place]) -> dict[Cell, float]:
    """Return each cell's number. A cell that is repeated or missing is an error."""
    texts = (cell_of(row[1], column) for _, row, column in places)
    convention = Convention.of(texts, request.entry.get("decimal"), table.sheet.delimiter)
    found: dict[Cell, float] = {}
    for cell, (number, row), column in places:
        try:
            if cell in found:
                first = next(address(r[0], at) for other, r, at in places if other == cell)
                name = f"[{request.levels_text(cell)}]" if cell else request.rule.key
                raise InputError(f"repeats {name}, given in {first}. Keep one, or use `where`.")
            found[cell] = convention.number(cell_of(row, column), request.entry.get("factor", 1))
        except InputError as error:
            raise InputError(f"{table.label}, cell {address(number, column)}: {error}") from None
    if missing := next((c for c in request.strata.cells(request.axes) if c not in found), None):
        count = request.strata.count_cells(request.axes) - len(found) - 1
        more = f", and {count:,} more" * bool(count)
        why = "".join(f" Also, {note}" for note in request.notes)
        raise InputError(
            f"{table.label} is missing a value for [{request.levels_text(missing)}]{more}.{why}"
        )
    return found


def _nested(request: Request, numbers: Mapping[Cell, float], outer: Cell) -> Any:
    if len(outer) == len(request.axes):
        return numbers[outer]
    size = len(request.strata.levels[request.axes[len(outer)]])
    return [_nested(request, numbers, (*outer, at)) for at in range(size)]
