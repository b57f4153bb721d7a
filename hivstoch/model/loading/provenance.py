"""Records which file each entry of a document came from, for error messages and relative paths."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hivstoch.model.loading import schema


@dataclass
class Provenance:
    """The source `files` of a document's entries, and the `errors` found while reading them.

    With `extends`, an entry's file is the one whose value is used. It is None for a caller's dict.
    """

    top: Path | None = None  # the file that the user asked to load
    files: dict[schema.Path, Path | None] = field(default_factory=dict)
    errors: list[tuple[schema.Path, str]] = field(default_factory=list)

    def record(self, document: Mapping[str, Any], file: Path | None) -> None:
        """Note that every section and entry of `document` came from `file`."""
        for section, entries in document.items():
            self.files[section,] = file
            for key in entries if isinstance(entries, dict) else ():
                self.files[section, key] = file

    def file_of(self, path: schema.Path) -> Path | None:
        if len(path) > 1 and isinstance(path[1], str):
            return self.files.get(path[:2], self.top)
        return self.files.get(path[:1], self.top)

    def place(self, path: schema.Path) -> str:
        """Return a key as messages show it, naming its file if the entry is inherited."""
        file = self.file_of(path)
        return schema.place(path) + ("" if file == self.top else f" (in {file})")
