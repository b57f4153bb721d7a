"""Reads a CSV file or an .xlsx workbook as numbered rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from hivstoch import limits
from hivstoch.errors import InputError
from hivstoch.expressions.written_numbers import is_empty
from hivstoch.model.loading import encoding

Row = tuple[int, Sequence[Any]]  # its number, from 1, and its cells

# A sentinel appended to CSV text. It parses as a row of its own unless a quote is left open.
_END = "\ufffe"
_UNCALCULATED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_LETTERED = 18_278  # the columns A to ZZZ


@dataclass(frozen=True)
class Sheet:
    """The non-blank rows of one worksheet, or of a text file split at one `delimiter`."""

    rows: list[Row]
    name: str = ""
    delimiter: str = ""
    open_quote: int | None = None  # the row whose quote swallows the rest of the file


def address(row: int, column: int) -> str:
    """Return a cell's name in a spreadsheet: row 3 and column 1 (from 0) give B3."""
    from openpyxl.utils import get_column_letter  # slow to import, so only for error messages

    return f"{get_column_letter(column + 1)}{row}" if column < _LETTERED else f"R{row}C{column + 1}"


def read_sheets(path: Path) -> list[Sheet]:
    """Return a workbook's sheets, or for a text file one Sheet for each possible delimiter."""
    data = encoding.read_bytes(path)
    if data.startswith(encoding.ZIP_MARK):
        return _worksheets(data, path.name)
    if data.startswith(encoding.OFFICE_MARK):
        raise InputError(f"{path.name} is an .xls file or has a password. Save it as plain .xlsx.")
    text = encoding.decode(data, path.name)
    declared = re.match(r'"?sep=(.)"?\n', text)
    delimiters = [declared[1]] if declared else [mark for mark in "\t;,|" if mark in text]
    return [_delimited(text, mark, path.name) for mark in delimiters or ","]


def _delimited(text: str, delimiter: str, label: str) -> Sheet:
    try:
        lines = io.StringIO(f"{text}\n{_END}")
        *rows, last = _filled(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), label)
        if last[1] == [_END]:
            return Sheet(rows, delimiter=delimiter)
        return Sheet([*rows, last], delimiter=delimiter, open_quote=last[0])
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(f"{label} cannot be read as CSV: {error}. Is a quote left open?") from None


def _worksheets(data: bytes, label: str) -> list[Sheet]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{label} unpacks past the limit of {limits.WORKBOOK_BYTES:,} bytes.")
        sheets = _cells(data, label, as_calculated=True)
        if any(_UNCALCULATED.search(archive.read(part)) for part in archive.namelist()):
            pairs = zip(sheets, _cells(data, label, as_calculated=False), strict=True)
            return [_with_formulas(*pair) for pair in pairs]
        return sheets
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in openpyxl with errors of many kinds
        raise InputError(f"{label} is not a valid .xlsx workbook. Save it again.") from error


def _cells(data: bytes, label: str, *, as_calculated: bool) -> list[Sheet]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=as_calculated)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state too small a range
        return [Sheet(_filled(sheet.values, label), sheet.title) for sheet in book.worksheets]


def _with_formulas(values: Sheet, typed: Sheet) -> Sheet:
    """Give a formula that was never calculated its text, so that it does not pass as missing."""
    known = dict(values.rows)
    rows: list[Row] = [
        (n, [text if cell is None else cell for cell, text in zip_longest(known.get(n, ()), row)])
        for n, row in typed.rows
    ]
    return Sheet(rows, values.name)


def _filled(rows: Iterable[Sequence[Any]], label: str) -> list[Row]:
    kept, cells = [], 0
    for number, row in enumerate(rows, 1):
        cells += len(row) or 1
        if not all(map(is_empty, row)):
            kept.append((number, row))
        if len(kept) > limits.TABLE_ROWS or cells > limits.TABLE_CELLS:
            raise InputError(
                f"{label} passes the limit of {limits.TABLE_ROWS:,} rows or "
                f"{limits.TABLE_CELLS:,} cells."
            )
    return kept
