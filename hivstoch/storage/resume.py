"""Checks for resuming a run that was interrupted, or extending one with more replicates."""

from collections.abc import Iterator, Mapping
from typing import Any

from hivstoch.errors import InputError, warn
from hivstoch.errors.wording import invocation
from hivstoch.fingerprint import FINGERPRINT, other_libraries
from hivstoch.model.files.run_record import stored_draws
from hivstoch.model.scenario import Scenario
from hivstoch.storage.result_base import as_json
from hivstoch.storage.writer import Folder
from hivstoch.version import __version__


def inherited(folder: Folder | None, **given: Any) -> dict[str, Any]:
    """Return `given`, with each None replaced by the value in the run that is being resumed."""
    if not folder or not folder.record:
        return given
    stored = folder.record["settings"] | folder.record["arguments"]
    stored["draws"] = stored_draws(folder.path, stored.get("draws"))
    return {key: stored.get(key) if value is None else value for key, value in given.items()}


def check_same(folder: Folder, kind: str, scenario: Scenario, arguments: Mapping[str, Any]) -> None:
    """Raise InputError unless the call matches the stored run, apart from `replicates`."""
    record = folder.record
    if not record:
        return
    _check_code(folder)
    stored = _comparable(
        record["kind"], record["scenario"], record["settings"], record["arguments"]
    )
    wanted = _comparable(kind, scenario.to_dict(), vars(scenario.settings), arguments)
    if found := list(_differences(stored, as_json(wanted), "")):
        raise InputError(
            f"Cannot resume {folder.path}: {'; '.join(found[:6])}. Repeat the command that began "
            "it, or choose another --out."
        )
    if changed := other_libraries(record["versions"]):
        warn(
            f"{folder.path} was begun with {changed}, so its last digits may differ from those of "
            "an uninterrupted run."
        )


def _check_code(folder: Folder) -> None:
    """Raise InputError if the folder was written by different code."""
    version, theirs = folder.record["versions"].get("hivstoch"), folder.record.get("fingerprint")
    if theirs is None:
        cause = f"hivstoch {version} wrote it, and kept no fingerprint of its code to compare"
    elif version != __version__:
        cause = f"the version of hivstoch was {version} and is now {__version__}"
    elif theirs != FINGERPRINT:
        cause = f"the code of hivstoch has changed, from fingerprint {theirs} to {FINGERPRINT}"
    else:
        return
    raise InputError(
        f"Cannot resume {folder.path}: {cause}. The same seed may now give other numbers, which "
        "must not be mixed with those saved. Continue with the hivstoch that began it, or start "
        f"afresh with: {invocation(folder.record['kind'], folder.path)}"
    )


def _comparable(
    kind: str,
    document: Mapping[str, Any],
    settings: Mapping[str, Any],
    arguments: Mapping[str, Any],
) -> dict[str, Any]:
    """Return everything that must be equal for a run to be resumed."""
    # The order of compartments and events decides which draw picks which event.
    order = {f"the order of [{key}]": list(document.get(key, {})) for key in ("initial", "events")}
    order["the order of --vary"] = list(arguments.get("vary", {}))
    parts = {key: value for key, value in document.items() if key != "run"}
    same = {key: value for key, value in settings.items() if key != "replicates"}
    return {"the command": kind, **parts, **order, **same, **arguments}


def _differences(stored: Any, wanted: Any, place: str) -> Iterator[str]:
    """Yield a phrase for each difference between two nested dicts."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in stored | wanted:
            inner = place if key == "value" else f"{place} {key}".strip()
            yield from _differences(stored.get(key), wanted.get(key), inner)
    elif stored != wanted:
        before, now = (
            "not given" if value is None else str(value)[:60] for value in (stored, wanted)
        )
        yield f"{place} was {before} and is now {now}"
