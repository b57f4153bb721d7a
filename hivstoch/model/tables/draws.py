"""Reads a table of draws, which has a column for each name and a row for each draw."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from hivstoch.errors import InputError
from hivstoch.expressions.lexer import plain
from hivstoch.expressions.written_numbers import Convention, is_empty, readings
from hivstoch.model.tables.sheets import address, read_sheets
from hivstoch.model.tables.table import Table, cell_of, check_quotes

_HEADER_WITHIN = 50  # rows


def read_draws(path: Path, is_name: Callable[[str], bool]) -> list[tuple[str, np.ndarray]]:
    """Return each heading and its numbers. The header is the row with the most of `is_name`."""
    best = []
    for sheet in read_sheets(path):
        rows = [[_heading(cell) for cell in row] for _, row in sheet.rows[:_HEADER_WITHIN]]
        scores = [(sum(map(is_name, row)), not any(map(readings, row))) for row in rows]
        if scores:
            best.append((max(scores), Table(sheet, scores.index(max(scores)), path.name)))
    if not best or best[0][0] == (0, False):
        raise InputError(f"{path.name} needs a header row that names a value over each column.")
    (names, _), table = max(best, key=lambda pair: pair[0])
    if table.sheet.name and names and sum(bool(score[0]) for score, _ in best) > 1:
        raise InputError(f"{path.name} has draws in more than one sheet. Keep one.")
    check_quotes([table.sheet], path.name)
    header = table.sheet.rows[table.header][1]
    columns = {k: _heading(cell) for k, cell in enumerate(header) if not is_empty(cell)}
    cells = (cell_of(row, k) for _, row in table.body for k in columns)
    convention = Convention.of(cells, None, table.sheet.delimiter)
    found = np.zeros((len(columns), len(table.body)))
    body = table.body if all(map(is_name, columns.values())) else []
    if body:
        table.check_rows()
    for at, (number, row) in enumerate(body):
        for place, k in enumerate(columns):
            try:
                found[place, at] = convention.number(cell_of(row, k))
            except InputError as error:
                advice = str(error).partition(" Add decimal")[0]
                raise InputError(f"{path.name}, cell {address(number, k)}: {advice}") from None
    return list(zip(columns.values(), found, strict=True))


def _heading(cell: object) -> str:
    return "" if cell is None else plain(str(cell), subscripts=True)
