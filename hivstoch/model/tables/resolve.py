"""Replaces each `file` in a document by its numbers, and each date by a time."""

import re
from collections.abc import Callable, Iterator
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

from hivstoch.errors import InputError
from hivstoch.model.loading import schema
from hivstoch.model.loading.provenance import Provenance
from hivstoch.model.strata.rules import Rule, RuleError, by_name, family
from hivstoch.model.strata.subscripts import Shape, Strata, bare
from hivstoch.model.tables.cells import inline_cells
from hivstoch.model.tables.dates import NO_TIME_ZERO, Calendar, Dates, is_date
from hivstoch.model.tables.selection import Request
from hivstoch.model.tables.series import inline_series
from hivstoch.model.tables.sheets import read_sheets
from hivstoch.model.tables.table import chosen_sheets

_SERIES = ("schedules", "observations")
_GROUPS = (("parameters", "schedules"), ("initial",), ("observations",))


def resolve_tables(
    document: dict[str, Any], provenance: Provenance, locate: Callable[[str, Path | None], Path]
) -> list[str]:
    """Make `document` self-contained, and return notes. Errors are added to `provenance`.

    `locate` finds a table, given its name and the file that names it.
    """
    try:
        calendar = Calendar.of(document)
    except InputError as error:
        provenance.errors.append((("time_zero",), str(error)))
        return []
    strata = schema.strata_of(document) if document.get("strata") else Strata({})
    sheets, notes = cache(read_sheets), list[str]()
    for rule, shape in _rules(document, strata) if strata else ():
        section, entry = str(rule.path[0]), rule.entry
        try:
            if section in _SERIES and isinstance(entry.get("times"), list):
                entry["times"] = _undated(entry["times"], calendar)
            if not strata or "file" not in entry or entry.keys() & {"value", "times", "values"}:
                continue
            if errors := schema.table_errors(section, rule.key, entry):
                provenance.errors += errors
            else:
                path = locate(entry["file"], provenance.file_of(rule.path))
                chosen = chosen_sheets(sheets(path), entry.get("sheet"), path.name)
                request = Request(rule, shape, strata, calendar, chosen, path.name)
                read = inline_series if section in _SERIES else inline_cells
                document[section][rule.key] = read(request)
                notes += [f"{provenance.place(rule.path)}: {note}" for note in request.notes]
                continue
        except InputError as error:
            provenance.errors.append((rule.path, str(error)))
        document[section][rule.key] = dict(_PLACEHOLDERS.get(section, {"value": 1}))
    return notes


# What stands in for a faulty entry, so that its error is not reported a second time
_PLACEHOLDERS: dict[str, dict[str, Any]] = {
    "schedules": {},
    "observations": {"of": 0, "distribution": ""},
}


def _rules(document: dict[str, Any], strata: Strata) -> Iterator[tuple[Rule, Shape]]:
    """Yield each entry that may name a file or hold dates. Faulty keys are left to the build."""
    ranks: dict[str, Any] = {
        key: document[key] for key in ("strata", "precedence") if key in document
    }
    if ranks and schema.errors(ranks):
        return
    for group in _GROUPS:
        sections = [each for each in group if isinstance(document.get(each), dict)]
        for paths in by_name(document, sections).values():
            wanted = [
                path
                for path in paths
                if isinstance(entry := document[str(path[0])][path[1]], dict)
                and entry.keys() & {"file", "times"}
            ]
            if not wanted or not (strata.levels or all(bare(str(k)) == k for _, k in paths)):
                continue
            try:
                own = family(strata, document, paths)
            except RuleError:
                continue
            yield from ((rule, own.shape) for rule in own.rules if rule.path in wanted)


def _undated(times: list[Any], calendar: Calendar | None) -> list[Any]:
    """Return a list of `times` with its dates, bare or in quotes, as the model's time."""
    dated = [time for time in times if isinstance(time, date | str) and is_date(time)]
    if not dated:
        return times
    if not calendar:
        raise InputError(f"the time {dated[0]} {NO_TIME_ZERO}")
    if unclear := [time for time in dated if not re.match(r"\d{4}-", str(time))]:
        raise InputError(f"has the time {unclear[0]!r}. Write a date like 2014-11-09.")
    dates, known = Dates(dated, calendar, "ymd"), set(dated)
    return [dates.time(t) if isinstance(t, date | str) and t in known else t for t in times]
