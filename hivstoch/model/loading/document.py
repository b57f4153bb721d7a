"""A document is a scenario as nested dicts and lists. This module normalises and merges them."""

import math
import numbers
import os
import re
from collections.abc import Mapping
from itertools import islice
from typing import Any

from hivstoch import limits
from hivstoch.errors import InputError
from hivstoch.expressions.lexer import plain
from hivstoch.model.values import as_mapping, is_pandas, native, overridden

_NAMED = ("parameters", "initial", "definitions", "equations", "outputs", "schedules", "sweep")
_DERIVATIVE = re.compile(r"d ?(\w+)(?:\(t\))? ?/ ?dt|d/dt ?\(?(\w+)\)?|(\w+) ?'(?:\(t\))?")


def tidy(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy in built-in types, with names normalised as the expression parser does."""
    _check_size(document)
    result = _builtin(document, ())
    for section in _NAMED:
        _normalise_keys(result, section)
    if isinstance(result.get("infected"), list):
        result["infected"] = [plain(c) if isinstance(c, str) else c for c in result["infected"]]
    for action in result["actions"] if isinstance(result.get("actions"), list) else []:
        _normalise_keys(action, "set")
    for claims in ("sensitivity", "threshold"):
        _normalise_keys(result.get("printed"), claims)
    run = result.get("run")
    for key in ("replicates", "seed") if isinstance(run, dict) else ():
        if isinstance(run.get(key), float) and run[key].is_integer():
            run[key] = int(run[key])
    return result


def _check_size(document: Mapping[str, Any]) -> None:
    waiting: list[Any] = [document]
    values = characters = 0
    while waiting:
        value = waiting.pop()
        if isinstance(value, str):
            characters += len(value)
        elif shape := getattr(value, "shape", ()):
            values += math.prod(shape)
        elif isinstance(value, list | tuple | range | Mapping):
            items = value.values() if isinstance(value, Mapping) else value
            found = list(islice(items, limits.VALUES + 1))
            values += len(found)
            waiting += found
        if values > limits.VALUES or characters > limits.CHARACTERS:
            raise InputError(
                f"The scenario passes the limit of {limits.VALUES:,} values or "
                f"{limits.CHARACTERS:,} characters of text."
            )


def _builtin(value: Any, path: tuple[str, ...]) -> Any:
    """Return `value` as nested dicts, lists, strings and numbers, without entries of None."""
    if len(path) > 8:
        raise InputError("The scenario has tables nested deeper than any of its sections allow.")
    try:
        value = _unwrapped(value, path)
    except InputError as error:
        raise InputError(f"{'.'.join(filter(None, path))}: {error}") from None
    if isinstance(value, Mapping):
        return {str(k): _builtin(v, (*path, str(k))) for k, v in value.items() if v is not None}
    if isinstance(value, list | tuple | range):
        return [_builtin(item, (*path, "")) for item in value]
    if isinstance(value, str):
        return value.encode("utf-8", "replace").decode()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def _unwrapped(value: Any, path: tuple[str, ...]) -> Any:
    """Convert a numpy or pandas value to a dict or a list, whichever the key at `path` takes."""
    place = (*path[:1], len(path))
    if place == ("schedules", 2) and is_pandas(value, "DataFrame"):
        return dict(value.items())
    if place in (("infected", 1), ("infection_events", 1), ("sweep", 2), ("schedules", 3)):
        return native(value)
    table = as_mapping(value)
    return native(value) if table is None else table


def _normalise_keys(table: Any, section: str) -> None:
    """Normalise the names in `table[section]` in place. In [equations], dS/dt and S' become S."""
    if not isinstance(table, dict) or not isinstance(table.get(section), dict):
        return
    entries: dict[str, Any] = {}
    for typed, value in table[section].items():
        key = plain(typed)
        if section == "equations" and (match := _DERIVATIVE.fullmatch(key)):
            key = match[1] or match[2] or match[3]
        if key in entries:
            raise InputError(f"[{section}] gives '{key}' twice, once as '{typed}'. Keep one.")
        entries[key] = value
    table[section] = entries


def merged(parent: Mapping[str, Any], child: Mapping[str, Any]) -> dict[str, Any]:
    """Return `parent` overridden by `child`, key by key within each section.

    An overridden parameter keeps the parent's description but loses the parent's schedule. The
    child's [sweep] replaces the parent's entirely.
    """
    result = dict(parent)
    if isinstance(child.get("parameters"), dict) and isinstance(parent.get("schedules"), dict):
        kept = {k: v for k, v in parent["schedules"].items() if k not in child["parameters"]}
        result["schedules"] = kept
    for key, value in child.items():
        before = result.get(key)
        if isinstance(value, dict) and isinstance(before, dict) and key != "sweep":
            described = key in ("parameters", "initial")
            is_read = key == "parameters" and "equations" in parent and "equations" not in child
            value = before | {
                k: overridden(before.get(k), v, is_read=is_read) if described else v
                for k, v in value.items()
            }
        result[key] = value
    return result
