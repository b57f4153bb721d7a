"""Tables as CSV for a spreadsheet."""

import csv
import io
import re
from typing import Any

import pandas as pd

from hivstoch.storage.result_base import ResultBase

_FORMULA_SIGNS = tuple("=+-@＝＋－＠")
_INNER_FORMULA = re.compile(r"([;\t\r\n])(?=[ \"]*[-=+@])")


def csv_files(result: ResultBase) -> dict[str, bytes]:
    return {f"{name}.csv": as_csv(table) for name, table in result.exports().items()}


def as_csv(table: pd.DataFrame) -> bytes:
    """Encode a table as CSV, with a byte order mark for Excel and numbers in full precision."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_cell(str(header)) for header in table.columns)
    writer.writerows(map(_cell, row) for row in table.itertuples(index=False, name=None))
    return text.getvalue().encode("utf-8-sig", "replace")


def _cell(value: Any) -> Any:
    """Return a cell for CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(value, str):
        runs = value.lstrip().startswith(_FORMULA_SIGNS) or value.startswith(("\t", "\r", "\n"))
        # Where the list separator is a semicolon or a tab, a cell starts after each of those.
        return "'" * runs + _INNER_FORMULA.sub(r"\1'", value)
    if pd.isna(value):
        return ""
    return "'-inf" if value == float("-inf") else value
