"""Reducers that keep a run's chunks: in memory, or in a folder that can be resumed."""

import io
import json
import time
import zipfile
from collections import defaultdict
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hivstoch import atomic
from hivstoch.ensemble.chunks import (
    Chunk,
    ChunkResult,
    RunningTotals,
    Totals,
    as_table,
    outcomes_table,
)
from hivstoch.ensemble.summary import Summary
from hivstoch.errors import warn
from hivstoch.model.files.run_record import RESUME
from hivstoch.storage.ownership import CHECKPOINT, first_of
from hivstoch.storage.reader import as_frame, checksum
from hivstoch.storage.writer import Folder, encoded

_SAVE_SECONDS = 2.0
_MOST_WAITING = 200_000  # rows of outcomes held before they are saved


class MemorySink(RunningTotals):
    """Keeps the outcomes and trajectories in memory."""

    def __init__(self, totals: Totals, replicates: int) -> None:
        super().__init__(totals, replicates)

        self._kept: dict[str, list[Any]] = defaultdict(list)

    def add(self, chunk: Chunk, result: ChunkResult) -> None:
        super().add(chunk, result)
        self._kept["outcomes"].append(outcomes_table([result.columns]))
        for name, part in result.kept.items():
            self._kept[name].append(part)

    def save(self) -> None:
        """Do nothing: a run in memory has no checkpoint."""

    def tables(self) -> dict[str, Callable[..., pd.DataFrame]]:
        """Return, for each table's name, a function that builds it."""
        return {name: partial(_joined, parts) for name, parts in self._kept.items()}


def _joined(parts: list[Any], replicates: int | None = None) -> pd.DataFrame:
    return as_frame(map(as_table, parts), replicates)


class FolderSink(RunningTotals):
    """Writes trajectories to a folder, and saves a checkpoint every few seconds.

    The checkpoint holds the totals after the last full chunk. A finished folder keeps it, and so
    can be extended. Outcomes are saved in parts beside it and joined at the end; an extension takes
    the earlier ones from that joined file.
    """

    def __init__(self, folder: Folder, empty: Totals, replicates: int) -> None:
        super().__init__(empty, replicates)
        self._folder = folder
        self._parts: list[str] = []
        self._earlier = 0  # the rows of outcomes.parquet that come before those parts
        self.totals = self._restored() or empty
        # The totals, unsaved outcomes and files, as they stood after the last full chunk
        self._resumable: tuple[Totals, list[dict[str, np.ndarray]], dict[str, list[int]]]
        self._resumable = (self.totals, [], folder.files)
        self._last_partial: list[dict[str, np.ndarray]] = []
        self._saved, self._due = self.totals.replicates, time.monotonic() + _SAVE_SECONDS

    def add(self, chunk: Chunk, result: ChunkResult) -> None:
        if not self.totals.replicates:
            # Starting afresh overwrites the files that an unusable checkpoint refers to.
            atomic.remove(self._folder.path / CHECKPOINT)
        if not chunk.is_full:
            self.save()
        for name, data in result.kept.items():
            assert isinstance(data, bytes)
            self._folder.write(f"{name}/part-{chunk.first:010d}.parquet", data)
        super().add(chunk, result)
        if not chunk.is_full:
            self._last_partial = [result.columns]
            return
        # One assignment, so that an interrupt finds the totals and the outcomes in step.
        self._resumable = (self.totals, [*self._resumable[1], result.columns], self._folder.files)
        if time.monotonic() > self._due or self.totals.replicates - self._saved > _MOST_WAITING:
            self.save()

    def save(self) -> None:
        """Write a checkpoint, if any full chunk has been added since the last one."""
        totals, waiting, files = self._resumable
        if not waiting:
            return
        began, part = time.monotonic(), f"{RESUME}/part-{waiting[0]['replicate'][0]:010d}.parquet"
        self._folder.write(part, encoded(outcomes_table(waiting)))
        parts = list(dict.fromkeys([*self._parts, part]))
        state = {
            "files": {k: v for k, v in files.items() if 0 <= first_of(k) < totals.replicates},
            "parts": parts,
            "earlier": self._earlier,
        }
        packed = io.BytesIO()
        arrays = {k: v for k, v in vars(totals).items() if k not in ("summary", "ode")}
        arrays |= (
            {f"ode_{key}": value for key, value in vars(totals.ode).items()} if totals.ode else {}
        )
        np.savez(packed, state=json.dumps(state).encode(), **arrays, **vars(totals.summary))
        self._folder.write(CHECKPOINT, packed.getvalue())
        self._parts, self._resumable, self._saved = parts, (totals, [], files), totals.replicates
        self._folder.note(
            progress=f"{totals.replicates:,} of {self.replicates:,} replicates are saved"
        )
        self._due = time.monotonic() + max(_SAVE_SECONDS, 30 * (time.monotonic() - began))

    def _restored(self) -> Totals | None:
        """Return the totals in the folder's checkpoint, or None if it has no usable one."""
        path = self._folder.path
        if not (path / CHECKPOINT).exists():
            return None
        try:
            with np.load(path / CHECKPOINT) as saved:
                state = json.loads(saved["state"].item())
                keys = ("moments", "starts", "value", "count")
                summary = Summary(*(saved[key] for key in keys))
                ode = (
                    Summary(*(saved[f"ode_{key}"] for key in keys))
                    if "ode_value" in saved
                    else None
                )
                totals = Totals(
                    int(saved["replicates"]), summary, saved["ended"], float(saved["events"]), ode
                )
            if totals.replicates > self.replicates:  # from an unfinished, longer extension
                return None
            self._parts, self._earlier = state["parts"], state["earlier"]
            if not all((path / part).exists() for part in self._parts):  # they have been joined
                self._parts, self._earlier = [], totals.replicates
            files_are_intact = all(
                checksum(path / name) == stored for name, stored in state["files"].items()
            )
            if files_are_intact and self._outcomes_are_valid(totals):
                self._folder.files |= state["files"]
                return totals
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            pass
        warn(
            f"Some of what {path} had saved is damaged, so the run starts again from its first "
            "replicate."
        )
        self._parts, self._earlier = [], 0
        return None

    def _outcomes_are_valid(self, totals: Totals) -> bool:
        """Return True if the saved outcomes have the rows and events that `totals` counts."""
        rows, events = 0, 0.0
        for table in self._saved_outcomes():
            rows, events = rows + len(table), events + table["events"].to_numpy().sum(dtype=float)
        return rows == totals.replicates and bool(np.isclose(events, totals.events, rtol=1e-12))

    def _saved_outcomes(self) -> Generator[pa.Table, None, None]:
        """Yield the outcomes saved so far, in order of replicate."""
        left = self._earlier
        if left:
            with pq.ParquetFile(self._folder.path / "outcomes.parquet") as file:
                for group in range(file.num_row_groups):
                    table = file.read_row_group(group).slice(0, left)
                    left -= len(table)
                    yield table
        for part in self._parts:
            with pq.ParquetFile(self._folder.path / part) as file:
                yield file.read()

    def tables(self) -> dict[str, Callable[..., pd.DataFrame]]:
        """Write outcomes.parquet, and return the tables' names with placeholders.

        The tables themselves are read from the folder once it is finished.
        """
        self.save()
        self._folder.remove_stray_parts()
        rest = [outcomes_table(self._last_partial)] if self._last_partial else []
        with (
            self._folder.writing("outcomes.parquet") as path,
            closing(self._saved_outcomes()) as saved,
        ):
            tables = chain(saved, rest)
            first = next(tables)
            with pq.ParquetWriter(path, first.schema, use_dictionary=["events"]) as writer:
                for table in chain([first], tables):
                    writer.write_table(table)
        names = [
            "outcomes",
            *dict.fromkeys(n.split("/")[0] for n in self._folder.files if "/" in n),
        ]
        return dict.fromkeys(names, pd.DataFrame)
