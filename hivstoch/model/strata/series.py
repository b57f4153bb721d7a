"""Divides the data of a subscripted observation or schedule among the cells of its key."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from hivstoch.errors import InputError, suggest
from hivstoch.model.distributions.observations import ARGUMENTS
from hivstoch.model.strata.subscripts import Cell, Shape, Strata

_LISTS = ("times", "values", *ARGUMENTS)


def by_cell(entry: Mapping[str, Any], axes: Shape, strata: Strata) -> dict[Cell, dict[str, Any]]:
    """Return the lists of each cell that has data. `axes` are the strata of the key's indices.

    Either `cells` gives the levels of each value, or the values are nested by the indices.
    """
    lists = {key: entry[key] for key in _LISTS if isinstance(entry.get(key), list)}
    if not {"times", "values"} <= lists.keys():
        raise InputError("needs either `times` and `values`, or a `file` and its `column`.")
    if "cells" not in entry:
        times = lists.pop("times")
        return {
            cell: {"times": times}
            | {k: _within(k, v, cell, axes, strata) for k, v in lists.items()}
            for cell in strata.cells(axes)
        }
    for key, items in lists.items():
        if len(items) != len(entry["cells"]):
            raise InputError(f"has {len(entry['cells'])} `cells` but {len(items)} in `{key}`.")
    rows = defaultdict(list)
    for at, text in enumerate(entry["cells"]):
        rows[_cell(text, axes, strata)].append(at)
    return {
        cell: {key: [items[at] for at in own] for key, items in lists.items()}
        for cell, own in rows.items()
    }


def _cell(text: str, axes: Shape, strata: Strata) -> Cell:
    words = [word.strip() for word in text.split(",")]
    if len(words) != len(axes):
        example = ",".join(strata.levels[stratum][0] for stratum in axes)
        raise InputError(
            f"has {text[:80]!r} in `cells`, which need a level for each index, as in '{example}'."
        )
    found = []
    for stratum, word in zip(axes, words, strict=True):
        if (position := strata.position(stratum, word)) is None:
            hint = suggest(word, strata.levels[stratum])
            raise InputError(f"in `cells`, {word[:40]!r} is not a level of {stratum}.{hint}")
        found.append(position)
    return tuple(found)


def _within(key: str, items: Sequence[Any], cell: Cell, axes: Shape, strata: Strata) -> list[Any]:
    """Return one cell's list from lists nested by `axes`. With one time, a number will do."""
    found: Any = items
    for stratum, at in zip(axes, cell, strict=True):
        count = len(strata.levels[stratum])
        if not isinstance(found, list) or len(found) != count:
            raise InputError(
                f"`{key}` needs a list for each of the {count} levels of {stratum}. Lists nest in "
                "the order of the subscripts, with the times innermost."
            )
        found = found[at]
    return found if isinstance(found, list) else [found]
