"""Reads dates, and turns them into the model's time."""

import calendar
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any

from hivstoch.errors import InputError
from hivstoch.expressions.lexer import plain

_DAYS = {"day": 1, "week": 7}
_MONTHS = {"month": 1, "year": 12}
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_CLOCK = re.compile(r"(?i)(?:T|,? )(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?(?:Z| UTC)?$")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)", re.ASCII)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _MONTH = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<m>[a-z]{3,9})\.?"
_UNAMBIGUOUS = (
    rf"{_WEEKDAY}{_DAY}[- /]?{_MONTH},?[- /]?(?P<y>\d{{4}}|\d\d)",
    rf"{_WEEKDAY}{_MONTH}[- /]{_DAY},?[- /](?P<y>\d{{4}}|\d\d)",
    rf"{_MONTH}[- /](?P<y>\d{{4}})",
    r"(?P<y>\d{4})[-/](?P<m>0[1-9]|1[0-2])",
)
_ORDER_NAMES = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
NO_TIME_ZERO = (
    "is a date. Say which date is t = 0 with `time_zero`, and give a `time_unit`, both at the top "
    "of the scenario."
)


@dataclass(frozen=True)
class Calendar:
    """The date at which t is 0, and the unit of t."""

    zero: datetime
    unit: str

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> "Calendar | None":
        """Return the calendar that a scenario's `time_zero` and `time_unit` give, if any."""
        if "time_zero" not in document:
            return None
        try:
            zero = datetime.fromisoformat(document["time_zero"]).replace(tzinfo=None)
        except (TypeError, ValueError):
            given = str(document["time_zero"])[:40]
            raise InputError(f"should be a date such as 2014-11-09, not {given!r}.") from None
        unit = str(document.get("time_unit", "")).strip().lower().removesuffix("s")
        if unit not in _DAYS | _MONTHS:
            raise InputError('needs a `time_unit` of "day", "week", "month" or "year".')
        return cls(zero, unit)

    def time(self, moment: datetime) -> float:
        """Return t. Months and years are the calendar's, and a part of one goes by its days."""
        if self.unit in _DAYS:
            return (moment - self.zero) / timedelta(days=_DAYS[self.unit])
        months = 12 * (moment.year - self.zero.year) + moment.month - self.zero.month
        whole = months // _MONTHS[self.unit]
        whole -= self._after(whole) > moment
        return whole + (moment - self._after(whole)) / (self._after(whole + 1) - self._after(whole))

    def time_of_year(self, year: float) -> float:
        """Return t for a calendar year: 2010 is its 1 January, and 2010.5 its middle."""
        first, last = (datetime(int(year) + more, 1, 1) for more in (0, 1))
        return self.time(first + (last - first) * (year % 1))

    def _after(self, units: int) -> datetime:
        year, month = divmod(
            12 * self.zero.year + self.zero.month - 1 + units * _MONTHS[self.unit], 12
        )
        if not date.min.year <= year <= date.max.year:
            raise InputError("is at the very end of the calendar.")
        day = min(self.zero.day, calendar.monthrange(year, month + 1)[1])
        return self.zero.replace(year=year, month=month + 1, day=day)


def is_date(cell: Any) -> bool:
    """Return True if a cell is written as a date, even one that does not exist."""
    return bool(_candidates(cell, 2000))


def _candidates(cell: Any, near: int) -> dict[str, datetime | None]:
    """Return the date under each order of day, month and year; None where there is no such date.

    A year of two digits is the one closest to the year `near`.
    """
    if isinstance(cell, date):
        moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
        return dict.fromkeys(_ORDER_NAMES, moment.replace(tzinfo=None))
    if not isinstance(cell, str) or len(cell) > 60:
        return {}
    text, clock = plain(cell).lower(), (0, 0, 0)
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
        text, clock = text[: match.start()], (hour, int(match[2]), int(match[3] or 0))

    def moment_of(parts: Mapping[str, str]) -> datetime | None:
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year = near - 50 + (year - near + 50) % 100
        elif len(parts["y"]) != 4:
            return None
        try:
            return datetime(year, int(parts["m"]), int(parts.get("d", 1)), *clock)
        except ValueError:
            return None

    if match := _NUMERIC.fullmatch(text):
        numbers = match.group(1, 3, 4)
        return {
            order: moment_of(dict(zip("ymd" if len(match[1]) > 2 else order, numbers, strict=True)))
            for order in _ORDER_NAMES
        }
    for match in filter(None, (re.fullmatch(each, text, re.ASCII) for each in _UNAMBIGUOUS)):
        named = [str(k) for k, name in enumerate(_MONTH_NAMES, 1) if name.startswith(match["m"])]
        if named or match["m"].isdigit():
            parts = match.groupdict() | {"m": named[0] if named else match["m"]}
            return dict.fromkeys(_ORDER_NAMES, moment_of(parts))
    return {}


class Dates:
    """Reads the dates of one column, whose `cells` together settle the order of day and month."""

    def __init__(self, cells: Iterable[Any], within: Calendar, order: str | None) -> None:
        self._calendar = within
        self._found = {c: each for c in cells if (each := _candidates(c, within.zero.year))}
        self._check_not_half_converted()
        self._order = order or self._settled()

    def time(self, cell: Any) -> float:
        if moment := self._found[cell][self._order]:
            return self._calendar.time(moment)
        as_read = f" as {_ORDER_NAMES[self._order]}" * any(self._found[cell].values())
        raise InputError(f"{cell!r} is not a date that exists{as_read}.")

    def _check_not_half_converted(self) -> None:
        """A spreadsheet that expects the other order swaps some dates, and leaves others text."""
        converted = [cell for cell in self._found if isinstance(cell, date)]
        texts = [cell for cell, each in self._found.items() if len(set(each.values())) > 1]
        if texts and converted and all(cell.day <= 12 for cell in converted):
            raise InputError(
                f"some dates are text, such as {texts[0]!r}, and the others have days up to 12, so "
                "the spreadsheet may have swapped their days and months. Enter them again."
            )

    def _settled(self) -> str:
        found = {cell: each for cell, each in self._found.items() if any(each.values())}
        fits = {
            order: moments
            for order in _ORDER_NAMES
            if len(moments := [m for each in found.values() if (m := each[order])]) == len(found)
        }
        if not found:
            return "dmy"
        # 16/11/14 could begin with its year. That is rare, so it counts only if it spans less time.
        spans = {order: max(moments) - min(moments) for order, moments in fits.items()}
        others = [span for order, span in spans.items() if order != "ymd"]
        if "ymd" in fits and others and spans["ymd"] >= min(others):
            del fits["ymd"]
        if not fits or fits.keys() == {"ymd"}:
            one, other = (
                next(cell for cell, each in found.items() if not each[order])
                for order in ("dmy", "mdy")
            )
            raise InputError(
                f"{one!r} cannot be day/month/year, and {other!r} cannot be month/day/year. "
                "Correct the dates, or state their order with `date_order`."
            )
        for cell, each in found.items():
            if len(ways := {each[order]: order for order in fits}) > 1:
                options = " or ".join(f"{moment:%Y-%m-%d}" for moment in ways)
                keys = " or ".join(f'date_order = "{order}"' for order in ways.values())
                raise InputError(f"{cell!r} could be {options}. Beside `file`, add {keys}.")
        return next(iter(fits))
