"""Creating, locking and writing a result folder. Every file is written atomically."""

import json
import os
import platform
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hivstoch import atomic
from hivstoch.errors import InputError, RunError, warn
from hivstoch.errors.wording import invocation
from hivstoch.fingerprint import FINGERPRINT, library_versions
from hivstoch.kinds import RESUMABLE
from hivstoch.model.files.run_record import (
    BACKUP,
    FORMAT,
    RECORD,
    RESUME,
    is_lost,
    recovered_record,
)
from hivstoch.model.scenario import Scenario
from hivstoch.storage.locking import locked
from hivstoch.storage.overwrite import replace_result
from hivstoch.storage.ownership import (
    SAVED_PART,
    contents,
    first_of,
    is_draft,
    own_files,
    remove,
)
from hivstoch.storage.reader import checksum
from hivstoch.storage.result_base import ResultBase, as_json
from hivstoch.version import __version__


@dataclass(frozen=True)
class NextFree:
    """A destination: this folder, or if it exists, the first free of <name>-2, <name>-3, ..."""

    path: Path

    def candidates(self) -> Iterator[Path]:
        yield self.path
        yield from (self.path.with_name(f"{self.path.name}-{k}") for k in count(2))

    def latest(self) -> Path:
        """Return the candidate with the highest number that exists."""
        numbered = re.compile(re.escape(self.path.name) + r"-(\d+)")
        names = os.listdir(self.path.parent) if self.path.parent.is_dir() else []
        numbers = [int(match[1]) for name in names if (match := numbered.fullmatch(name))]
        return self.path.with_name(f"{self.path.name}-{max(numbers)}") if numbers else self.path


Destination = str | os.PathLike[str] | NextFree


class Unfinished(KeyboardInterrupt):
    """A KeyboardInterrupt that names the folder from which the work can be resumed."""

    def __init__(self, folder: Path) -> None:
        super().__init__(f"The work so far is in {folder}. Continue it with resume=True.")
        self.folder = folder


class Folder:
    """A result folder that this process has locked. `record` is its run.json, or empty."""

    def __init__(
        self, path: Path, record: dict[str, Any] | None, check_lock: Callable[[], None]
    ) -> None:
        self.path, self.record, self._check_lock = path, record or {}, check_lock
        self.files: dict[str, list[int]] = {}  # the size and CRC-32 of each data file
        self._unsynced: set[Path] = set()  # folders with names that may not be on disk yet

    def write(self, name: str, data: bytes) -> None:
        with self.writing(name, checksummed=False) as partial:
            partial.write_bytes(data)
        if name.endswith(".parquet") and not name.startswith(RESUME):
            self.files[name] = [len(data), zlib.crc32(data)]

    def write_table(self, name: str, frame: pd.DataFrame) -> None:
        table = pa.Table.from_pandas(frame, preserve_index=False)
        self.write(f"{name}.parquet", encoded(table.replace_schema_metadata()))

    @contextmanager
    def writing(self, name: str, *, checksummed: bool = True) -> Iterator[Path]:
        """Yield a temporary path, which is renamed to `name` once the block has written it.

        Part files are many, so their folders are synced only before a file that may refer to them.
        """
        self._check_lock()
        target, is_part = self.path / name, first_of(name) >= 0 or SAVED_PART.fullmatch(name)
        if not target.parent.is_dir():
            target.parent.mkdir()
            atomic.sync_folder(self.path)
        if is_part:
            self._unsynced.add(target.parent)
        while self._unsynced and not is_part:
            with suppress(FileNotFoundError):
                atomic.sync_folder(self._unsynced.pop())
        with atomic.writing(target, sync_name=not is_part) as draft:
            yield draft
        if checksummed:
            self.files[name] = checksum(target)

    def note(self, **entries: Any) -> None:
        """Add entries to the record, and rewrite run.json and its backup."""
        self.record |= entries
        text = json.dumps(as_json(self.record), indent=1, ensure_ascii=False)
        for name in (RECORD, BACKUP) if self.record["kind"] in RESUMABLE else (RECORD,):
            self.write(name, text.encode("utf-8", "replace"))

    def begin(
        self, kind: str, scenario: Scenario, arguments: Mapping[str, Any], **more: Any
    ) -> None:
        """Write the record of an unfinished result, with all that is needed to repeat it."""
        old_report = self.record.get("extras", [])  # its names stay in the record
        remove(self.path, (n for n in contents(self.path) if n in old_report or is_draft(n)))
        versions = {
            "hivstoch": __version__,
            "python": platform.python_version(),
            **library_versions(),
            "pandas": pd.__version__,
            "pyarrow": pa.__version__,
        }
        self.note(
            format=FORMAT,
            kind=kind,
            finished=False,
            name=scenario.name,
            seed=scenario.settings.seed,
            settings=vars(scenario.settings),
            arguments=arguments,
            versions=versions,
            fingerprint=FINGERPRINT,
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            scenario=scenario.to_dict(),
            **more,
        )

    def finish(self, result: ResultBase) -> None:
        """Store the tables that were not streamed, and then mark the record as finished."""
        if not self.record:
            self.begin(result.kind, result.scenario, result.arguments)
        self.note(tables=list(result.tables))
        for name in result.tables:
            if not any(file.startswith((f"{name}.parquet", f"{name}/")) for file in self.files):
                self.write_table(name, result.tables[name])
        self.note(facts=result.facts, notes=result.notes, files=self.files, finished=True)
        with suppress(OSError):  # the result is whole, whether or not these go
            remove(self.path, filter(SAVED_PART.fullmatch, contents(self.path)))

    def add_extras(self, files: Mapping[str, bytes]) -> None:
        """Write the report's files. Refuse to replace a file that hivstoch did not write."""
        ours = self.record.get("extras", [])
        for name in files:
            if name not in ours and (self.path / name).exists():
                raise InputError(
                    f"{self.path / name} is not a file that hivstoch wrote. The result is whole; "
                    f"for its page, move that file away and run: "
                    f"{invocation('report', self.path)}"
                )
        self.note(extras=sorted({*ours, *files}))
        for name, data in files.items():
            self.write(name, data)

    def remove_stray_parts(self) -> None:
        """Remove part files beyond the last replicate, left by an interrupted extension."""
        remove(
            self.path, (n for n in contents(self.path) if first_of(n) >= 0 and n not in self.files)
        )


def _make_folder(out: Destination, reuse: bool) -> tuple[Path, bool]:
    """Create the folder if need be. Return its path, and whether it is new."""
    for path in out.candidates() if isinstance(out, NextFree) else [Path(out).expanduser()]:
        try:
            path.mkdir(parents=True)
        except FileExistsError:
            if isinstance(out, NextFree) and not reuse:
                continue
            if not path.is_dir():
                raise InputError(f"{path} is a file. Give a folder as --out.") from None
            return path, False
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot make the folder {path}: {error}. Choose another --out."
            ) from None
        break
    return path, True


def produce(
    out: Destination, make: Callable[[Folder], ResultBase], *, overwrite: bool, resume: bool
) -> Path:
    """Lock a folder, store in it the result of `make`, and return its path.

    With `overwrite`, the old result stays until the new one is complete in a folder beside it.
    """
    if overwrite and resume:
        raise InputError("Give --overwrite or --resume, not both.")
    if resume and isinstance(out, NextFree):
        out = out.latest()
    path, is_new = _make_folder(out, overwrite)
    try:
        with locked(path) as check_lock:
            held = [name for name in contents(path) if not is_draft(name)]
            if not held or ((overwrite or resume) and held == [RECORD] and is_lost(path)):
                _fill(Folder(path, None, check_lock), make)
            elif resume and (record := _record_to_resume(path)):
                _fill(Folder(path, record, check_lock), make)
            elif overwrite or resume:
                beside = path.resolve()
                fresh = NextFree(beside.parent / f"{beside.name}.new")
                made = produce(fresh, make, overwrite=False, resume=False)
                check_lock()
                replace_result(path, made, keep_old=resume)
            else:
                raise InputError(
                    f"{path} is not empty. Choose another --out, or add --overwrite to replace "
                    "the result in it, or --resume to continue that result."
                )
    finally:
        if is_new:
            with suppress(OSError):
                path.rmdir()  # succeeds only if it is still empty
    return path


def _record_to_resume(path: Path) -> dict[str, Any] | None:
    """Return the folder's record, or None if both it and its backup are lost."""
    try:
        return recovered_record(path)
    except InputError:
        if not is_lost(path):
            raise
    warn(
        f"{path / RECORD} is damaged, so there is no telling what the saved work was for. "
        "Starting again from the beginning."
    )
    return None


def _fill(folder: Folder, make: Callable[[Folder], ResultBase]) -> None:
    """Compute and store a result, turning a failure into an error that says how to continue."""
    was_empty = not folder.record
    try:
        folder.finish(make(folder))
    except InputError:
        if was_empty and folder.record:  # nothing here could ever be resumed
            remove(folder.path, reversed(own_files(folder.path, folder.record)))
        raise
    except KeyboardInterrupt:
        if folder.record.get("kind") in RESUMABLE:
            raise Unfinished(folder.path) from None
        raise
    except OSError as error:
        again = "--resume" if folder.record.get("kind") in (*RESUMABLE, None) else "--overwrite"
        raise RunError(
            f"{cannot_write(folder.path, error)} The work so far is kept. Once that is put right, "
            f"repeat the command with that folder as --out, and {again}."
        ) from error


def cannot_write(folder: Path, error: OSError) -> str:
    """Return a message for a failed write, which names the file if access to it was refused."""
    if not isinstance(error, PermissionError):
        return f"Could not write to {folder}: {error.strerror or error}."
    return (
        f"Could not write to {error.filename2 or error.filename or folder}: "
        f"{error.strerror or error}. If another program has it open, close it."
    )


def encoded(table: pa.Table, **options: Any) -> bytes:
    """Return a table as the bytes of a Parquet file. `options` are for pyarrow's `write_table`."""
    sink, statistics = pa.BufferOutputStream(), [k for k in table.schema.names if k == "replicate"]
    pq.write_table(table, sink, **{"write_statistics": statistics} | options)
    return sink.getvalue().to_pybytes()
