"""Warns when a stored result is computed again, and its numbers come out otherwise."""

import math
from collections.abc import Mapping
from typing import Any

from hivstoch.errors import warn
from hivstoch.fingerprint import FINGERPRINT, other_libraries
from hivstoch.storage.result_base import ResultBase, as_json
from hivstoch.version import __version__

# Differences below these are those of rounding, or of a solver within its tolerance.
_RELATIVE, _ABSOLUTE = 1e-4, 1e-6


def warn_if_changed(earlier: ResultBase, record: Mapping[str, Any], again: ResultBase) -> None:
    """Warn if `again` has the inputs of `earlier` but not its answer. `record` is its run.json."""
    if _inputs(earlier) != _inputs(again) or _agree(earlier.to_dict(), again.to_dict()):
        return
    version = record["versions"].get("hivstoch")
    if version != __version__:
        cause = f"hivstoch {version} wrote it, and this is {__version__}; see the changelog"
    elif record.get("fingerprint") != FINGERPRINT:
        cause = "the code of hivstoch has changed since it was written"
    elif libraries := other_libraries(record["versions"]):
        cause = f"it was written with {libraries}"
    else:
        cause = "the last digits of a rate can differ between systems"
    warn(
        f"These numbers differ from those stored in {earlier.out}, though the scenario and its "
        f"settings are the same: {cause}."
    )


def _inputs(result: ResultBase) -> tuple[Any, ...]:
    given = {k: v for k, v in as_json(result.arguments).items() if v is not None and v is not False}
    return result.scenario, given


def _agree(old: Any, new: Any) -> bool:
    """Whether two JSON values hold the same numbers. Text, and keys that one lacks, are ignored."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(_agree(old[key], new[key]) for key in (old.keys() & new.keys()) - {"notes"})
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_agree, old, new))
    if isinstance(old, int | float) and isinstance(new, int | float):
        return math.isclose(old, new, rel_tol=_RELATIVE, abs_tol=_ABSOLUTE)
    return True
