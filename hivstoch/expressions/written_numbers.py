"""Parses numbers with either decimal mark, and rejects ambiguous cells such as 1,234."""

import datetime
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from hivstoch.errors import InputError

_SPELLING = str.maketrans(
    dict.fromkeys("−–", "-")
    | dict(zip("０１２３４５６７８９．", "0123456789.", strict=True))
    | dict.fromkeys("\u00a0\u202f\u2009'’", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
)
_MISSING = frozenset({"", "na", "n/a", "nan", "..", "...", "…"})
_END = r"(?:[<>]? ?-?[\d.,][\d., ]{0,30}%?|…)"
# The range after an estimate, as in 1 400 [1 100 - 1 600]
_RANGE = re.compile(rf"(?<=[\d.%…]) ?[\[(] ?{_END} ?(?:-|to) ?{_END} ?[\])]$")
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and perhaps thousands separators."""
    other = re.escape(_OTHER[mark])
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?: \d{{3}})+)"
    in_lakhs = rf"[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+]?)(?=\{mark}?\d)(?P<whole>(?:{grouped}|{in_lakhs})(?![eE])|\d*)"
        rf"(?:\{mark}(?P<part>\d*))?(?:[eE](?P<power>[-+]?\d{{1,4}}))?(?P<percent> ?%)?",
        re.ASCII,
    )


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def _estimate(text: str) -> str:
    """Return a cell's text in plain spelling, without the range that may follow its number."""
    text = text.translate(_SPELLING).strip()
    return _RANGE.sub("", text) if text.endswith(("]", ")")) and len(text) < 400 else text


def split_bound(cell: Any, signs: str = "<") -> tuple[Any, bool]:
    """Return a cell without the < that makes it a bound, and whether it had one."""
    if isinstance(cell, str) and (text := cell.translate(_SPELLING).strip()).startswith(
        tuple(signs)
    ):
        return (text[1:], True) if readings(text[1:]) else (cell, False)
    return cell, False


def readings(cell: Any) -> dict[str, float]:
    """Return the cell's value under each decimal mark with which it is a valid number."""
    if isinstance(cell, bool) or not isinstance(cell, str | int | float):
        return {}
    if not isinstance(cell, str):
        return dict.fromkeys(_PATTERNS, float(str(cell)))
    text, found = _estimate(cell), {}
    for mark, pattern in _PATTERNS.items():
        if len(text) < 400 and (match := pattern.fullmatch(text)):
            whole = re.sub(r"\D", "", match["whole"])
            power = int(match["power"] or 0) - 2 * bool(match["percent"])
            found[mark] = float(f"{match['sign']}0{whole}.{match['part'] or 0}e{power}")
    return found


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_missing(cell: Any) -> bool:
    """Return True for an empty cell, nan, or a mark such as NA that stands for no value."""
    if isinstance(cell, str):
        return _estimate(cell).casefold() in _MISSING
    is_nan = isinstance(cell, float) and math.isnan(cell)
    return cell is None or is_nan or type(cell).__name__ == "NAType"  # pandas.NA


def datum(item: Any) -> tuple[float, bool] | None:
    """Return an item of a scenario's list of data, and whether it is a bound; None if missing."""
    if is_missing(item):
        return None
    number, is_bound = split_bound(item)
    if "." not in readings(number) or "," in str(number):
        raise InputError(f'{str(item)[:40]!r} is not a number, a bound such as "<0.1", or "NA".')
    return readings(number)["."], is_bound


def scaled(number: float, factor: float) -> float:
    """Return the product as on paper, so that 27.4 times 0.01 is 0.274 exactly."""
    return number if factor == 1 else float(Decimal(repr(number)) * Decimal(repr(factor)))


@dataclass(frozen=True)
class Convention:
    """The decimal mark of a table, as the user states it or as its cells imply."""

    stated: str | None  # the `decimal` key
    inferred: str | None  # the decimal mark that all unambiguous cells agree on, if any
    uses: str  # the marks that occur in those cells

    @classmethod
    def of(cls, cells: Iterable[Any], stated: str | None, delimiter: str) -> "Convention":
        """Infer the convention from the cells that are valid under only one decimal mark."""
        unambiguous = [(cell, *found) for cell in cells if len(found := readings(cell)) == 1]
        marks = {mark for _, mark in unambiguous}
        uses = "".join(mark for mark in ".," if any(mark in cell for cell, _ in unambiguous))
        if delimiter == "," and "," not in marks:
            return cls(stated, ".", uses + ".")
        return cls(stated, marks.pop() if len(marks) == 1 else None, uses)

    def number(self, cell: Any, factor: float = 1) -> float:
        """Return a cell's value times `factor`. Raises InputError if it is not plainly a number."""
        found = readings(cell)
        if not found:
            raise InputError(_not_a_number(cell))
        if self.stated and self.stated not in found:
            raise InputError(
                f"{cell!r} has no decimal {_MARK_NAMES[self.stated]}, as `decimal` says."
            )
        mark = self.stated or next(iter(found))
        if not self.stated and len(set(found.values())) > 1:
            # 0.5 elsewhere does not prove that 1,234 is thousands; 1,000.5 does.
            if not self.inferred or not any(used in cell for used in self.uses):
                raise InputError(
                    f"{cell!r} could be {found['.']:.15g} or {found[',']:.15g}. Add "
                    'decimal = "." beside `file` for the first, or decimal = "," for the second.'
                )
            mark = self.inferred
        if factor == 0.01 and "%" in str(cell):
            raise InputError(f"{cell!r} is read as {found[mark]:g} already. Remove `factor`.")
        if not math.isfinite(value := scaled(found[mark], factor)):
            raise InputError(f"{str(cell)[:40]!r} is too large a number.")
        return value


def _not_a_number(cell: Any) -> str:
    if is_empty(cell):
        return "is empty. Give it a number, or delete the row."
    is_date = isinstance(cell, datetime.date | datetime.time | datetime.timedelta)
    text = str(cell).strip()[:40]
    if is_date or re.match(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}", text):
        return f"{text!r} is a date or a time of day, not a number."
    if text.startswith("="):
        return f"{text!r} is a formula that was never calculated. Save it from a spreadsheet."
    if text.startswith(("<", ">", "≤", "≥", "~")):
        return f"{text!r} is a bound, not a number. Write the value to use."
    return f"{text!r} is not a number."
