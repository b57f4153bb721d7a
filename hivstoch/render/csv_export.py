"""Tables as CSV for a spreadsheet."""

import csv
import io
import re
from typing import Any

import pandas as pd

from hivstoch.storage.result_base import ResultBase

_LARGE = ("trajectories", "outcomes", "people")
_CASE_TABLES = ("infections_by_stage", "transmission", "from_infection")  # as the result lists them
_FORMULA_SIGNS = tuple("=+-@＝＋－＠")
_INNER_FORMULA = re.compile(r"([;\t\r\n])(?=[ \"]*[-=+@])")


def csv_files(result: ResultBase) -> dict[str, bytes]:
    tables = {name: result._tables[name] for name in result._tables if name not in _LARGE}
    for name, (_, table) in zip(_CASE_TABLES, getattr(result, "_case_sections", ()), strict=False):
        tables[name] = table
    return {f"{name}.csv": as_csv(table) for name, table in tables.items()}


def as_csv(table: pd.DataFrame) -> bytes:
    """UTF-8 with the mark by which Excel knows it, and numbers that read back exactly."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_cell(str(header)) for header in table.columns)
    writer.writerows(map(_cell, row) for row in table.itertuples(index=False, name=None))
    return text.getvalue().encode("utf-8-sig", "replace")


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run gets a leading apostrophe, which marks it as text."""
    if isinstance(value, str):
        runs = value.lstrip().startswith(_FORMULA_SIGNS) or value.startswith(("\t", "\r", "\n"))
        # Where the list separator is a semicolon or a tab, a cell starts after each of those.
        return "'" * runs + _INNER_FORMULA.sub(r"\1'", value)
    if pd.isna(value):
        return ""
    return "'-inf" if value == float("-inf") else value
