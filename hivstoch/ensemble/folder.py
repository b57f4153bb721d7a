"""Claiming a result folder and writing to it, so that nothing is lost and no file is half there."""

import json
import os
import platform
import re
import shutil
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa

from hivstoch.ensemble.chunks import encoded
from hivstoch.ensemble.findings import Findings, as_json
from hivstoch.ensemble.record import FORMAT, RECORD, read_record, seal
from hivstoch.errors import InputError, RunError
from hivstoch.model.scenario import Scenario
from hivstoch.version import __version__

RESUME = ".resume"  # what an unfinished or extended run goes on from
_LOCK, _PARTIAL = ".lock", ".partial"
_PART = re.compile(r"(trajectories|people)/part-(\d+)\.parquet")


@dataclass(frozen=True)
class NextFree:
    """As `out`: this folder, or if it is taken the first free of <name>-2, <name>-3, ..."""

    path: Path

    def candidates(self) -> Iterator[Path]:
        yield self.path
        yield from (self.path.with_name(f"{self.path.name}-{k}") for k in count(2))

    def latest(self) -> Path:
        numbered = re.compile(re.escape(self.path.name) + r"-(\d+)")
        names = os.listdir(self.path.parent) if self.path.parent.is_dir() else []
        numbers = [int(match[1]) for name in names if (match := numbered.fullmatch(name))]
        return self.path.with_name(f"{self.path.name}-{max(numbers)}") if numbers else self.path


Destination = str | os.PathLike[str] | NextFree


class Unfinished(KeyboardInterrupt):
    """Ctrl-C, with the folder that holds the work so far."""

    def __init__(self, folder: Path) -> None:
        super().__init__(f"The work so far is in {folder}. Continue it with resume=True.")
        self.folder = folder


class Folder:
    """A folder that this process has to itself. `record` is its run.json, if it has one."""

    def __init__(self, path: Path, record: dict[str, Any] | None = None) -> None:
        self.path, self.record = path, record or {}
        self.files: dict[str, list[int]] = {}  # the size and CRC-32 of each data file

    def write(self, name: str, data: bytes) -> None:
        with self.writing(name, sealed=False) as partial:
            partial.write_bytes(data)
        if name.endswith(".parquet") and not name.startswith(RESUME):
            self.files[name] = [len(data), zlib.crc32(data)]

    @contextmanager
    def writing(self, name: str, *, sealed: bool = True) -> Iterator[Path]:
        """A path to write to, which takes the file's name only once it is whole."""
        target = self.path / name
        target.parent.mkdir(exist_ok=True)
        partial = target.with_name(f".{target.name}{_PARTIAL}")
        try:
            yield partial
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
        if sealed:
            self.files[name] = seal(target)

    def note(self, **entries: Any) -> None:
        self.record |= entries
        text = json.dumps(as_json(self.record), indent=1, ensure_ascii=False)
        self.write(RECORD, text.encode("utf-8", "replace"))

    def begin(
        self, kind: str, scenario: Scenario, arguments: Mapping[str, Any], **more: Any
    ) -> None:
        libraries = ("numba", "numpy", "scipy", "pandas", "pyarrow")
        versions = {"hivstoch": __version__, "python": platform.python_version()}
        versions |= {key: sys.modules[key].__version__ for key in libraries if key in sys.modules}
        self.note(
            format=FORMAT,
            kind=kind,
            finished=False,
            name=scenario.name,
            seed=scenario.settings.seed,
            settings=vars(scenario.settings),
            arguments=arguments,
            versions=versions,
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            scenario=scenario.to_dict(),
            **more,
        )

    def finish(self, result: Findings) -> None:
        """Store the tables that were not streamed, and only then say that the folder is whole."""
        if not self.record:
            self.begin(result.kind, result.scenario, result.arguments)
        tables = list(result._tables)
        self.note(tables=tables)
        for name in tables:
            streamed = f"{name}.parquet" in self.files or (self.path / name).is_dir()
            if not streamed:
                table = pa.Table.from_pandas(result._tables[name], preserve_index=False)
                self.write(f"{name}.parquet", encoded(table.replace_schema_metadata()))
        self.note(facts=result._facts, notes=result.notes, files=self.files, finished=True)
        for part in (self.path / RESUME).glob("part-*"):
            part.unlink()

    def add_extras(self, files: Mapping[str, bytes]) -> None:
        """Files made from the result, such as its page. A file of the user's is never replaced."""
        ours = self.record.get("extras", [])
        for name in files:
            if name not in ours and (self.path / name).exists():
                raise InputError(
                    f"{self.path / name} is not a file that hivstoch wrote. Move it away first."
                )
        self.note(extras=sorted({*ours, *files}))
        for name, data in files.items():
            self.write(name, data)

    def remove_stray_parts(self) -> None:
        """Those of replicates beyond the last, which an abandoned extension leaves."""
        _remove(
            self.path, [n for n in _contents(self.path) if first_of(n) >= 0 and n not in self.files]
        )

    def remove_extras(self) -> None:
        """They stay on the record, so that the next report knows what there was."""
        for name in set(self.record.get("extras", [])) & set(_contents(self.path)):
            (self.path / name).unlink()


def first_of(name: str) -> int:
    """The first replicate in a file of trajectories or people; -1 for any other file."""
    return int(match[2]) if (match := _PART.fullmatch(name)) else -1


def _contents(path: Path) -> list[str]:
    found = (file for file in path.rglob("*") if not file.is_dir() or file.is_symlink())
    return [name for file in found if (name := file.relative_to(path).as_posix()) != _LOCK]


def _ours(path: Path) -> list[str]:
    """The files in `path` that hivstoch wrote, run.json first."""
    try:
        record = read_record(path)
    except InputError:
        return [
            name for name in _contents(path) if name.endswith(_PARTIAL) and name.startswith(".")
        ]
    named = {RECORD, *record.get("extras", []), *(f"{t}.parquet" for t in record.get("tables", []))}
    found = [
        name
        for name in _contents(path)
        if name in named
        or name.startswith(f"{RESUME}/")
        or name.endswith(_PARTIAL)
        or _PART.fullmatch(name)
    ]
    return sorted(found, key=lambda name: name != RECORD)


def _remove(path: Path, names: list[str]) -> None:
    for name in names:
        (path / name).unlink(missing_ok=True)
    for parent in {(path / name).parent for name in names} - {path}:
        with suppress(OSError):
            parent.rmdir()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The lock is the operating system's, so it goes when the process does, however that ends."""
    lock = filelock.FileLock(path / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {path}. Wait for it, or choose another --out."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            (path / _LOCK).unlink()
        lock.release()


def _created(out: Destination, reuse: bool) -> tuple[Path, bool]:
    """The folder, and whether it is new."""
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
    out: Destination, make: Callable[[Folder], Findings], *, overwrite: bool, resume: bool
) -> Path:
    """Have `make` fill a folder, and give its path.

    A result that is to be overwritten stays until its successor is whole, in a folder beside it.
    """
    if overwrite and resume:
        raise InputError("Give --overwrite or --resume, not both.")
    if resume and isinstance(out, NextFree):
        out = out.latest()
    path, is_new = _created(out, overwrite)
    try:
        with locked(path):
            held = [name for name in _contents(path) if not name.endswith(_PARTIAL)]
            if not held or resume:
                _fill(Folder(path, read_record(path) if held else None), make)
            elif overwrite:
                _replace(path, make)
            else:
                raise InputError(
                    f"{path} is not empty. Choose another --out, or add --overwrite to replace "
                    "the result in it, or --resume to continue that result."
                )
    finally:
        if is_new:
            with suppress(OSError):
                path.rmdir()  # only if nothing came of it
    return path


def _fill(folder: Folder, make: Callable[[Folder], Findings]) -> None:
    was_empty = not folder.record
    try:
        folder.finish(make(folder))
    except InputError:
        if was_empty:  # nothing here could ever be resumed
            _remove(folder.path, _ours(folder.path))
        raise
    except KeyboardInterrupt:
        if folder.record.get("kind") in ("run", "sweep"):
            raise Unfinished(folder.path) from None
        raise
    except OSError as error:
        raise RunError(
            f"Could not write to {folder.path}: {error.strerror or error}. The work so far is "
            f"kept; once there is room, add --out {folder.path} --resume."
        ) from error


def _replace(path: Path, make: Callable[[Folder], Findings]) -> None:
    beside = path.resolve()
    fresh = produce(
        NextFree(beside.with_name(f"{beside.name}.new")), make, overwrite=False, resume=False
    )
    old, new = _ours(path), _ours(fresh)
    if clash := sorted(set(new) & set(_contents(path)) - set(old)):
        raise InputError(
            f"{path / clash[0]} is not a file that hivstoch wrote, so it stays. The new result is "
            f"in {fresh}."
        )
    if RECORD in old:
        Folder(path, read_record(path)).note(finished=False)
    _remove(path, old[::-1])
    for name in new[::-1]:
        (path / name).parent.mkdir(exist_ok=True)
        shutil.move(fresh / name, path / name)
    shutil.rmtree(fresh)
