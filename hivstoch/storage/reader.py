"""Reading the tables of a result folder, and refusing one that is unfinished or damaged."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hivstoch.errors import InputError
from hivstoch.errors.wording import invocation
from hivstoch.kinds import RESUMABLE
from hivstoch.model.files.run_record import left_by_overwrite

_HELD_BYTES = 32_000_000  # read on opening; files beyond this are read and checked when asked for


class Tables(Mapping[str, pd.DataFrame]):
    """A mapping of tables that are each loaded on first use, since some may be very large."""

    def __init__(self, makers: Mapping[str, Callable[..., pd.DataFrame]]) -> None:
        self._makers = makers
        self._made: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def first(self, name: str, replicates: int) -> pd.DataFrame:
        """Return the rows of the first `replicates` replicates, without loading the whole table."""
        table = self._makers[name](replicates)
        return table[table["replicate"] < replicates]


def as_frame(parts: Iterator[pa.Table], replicates: int | None = None) -> pd.DataFrame:
    """Concatenate the parts of a table, stopping early once `replicates` replicates are read."""
    tables = []
    for table in parts:
        tables.append(table)
        if replicates and len(table) and table["replicate"][-1].as_py() + 1 >= replicates:
            break
    return pa.concat_tables(tables).to_pandas()


def checksum(path: Path) -> list[int]:
    """Return a file's size and CRC-32."""
    size = crc = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            size, crc = size + len(block), zlib.crc32(block, crc)
    return [size, crc]


class _StoredFiles:
    """The data files of a finished folder, each verified against its checksum when it is read."""

    def __init__(self, folder: Path, record: Mapping[str, Any]) -> None:
        self._folder, self._resolved = folder, folder.resolve()
        self._kind, self._checksums = record["kind"], record["files"]
        self._held: dict[str, bytes] = {}
        left = _HELD_BYTES
        for name in sorted(self._checksums, key=lambda name: "/" in name):
            size = self._checksums[name][0]
            left -= size
            if self._path(name).stat().st_size != size or left > 0:
                self._held[name] = self._bytes(name)

    def frame(self, table: str, replicates: int | None = None) -> pd.DataFrame:
        prefixes = (f"{table}.parquet", f"{table}/")
        names = sorted(name for name in self._checksums if name.startswith(prefixes))
        parts = (pq.ParquetFile(pa.BufferReader(self._bytes(name))).read() for name in names)
        return as_frame(parts, replicates)

    def __getstate__(self) -> dict[str, Any]:
        """Include every file in a pickle or a deep copy, so that it does not need the folder."""
        return vars(self) | {"_held": {name: self._bytes(name) for name in self._checksums}}

    def _path(self, name: str) -> Path:
        if ".." in Path(name).parts or not (self._resolved / name).is_file():
            raise self._damaged(f"{name} is missing")
        return self._resolved / name

    def _bytes(self, name: str) -> bytes:
        if name in self._held:
            return self._held[name]
        data = self._path(name).read_bytes()
        if [len(data), zlib.crc32(data)] != self._checksums[name]:
            raise self._damaged(f"{name} has changed since it was written")
        return data

    def _damaged(self, cause: str) -> InputError:
        if not self._resolved.is_dir():
            return InputError(f"{self._folder} is gone, and this result had not read all of it.")
        is_run = self._kind == "run"
        advice = "Add --resume to the same command to mend it." if is_run else "Run it again."
        elsewhere = left_by_overwrite(self._resolved)
        return InputError(f"{self._folder} is damaged: {cause}. {advice}{elsewhere}")


def tables_of(folder: Path, record: Mapping[str, Any]) -> Tables:
    """Return the tables of a finished folder, after checking that its files are all there."""
    if not record["finished"]:
        done = record.get("progress", "nothing has been saved yet")
        command = (
            invocation(record["kind"], folder, resume=True)
            if record["kind"] in RESUMABLE
            else invocation(record["kind"], folder, out=folder, overwrite=True)
        )
        raise InputError(
            f"{folder} holds an unfinished {record['kind']} of {record['name']}: {done}. "
            f"Continue it with: {command}"
        )
    files = _StoredFiles(folder, record)
    return Tables({table: partial(files.frame, table) for table in record["tables"]})
