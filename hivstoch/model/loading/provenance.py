"""What the loader knows beyond the document: where entries came from, and faults met on the way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hivstoch.model.loading import schema


@dataclass
class Provenance:
    """`homes` gives the file that last gave each entry. A dict that the caller passed has None."""

    top: Path | None = None
    homes: dict[schema.Path, Path | None] = field(default_factory=dict)
    faults: list[tuple[schema.Path, str]] = field(default_factory=list)

    def record(self, document: Mapping[str, Any], home: Path | None) -> None:
        for section, entries in document.items():
            self.homes[section,] = home
            for key in entries if isinstance(entries, dict) else ():
                self.homes[section, key] = home

    def home(self, path: schema.Path) -> Path | None:
        if len(path) > 1 and isinstance(path[1], str):
            return self.homes.get(path[:2], self.top)
        return self.homes.get(path[:1], self.top)

    def place(self, path: schema.Path) -> str:
        """A key as the user sees it, with its file if that is one the scenario extends."""
        home = self.home(path)
        return schema.place(path) + ("" if home == self.top else f" (in {home})")
