"""Where a run's chunks go: into memory, or into a folder from which it can be resumed."""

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
from hivstoch.ensemble.chunks import Chunk, Outcome, RunningTotals, Totals, as_table, outcomes_table
from hivstoch.ensemble.summary import Summary
from hivstoch.errors import warn
from hivstoch.model.files.run_record import RESUME
from hivstoch.storage.ownership import CHECKPOINT, first_of
from hivstoch.storage.reader import as_frame, is_intact
from hivstoch.storage.writer import Folder, encoded

_SAVE_SECONDS = 2.0
_MOST_WAITING = 200_000  # rows of outcomes held before they are saved


class MemorySink(RunningTotals):
    def __init__(self, totals: Totals, replicates: int) -> None:
        super().__init__(totals, replicates)
        self._outcomes: list[dict[str, np.ndarray]] = []
        self._kept: dict[str, list[Any]] = defaultdict(list)

    def add(self, chunk: Chunk, outcome: Outcome) -> None:
        super().add(chunk, outcome)
        self._outcomes.append(outcome.columns)
        for name, part in outcome.kept.items():
            self._kept[name].append(part)

    def save(self) -> None:
        """There is nowhere to save to."""

    def tables(self) -> dict[str, Callable[..., pd.DataFrame]]:
        makers = {name: partial(_joined, parts) for name, parts in self._kept.items()}
        return {"outcomes": partial(_outcomes_frame, self._outcomes), **makers}


def _joined(parts: list[Any], replicates: int | None = None) -> pd.DataFrame:
    return as_frame(map(as_table, parts), replicates)


def _outcomes_frame(parts: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    return outcomes_table(parts).to_pandas()


class FolderSink(RunningTotals):
    """Every few seconds, the totals after the last full chunk are saved as a checkpoint.

    A finished folder keeps its checkpoint, and so can be extended. Outcomes are saved in parts
    beside it and joined at the end; an extension takes the earlier ones from that joined file.
    """

    def __init__(self, folder: Folder, empty: Totals, replicates: int) -> None:
        super().__init__(empty, replicates)
        self._folder = folder
        self._parts: list[str] = []
        self._earlier = 0  # the rows of outcomes.parquet that come before those parts
        self.totals = self._restored() or empty
        self._whole: tuple[Totals, list[dict[str, np.ndarray]], dict[str, list[int]]]
        self._whole = (self.totals, [], folder.files)  # after the last full chunk
        self._rest: list[dict[str, np.ndarray]] = []
        self._saved, self._due = self.totals.replicates, time.monotonic() + _SAVE_SECONDS

    def add(self, chunk: Chunk, outcome: Outcome) -> None:
        if not self.totals.replicates:
            # A checkpoint that was passed over must not outlive its files.
            atomic.remove(self._folder.path / CHECKPOINT)
        if not chunk.is_full:
            self.save()
        for name, data in outcome.kept.items():
            assert isinstance(data, bytes)
            self._folder.write(f"{name}/part-{chunk.first:010d}.parquet", data)
        super().add(chunk, outcome)
        if not chunk.is_full:
            self._rest = [outcome.columns]
            return
        # One assignment, so that an interrupt finds the totals and the outcomes in step.
        self._whole = (self.totals, [*self._whole[1], outcome.columns], self._folder.files)
        if time.monotonic() > self._due or self.totals.replicates - self._saved > _MOST_WAITING:
            self.save()

    def save(self) -> None:
        totals, waiting, files = self._whole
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
        arrays = {key: value for key, value in vars(totals).items() if key != "summary"}
        np.savez(packed, state=json.dumps(state).encode(), **arrays, **vars(totals.summary))
        self._folder.write(CHECKPOINT, packed.getvalue())
        self._parts, self._whole, self._saved = parts, (totals, [], files), totals.replicates
        self._folder.note(
            progress=f"{totals.replicates:,} of {self.replicates:,} replicates are saved"
        )
        self._due = time.monotonic() + max(_SAVE_SECONDS, 30 * (time.monotonic() - began))

    def _restored(self) -> Totals | None:
        path = self._folder.path
        if not (path / CHECKPOINT).exists():
            return None
        try:
            with np.load(path / CHECKPOINT) as saved:
                state = json.loads(saved["state"].item())
                summary = Summary(*(saved[key] for key in ("moments", "starts", "value", "count")))
                totals = Totals(
                    int(saved["replicates"]), summary, saved["ended"], float(saved["events"])
                )
            if totals.replicates > self.replicates:  # an extension is being given up
                return None
            self._parts, self._earlier = state["parts"], state["earlier"]
            if not all((path / part).exists() for part in self._parts):  # they have been joined
                self._parts, self._earlier = [], totals.replicates
            files_are_sound = all(
                is_intact(path / name, seal) for name, seal in state["files"].items()
            )
            if files_are_sound and self._outcomes_are_sound(totals):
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

    def _outcomes_are_sound(self, totals: Totals) -> bool:
        rows, events = 0, 0.0
        for table in self._saved_outcomes():
            rows, events = rows + len(table), events + table["events"].to_numpy().sum(dtype=float)
        return rows == totals.replicates and bool(np.isclose(events, totals.events, rtol=1e-12))

    def _saved_outcomes(self) -> Generator[pa.Table, None, None]:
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
        """Join the outcomes. The tables are read once the folder is finished, not from here."""
        self.save()
        self._folder.remove_stray_parts()
        rest = [outcomes_table(self._rest)] if self._rest else []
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
