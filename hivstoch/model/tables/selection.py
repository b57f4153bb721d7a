"""Chooses a table's rows by `where`, and finds the cell of the model that each belongs to."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from itertools import product
from typing import Any

from hivstoch.errors import InputError, did_you_mean, few, suggest
from hivstoch.expressions.written_numbers import is_empty, readings
from hivstoch.model.strata.rules import Rule
from hivstoch.model.strata.subscripts import Cell, Shape, Strata
from hivstoch.model.tables.dates import Calendar
from hivstoch.model.tables.sheets import Row, Sheet, address
from hivstoch.model.tables.table import Table, cell_of, heading_key, text_of

_FOOTNOTE_MARKS = "*†‡_."


@dataclass
class Request:
    """One key that names a table, the table's sheets, and the `notes` that reading it gives."""

    rule: Rule
    shape: Shape
    strata: Strata
    calendar: Calendar | None
    sheets: list[Sheet]
    label: str
    notes: list[str] = field(default_factory=list)

    @property
    def entry(self) -> Mapping[str, Any]:
        return self.rule.entry

    @property
    def axes(self) -> Shape:
        """The stratum of each of the key's indices."""
        return tuple(self.shape[place] for place in self.rule.free.values())

    def levels_text(self, cell: Cell) -> str:
        return self.strata.cell_name("", self.axes, cell)[1:-1]


@lru_cache(maxsize=4096, typed=True)
def comparable(cell: Any) -> float | str:
    """Return a cell as a number if it is one, or else as text without its case and spaces."""
    if found := readings(cell):
        return next(iter(found.values()))
    if isinstance(cell, datetime) and cell.time() == datetime.min.time():
        cell = cell.date()
    return heading_key(cell).replace(" ", "")


def matching_rows(table: Table, where: Mapping[str, Any], notes: list[str]) -> list[Row]:
    """Return the rows that have a wanted value in each column of `where`. Each must occur."""
    rows, so_far = table.body, ""
    for name, given in where.items():
        column = table.column(name)
        wanted = {comparable(v): v for v in (given if isinstance(given, list) else [given])}
        if not wanted:
            raise InputError(f"`where` has an empty list for {name[:40]!r}.")
        present = {comparable(cell): cell for _, row in rows for cell in [cell_of(row, column)]}
        for value in (value for key, value in wanted.items() if key not in present):
            raise InputError(
                f"{table.label} has no row with {so_far}{name[:40]} = {text_of(value)[:60]!r}."
                f"{_nearest(value, present)}"
            )
        for key in (key for key in present if isinstance(key, str) and key not in wanted):
            if comparable(key.strip(_FOOTNOTE_MARKS)) in wanted:
                notes.append(
                    f"{table.label}: rows with {text_of(present[key])[:60]!r} are left out. To "
                    "keep them, list that in `where` too."
                )
        rows = [row for row in rows if comparable(cell_of(row[1], column)) in wanted]
        so_far += f"{name[:40]} = {' or '.join(repr(text_of(v)) for v in wanted.values())} and "
    return rows


def _nearest(value: Any, present: Mapping[float | str, Any]) -> str:
    key, numbers = comparable(value), [each for each in present if isinstance(each, float)]
    if isinstance(key, float) and numbers:
        return f" The nearest is {text_of(present[min(numbers, key=lambda n: abs(n - key))])}."
    texts = [text_of(cell)[:80] for cell in present.values() if not is_empty(cell)]
    if within := [text for text in texts if text_of(value).casefold() in text.casefold()]:
        return f" Did you mean {min(within, key=len)!r}?"
    return suggest(text_of(value), texts) or f" It has {few([*map(repr, texts)])}." * bool(texts)


class Levels:
    """What one subscript's levels are called in a table, by the key `strata` or by default."""

    def __init__(self, request: Request, place: int) -> None:
        self._strata, self.stratum = request.strata, request.shape[place]
        self.index = request.rule.pattern[place].index
        given = request.entry.get("strata", {})
        entry = given.get(self.index, given.get(self.stratum, {}))
        self.is_stated = self.index in given or self.stratum in given
        self.column: str | None = entry if isinstance(entry, str) else entry.get("column")
        self._own = None if isinstance(entry, str) else entry.get("levels")
        self._names = self._table_names()
        self._positions: dict[float | str, list[int]] = {}
        for position, name in self._names.items():
            self._positions.setdefault(comparable(name), []).append(position)
        self.unknown: dict[str, None] = {}  # what `find` could not place

    def _table_names(self) -> dict[int, Any]:
        levels = self._strata.levels[self.stratum]
        if not isinstance(self._own, dict):
            if self._own is not None and len(self._own) != len(levels):
                raise InputError(
                    f"`strata` lists {len(self._own)} levels for {self.stratum}, which has "
                    f"{len(levels)}. List the table's name for each, in the model's order, or "
                    f'write levels = {{ "{levels[0]}" = ... }} for some of them.'
                )
            return dict(enumerate(self._own or levels))
        names = {}
        for level, name in self._own.items():
            if (position := self._strata.position(self.stratum, level)) is None:
                hint = suggest(level, levels)
                raise InputError(f"in `strata`, {level!r} is not a level of {self.stratum}.{hint}")
            names[position] = name
        return names

    def positions(self, cell: Any) -> list[int]:
        """Return the model's levels that a cell of the table stands for."""
        exact = None if self._own else self._strata.position(self.stratum, text_of(cell))
        return self._positions.get(comparable(cell), []) if exact is None else [exact]

    def find(self, table: Table, row: Row, column: int) -> list[int]:
        """Like `positions`, but remembers a level that the model lacks."""
        cell = cell_of(row[1], column)
        if not (found := self.positions(cell)):
            if is_empty(cell):
                place = f"{table.label}, cell {address(row[0], column)}"
                raise InputError(f"{place}: is empty. Give each row its {self.stratum}.")
            self.unknown[text_of(cell)[:40]] = None
        return found

    def complaint(self) -> str:
        """Return which of the table's levels the model lacks, and what a lone one may mean."""
        verb = "are not levels" if len(self.unknown) > 1 else "is not a level"
        near = did_you_mean(next(iter(self.unknown)), map(text_of, self._names.values()))
        is_slip = len(self.unknown) == 1 and bool(near) and not near.split("'")[1][0].isdigit()
        return f"{few([*map(repr, self.unknown)])} {verb} of {self.stratum}.{near * is_slip}"


def levels_of(request: Request) -> list[Levels]:
    """Return the `Levels` of each subscript of the key."""
    known = dict.fromkeys([*request.shape, *(i for i in request.rule.free if i[0] != "#")])
    for name in (name for name in request.entry.get("strata", {}) if name not in known):
        hint = suggest(name, known) or " To choose rows, use `where`."
        raise InputError(f"`strata` names {name[:40]!r}, which the key does not have.{hint}")
    return [Levels(request, place) for place in range(len(request.shape))]


def report_left_out(request: Request, table: Table, levels: Sequence[Levels], found: int) -> None:
    """Note the levels that the model lacks. It is an error if no cell was `found`."""
    complaints = list(dict.fromkeys(each.complaint() for each in levels if each.unknown))
    if not found:
        raise InputError(
            f"{table.label} has no row for the levels of {request.rule.key}. "
            + "".join(f"{complaint} " for complaint in complaints)
            + "Say what the table calls them, with `strata`."
        )
    request.notes += [f"part of {table.label} is left out: {each}" for each in complaints]


class Selection:
    """The rows of a long table that a key asks for, each with its cell, in `rows`.

    `columns` are those that chose them. With `may_share`, a stratum that has no column takes every
    row for all its levels.
    """

    def __init__(self, request: Request, table: Table, *, may_share: bool = False) -> None:
        self._request, self._table = request, table
        where = request.entry.get("where", {})
        self.columns = set(map(table.column, where))
        self._levels = levels_of(request)
        self._own = [self._column(place, may_share) for place in range(len(self._levels))]
        self.columns |= {column for column in self._own if column is not None}
        self.is_by_cell = any(self._own[place] is not None for place in request.rule.free.values())
        table.check_rows()
        self.rows = [
            (c, row) for row in matching_rows(table, where, request.notes) for c in self._cells(row)
        ]
        report_left_out(request, table, self._levels, len(self.rows))

    def _column(self, place: int, may_share: bool) -> int | None:
        """A stratum's column has its name, or that of its index if the key has it twice."""
        levels, table, request = self._levels[place], self._table, self._request
        if levels.column:
            return table.column(levels.column)
        is_twice = (request.axes if levels.index else request.shape).count(levels.stratum) > 1
        for name in filter(None, [levels.index] if is_twice else [levels.stratum, levels.index]):
            if heading_key(name) in map(heading_key, table.headings):
                is_chosen = not levels.index and table.column(name) in self.columns
                return None if is_chosen and not levels.is_stated else table.column(name)
        if not levels.is_stated and (may_share or not levels.index):
            return None
        name = levels.index if is_twice else levels.stratum
        raise InputError(
            f"{table.label} has no column {name!r}. Say which holds it, as in strata = "
            f'{{ {name} = {{ column = "..." }} }}.{suggest(name, filter(None, table.headings))}'
        )

    def _cells(self, row: Row) -> Iterator[Cell]:
        rule, found = self._request.rule, list[Sequence[int]]()
        for place in (*rule.fixed, *rule.free.values()):
            levels, column = self._levels[place], self._own[place]
            if column is not None:
                positions: Sequence[int] = levels.find(self._table, row, column)
            else:
                positions = range(len(self._request.strata.levels[levels.stratum]))
            if place not in rule.fixed:
                found.append(positions if self.is_by_cell else [0])
            elif rule.fixed[place] not in positions:
                return
        yield from product(*found)
