"""Reading a result folder. One that is unfinished or damaged is never taken for a whole one."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hivstoch.errors import InputError
from hivstoch.model.build import build
from hivstoch.model.scenario import Scenario

FORMAT = 1
RECORD = "run.json"
_HELD_BYTES = 32_000_000  # read on opening; files beyond this are read and checked when asked for
_SHAPE = {
    "kind": str,
    "name": str,
    "finished": bool,
    "scenario": dict,
    "arguments": dict,
    "versions": dict,
}
_FINISHED = {"facts": dict, "files": dict, "tables": list, "notes": list}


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


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / RECORD
    if not path.is_file():
        what = "has no run.json, so it holds no result" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {what}.")
    try:
        record = json.loads(path.read_bytes())
        version = record["format"]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged, or was not written by hivstoch.") from None
    if version != FORMAT:
        raise InputError(
            f"{folder} is in format {version}, and this hivstoch reads {FORMAT}. Upgrade hivstoch."
        )
    shape = _SHAPE | (_FINISHED if record.get("finished") else {})
    if lacking := [key for key, kind in shape.items() if not isinstance(record.get(key), kind)]:
        raise InputError(f"{path} is damaged: it lacks '{lacking[0]}'.")
    return record


def scenario_of(folder: Path, record: Mapping[str, Any]) -> Scenario:
    return build(record["scenario"], record["name"], origin=str(folder / RECORD))


def tables_of(folder: Path, record: Mapping[str, Any]) -> Tables:
    """The tables of a finished folder, after a check that its files are all there."""
    if not record["finished"]:
        raise InputError(_unfinished(folder, record))
    files, left, home = record["files"], _HELD_BYTES, folder.resolve()
    held: dict[str, bytes] = {}

    def checked(name: str) -> bytes:
        data = (home / name).read_bytes() if (home / name).is_file() else b""
        if [len(data), zlib.crc32(data)] != files[name]:
            raise _damaged(folder, record, f"{name} has changed since it was written")
        return data

    for name in sorted(files, key=lambda name: "/" in name):
        path, left = home / name, left - files[name][0]
        if ".." in Path(name).parts or not path.is_file():
            raise _damaged(folder, record, f"{name} is missing")
        if left > 0 or path.stat().st_size != files[name][0]:
            held[name] = checked(name)

    def parts(table: str) -> Iterator[pa.Table]:
        for name in sorted(
            n for n in files if n == f"{table}.parquet" or n.startswith(f"{table}/")
        ):
            yield pq.ParquetFile(pa.BufferReader(held.get(name) or checked(name))).read()

    def frame(table: str, replicates: int | None = None) -> pd.DataFrame:
        return as_frame(parts(table), replicates)

    return Tables({table: partial(frame, table) for table in record["tables"]})


def _damaged(folder: Path, record: Mapping[str, Any], fault: str) -> InputError:
    mend = (
        "Add --resume to the same command to mend it."
        if record["kind"] == "run"
        else "Run it again."
    )
    return InputError(f"{folder} is damaged: {fault}. {mend}")


def _unfinished(folder: Path, record: Mapping[str, Any]) -> str:
    done = record.get("progress", "nothing has been saved yet")
    return (
        f"{folder} holds an unfinished {record['kind']} of {record['name']}: {done}. "
        f"Continue it with: hivstoch {record['kind']} {folder} --resume"
    )
