"""Reading a folder's tables. One that is unfinished or damaged is never taken for a whole one."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hivstoch.errors import InputError
from hivstoch.model.files.run_record import RESUMABLE, left_by_overwrite

_HELD_BYTES = 32_000_000  # read on opening; files beyond this are read and checked when asked for


class Tables(Mapping[str, pd.DataFrame]):
    """Tables that are each made when first asked for, since some may be very large."""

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
        """The rows of the first few replicates, in a table that comes in parts."""
        table = self._makers[name](replicates)
        return table[table["replicate"] < replicates]


def as_frame(parts: Iterator[pa.Table], replicates: int | None = None) -> pd.DataFrame:
    """The parts joined; with `replicates`, only as many parts as hold that many."""
    tables = []
    for table in parts:
        tables.append(table)
        if replicates and len(table) and table["replicate"][-1].as_py() + 1 >= replicates:
            break
    return pa.concat_tables(tables).to_pandas()


def seal(path: Path) -> list[int]:
    """A file's size and CRC-32."""
    size = checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            size, checksum = size + len(block), zlib.crc32(block, checksum)
    return [size, checksum]


def is_intact(path: Path, sealed: list[int]) -> bool:
    return path.is_file() and seal(path) == sealed


class _StoredFiles:
    """The data files of a finished folder, each checked against its seal when it is read."""

    def __init__(self, folder: Path, record: Mapping[str, Any]) -> None:
        self._folder, self._home = folder, folder.resolve()
        self._kind, self._seals = record["kind"], record["files"]
        self._held: dict[str, bytes] = {}
        left = _HELD_BYTES
        for name in sorted(self._seals, key=lambda name: "/" in name):
            size = self._seals[name][0]
            left -= size
            if self._path(name).stat().st_size != size or left > 0:
                self._held[name] = self._bytes(name)

    def frame(self, table: str, replicates: int | None = None) -> pd.DataFrame:
        names = sorted(n for n in self._seals if n.startswith((f"{table}.parquet", f"{table}/")))
        parts = (pq.ParquetFile(pa.BufferReader(self._bytes(name))).read() for name in names)
        return as_frame(parts, replicates)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a deep copy holds every file, so that it does not need the folder."""
        return vars(self) | {"_held": {name: self._bytes(name) for name in self._seals}}

    def _path(self, name: str) -> Path:
        if ".." in Path(name).parts or not (self._home / name).is_file():
            raise self._damaged(f"{name} is missing")
        return self._home / name

    def _bytes(self, name: str) -> bytes:
        if name in self._held:
            return self._held[name]
        data = self._path(name).read_bytes()
        if [len(data), zlib.crc32(data)] != self._seals[name]:
            raise self._damaged(f"{name} has changed since it was written")
        return data

    def _damaged(self, fault: str) -> InputError:
        if not self._home.is_dir():
            return InputError(f"{self._folder} is gone, and this result had not read all of it.")
        is_run = self._kind == "run"
        mend = "Add --resume to the same command to mend it." if is_run else "Run it again."
        elsewhere = left_by_overwrite(self._home)
        return InputError(f"{self._folder} is damaged: {fault}. {mend}{elsewhere}")


def tables_of(folder: Path, record: Mapping[str, Any]) -> Tables:
    """The tables of a finished folder, after a check that its files are all there."""
    if not record["finished"]:
        raise InputError(_unfinished(folder, record))
    files = _StoredFiles(folder, record)
    return Tables({table: partial(files.frame, table) for table in record["tables"]})


def _unfinished(folder: Path, record: Mapping[str, Any]) -> str:
    done = record.get("progress", "nothing has been saved yet")
    flag = "--resume" if record["kind"] in RESUMABLE else f"--out {folder} --overwrite"
    return (
        f"{folder} holds an unfinished {record['kind']} of {record['name']}: {done}. "
        f"Continue it with: hivstoch {record['kind']} {folder} {flag}"
    )
