"""From the words on the command line to scenarios and arguments."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivstoch.errors import InputError

if TYPE_CHECKING:
    from hivstoch.ensemble.folder import Destination
    from hivstoch.model.scenario import Scenario


def pairs(flag: str, texts: Iterable[str] | None) -> dict[str, str]:
    found = {}
    for text in texts or ():
        key, sign, value = (part.strip() for part in text.partition("="))
        if not (key and sign and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        if key in found:
            raise InputError(f"{flag} gives {key} twice.")
        found[key] = value
    return found


def values(flag: str, texts: Iterable[str] | None) -> dict[str, float | str]:
    """Each value as a number if it is one, and otherwise as an expression."""
    is_number = re.compile(r"[-+]?[0-9][0-9_]*\.?[0-9]*([eE][-+]?[0-9]+)?", re.ASCII).fullmatch
    return {
        k: float(v.replace("_", "")) if is_number(v) else v for k, v in pairs(flag, texts).items()
    }


def numbers(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between, not {text!r}.") from None


def is_result(model: str) -> bool:
    from hivstoch.model.load import built_ins

    return model not in built_ins() and os.path.isfile(os.path.join(model, "run.json"))


def scenario(
    model: str, changes: list[str] | None = None, infected: str | None = None
) -> "Scenario":
    from hivstoch.model.load import load

    source: Any = model
    if is_result(model):
        from hivstoch.ensemble.record import read_record, scenario_of

        source = scenario_of(Path(model), read_record(Path(model)))
    loaded = load(source, infected=infected)
    return loaded.set(values("--set", changes)) if changes else loaded


def remembered(model: str, kind: str, **given: Any) -> dict[str, Any]:
    """`given`, and if MODEL is a result of this kind, the arguments that it was made with."""
    stored: dict[str, Any] = {}
    if is_result(model):
        from hivstoch.ensemble.record import read_record

        record = read_record(Path(model))
        stored = record["arguments"] if record["kind"] == kind else {}
    return stored | {key: value for key, value in given.items() if value is not None}


def destination(
    out: str | None, model: str, name: str, kind: str, resume: bool = False
) -> "Destination":
    from hivstoch.ensemble.folder import NextFree

    if out is not None:
        return out
    if resume and is_result(model):
        return model
    safe = re.sub(r"[^\w.\- ]", "_", name)[:100].strip(". ") or "scenario"
    return NextFree(Path("outputs", safe if kind == "run" else f"{safe}-{kind}"))


def listed(text: str) -> list[str]:
    """'a=1,b=min(2,3)' as its two assignments."""
    return re.split(r",(?=\s*\w+\s*=(?!=))", text)


def stored_scenarios(entries: list[dict[str, Any]]) -> list["Scenario"]:
    from hivstoch.model.build import build

    return [build(entry["scenario"], entry["name"], entry["name"]) for entry in entries]
