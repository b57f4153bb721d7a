"""From a name, a path or a dict to a scenario: read, extend, resolve tables, build."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hivstoch.errors import InputError, suggest, warn
from hivstoch.model import limits
from hivstoch.model.build import build, unused_parameters
from hivstoch.model.document import merged, tidy
from hivstoch.model.files import read_toml
from hivstoch.model.scenario import Scenario

Source = Scenario | str | os.PathLike[str] | Mapping[str, Any]

_PAPERS = Path(__file__).parent.parent / "papers"


def built_ins() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_PAPERS.glob("*.toml"))}


def load(source: Source, *, infected: Sequence[str] | str | None = None) -> Scenario:
    """A checked scenario from a built-in name, a TOML or SBML file, or a dict.

    `infected` names the infected compartments, which an SBML file cannot do itself.
    """
    if isinstance(source, Scenario):
        if infected is None:
            return source
        document, name, origin = source.to_dict(), source.name, source.name
    elif isinstance(source, Mapping):
        document, name, origin = _resolved(source, Path(), []), "scenario", "scenario"
    elif isinstance(source, str | os.PathLike):
        path = locate(source, Path())
        document, name, origin = _from_file(path, []), path.stem, os.fspath(source)
    else:
        raise InputError(f"A scenario is a name, a path or a dict, not {type(source).__name__}.")
    if infected is not None:
        names = infected.split(",") if isinstance(infected, str) else list(infected)
        document = tidy(document | {"infected": names})
    scenario = build(document, name, origin)
    if unused := unused_parameters(scenario):
        warn(f"{origin}: nothing uses the parameter{'s' * (len(unused) > 1)} {', '.join(unused)}.")
    return scenario


def locate(source: str | os.PathLike[str], folder: Path) -> Path:
    """The file for a built-in name, or for a path relative to `folder`."""
    text = os.fspath(source)
    if isinstance(source, str) and text in built_ins():
        return built_ins()[text]
    for spelling in (text, text.replace("\\", "/")):
        path = folder / os.path.expanduser(spelling.replace("\0", "?"))
        if os.path.isfile(path):
            return path
    if os.path.isdir(path):
        raise InputError(f"'{text}' is a folder. Name a scenario file or a built-in model.")
    beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
    nearby = [str(Path(text).parent / f) for f in beside if f.endswith((".toml", ".xml", ".sbml"))]
    hint = suggest(text, [*built_ins(), *sorted(nearby)])
    raise InputError(f"'{text[:200]}' is neither a built-in model nor a file.{hint}")


def _from_file(path: Path, chain: list[Path]) -> dict[str, Any]:
    here = path.resolve()
    if here in chain:
        circle = " -> ".join(link.name for link in [*chain, here])
        raise InputError(f"`extends` goes round in a circle: {circle}.")
    if len(chain) > limits.EXTENDS_CHAIN:
        raise InputError(
            f"`extends` runs through more than {limits.EXTENDS_CHAIN} files, the limit."
        )
    return _resolved(read_toml(path), path.parent, [*chain, here])


def _resolved(raw: Mapping[str, Any], folder: Path, chain: list[Path]) -> dict[str, Any]:
    document = tidy(raw)
    if not isinstance(document.get("extends"), str):
        return document
    try:
        parent = locate(document.pop("extends"), folder)
    except InputError as error:
        raise InputError(f"{chain[-1].name if chain else 'scenario'}: extends: {error}") from None
    return merged(_from_file(parent, chain), document)
