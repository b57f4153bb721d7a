"""Going on with a run that was interrupted, or is to have more replicates."""

from collections.abc import Iterator, Mapping
from typing import Any

from hivstoch.ensemble.findings import as_json
from hivstoch.ensemble.folder import Folder
from hivstoch.errors import InputError
from hivstoch.model.scenario import Scenario
from hivstoch.version import __version__


def inherited(folder: Folder | None, **given: Any) -> dict[str, Any]:
    """`given`, with what is None filled in from the run that is being resumed."""
    if not folder or not folder.record:
        return given
    stored = folder.record["settings"] | folder.record["arguments"]
    return {key: stored.get(key) if value is None else value for key, value in given.items()}


def check_same(folder: Folder, kind: str, scenario: Scenario, arguments: Mapping[str, Any]) -> None:
    """Refuse, naming each difference, unless only the number of replicates differs."""
    record = folder.record
    if not record:
        return
    stored = _comparable(
        record["kind"],
        record["versions"].get("hivstoch"),
        record["scenario"],
        record["settings"],
        record["arguments"],
    )
    wanted = _comparable(kind, __version__, scenario.to_dict(), vars(scenario.settings), arguments)
    if found := list(_differences(stored, as_json(wanted), "")):
        raise InputError(
            f"Cannot resume {folder.path}: {'; '.join(found[:6])}. Repeat the command that began "
            "it, or choose another --out."
        )


def _comparable(
    kind: str,
    version: str,
    document: Mapping[str, Any],
    settings: Mapping[str, Any],
    arguments: Mapping[str, Any],
) -> dict[str, Any]:
    # The order of compartments and events decides which draw picks which event.
    order = {f"the order of [{key}]": list(document.get(key, {})) for key in ("initial", "events")}
    order["the order of --vary"] = list(arguments.get("vary", {}))
    parts = {key: value for key, value in document.items() if key != "run"}
    same = {key: value for key, value in settings.items() if key != "replicates"}
    return {
        "the command": kind,
        "the version of hivstoch": version,
        **parts,
        **order,
        **same,
        **arguments,
    }


def _differences(stored: Any, wanted: Any, place: str) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in stored | wanted:
            inner = place if key == "value" else f"{place} {key}".strip()
            yield from _differences(stored.get(key), wanted.get(key), inner)
    elif stored != wanted:
        before, now = (
            "not given" if value is None else str(value)[:60] for value in (stored, wanted)
        )
        yield f"{place} was {before} and is now {now}"
