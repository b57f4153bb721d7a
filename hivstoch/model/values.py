"""Converts numpy and pandas values to Python's own types, and defines a read-only dict."""

import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np

from hivstoch import limits
from hivstoch.errors import InputError

Value = TypeVar("Value")
# The keys that say how to read an entry's numbers from a table
TABLE_KEYS = (
    *("file", "column", "sheet", "decimal", "where", "strata", "factor"),
    *("time_column", "date_order"),
)


class ReadOnlyDict(dict[str, Value]):
    """A dict that cannot be changed. Unlike `types.MappingProxyType`, it can be pickled."""

    def _read_only(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A scenario cannot be changed. Its .set() gives a changed copy.")

    __setitem__ = __delitem__ = __ior__ = _read_only
    clear = pop = popitem = setdefault = update = _read_only

    def __reduce__(self) -> tuple[Any, ...]:
        return ReadOnlyDict, (dict(self),)


def is_pandas(value: Any, kind: str) -> bool:
    """Test for a "Series" or "DataFrame" without importing pandas, which is slow."""
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def native(value: Any) -> Any:
    """Return an array, Series or Index as a list, and a numpy scalar as a Python one.

    Anything else is returned as it is, for the caller to check.
    """
    if is_pandas(value, "DataFrame"):
        raise InputError(
            "A whole DataFrame cannot be used here. Give one row, as in table.iloc[0], one column, "
            "or a dict of columns."
        )
    if not hasattr(value, "__array__"):
        return value
    array = np.asanyarray(value)
    if array.size > limits.VALUES:
        raise InputError(f"An array passes the limit of {limits.VALUES:,} values.")
    if array.dtype.kind in "mM":  # numpy would give a count of nanoseconds
        raise InputError("Dates and durations cannot be used. Give numbers in the model's unit.")
    if np.ma.is_masked(array):
        raise InputError("An array has masked values. Fill them in, or leave them out.")
    return (array.astype(float) if array.dtype.kind == "f" else array).tolist()


def as_mapping(value: Any) -> Mapping[Any, Any] | None:
    """Return a mapping, or a row with named fields (tuple, record, Series) as one; else None."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, np.void) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    if not is_pandas(value, "Series") or not all(isinstance(key, str) for key in value.index):
        return None
    if value.index.has_duplicates:
        twice = value.index[value.index.duplicated()][0]
        raise InputError(f"The Series gives '{twice}' twice. Keep one.")
    return dict(zip(value.index, native(value), strict=True))


def names(label: str, value: Any) -> list[str]:
    """Return an argument that is one name, or any collection of them, as a list."""
    value = native(value)
    is_several = isinstance(value, Iterable) and not isinstance(value, str)
    items = list(value) if is_several else [value]
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"{label} must be a name or a list of names, not {str(value)[:80]}.")
    return [str(item) for item in items]


def overridden(old: Any, new: Any, *, is_read: bool) -> Any:
    """Return the entry of a parameter or start value once `new` has taken the place of `old`.

    It keeps its description. If equations are read with it (`is_read`), it keeps a formula such as
    "tau + mu" as `read_as`, which says which flows it is made of.
    """
    table = dict(old) if isinstance(old, dict) else {"value": old}
    value = new.get("value") if isinstance(new, dict) else new
    if is_read and is_formula(table.get("value")) and value not in (None, table["value"]):
        table.setdefault("read_as", table["value"])
    if isinstance(new, dict) and "file" in new:
        table.pop("value", None)
    if value is not None or (isinstance(new, dict) and "file" in new):
        table = {key: each for key, each in table.items() if key not in TABLE_KEYS}
    table |= new if isinstance(new, dict) else {"value": new}
    if "read_as" in table and table["read_as"] == table.get("value"):
        del table["read_as"]
    return table if table.keys() != {"value"} or isinstance(new, dict) else table["value"]


def is_formula(value: Any) -> bool:
    """Return True for text that mentions a name, or a list that holds any."""
    if isinstance(value, list):
        return any(map(is_formula, value))
    return isinstance(value, str) and bool(re.search(r"(?<![\d.])[^\W\d]", value))
