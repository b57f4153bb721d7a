"""Printing. Everything is plain text, so nothing in a title or a name is ever taken for markup."""

import json
import re
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    pass

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NUMBER = re.compile(r"[-+\d.,e%]*|yes|no")


def _text(value: object, style: str = "") -> Text:
    return Text(_CONTROL.sub("\ufffd", str(value)), style)


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr)
    return console if console.is_terminal else Console(stderr=stderr, width=200)


def line(value: object = "", style: str = "") -> None:
    _console().print(_text(value, style), soft_wrap=True)


def aside(message: str, label: str = "", style: str = "") -> None:
    """A line on standard error."""
    prefix = _text(f"{label}: " if label else "", f"bold {style}")
    _console(stderr=True).print(Text.assemble(prefix, _text(message)), soft_wrap=True)


def as_json(value: Mapping[str, Any]) -> None:
    sys.stdout.write(json.dumps(value, allow_nan=False) + "\n")


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    if not cells:
        return
    grid = Table(box=None, header_style="dim", padding=(0, 0, 0, 2))
    for position, column in enumerate(columns):
        numbers = sum(bool(_NUMBER.fullmatch(row[position])) for row in cells)
        is_numeric = 2 * numbers > len(cells) and any(row[position] for row in cells)
        grid.add_column(_text(column), justify="right" if is_numeric else "left", overflow="fold")
    for row in cells:
        grid.add_row(*map(_text, row))
    line()
    line(title, "bold")
    _console().print(grid)


def notes(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        line(f"\nNote: {sentence}")


def findings(result: "ResultBase") -> None:
    from hivstoch.storage.result_base import shown

    line(result.scenario.title, "bold")
    for sentence in result._headline():
        line(sentence)
    for title, section in result._sections():
        table(title, [str(column) for column in section.columns], shown(section).to_numpy())
    notes(result.notes)
    if result.out:
        line(f"\nSaved in {result.out}. For the figures, open {result.out / 'report.html'}")


class Watcher:
    """A progress bar on a terminal; in a log, a line now and then."""

    def __init__(self) -> None:
        console = _console(stderr=True)
        counts = TextColumn("{task.completed:,.0f} of {task.total:,.0f}")
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            counts,
            TimeRemainingColumn(),
        )
        self._bar = Progress(
            *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=5
        )
        self._task = self._bar.add_task("", total=1, visible=False)
        self._is_live, self._label, self._logged = console.is_terminal, "", time.monotonic()

    def say(self, message: str) -> None:
        aside(message)

    def progress(self, label: str, done: float, total: float) -> None:
        label = _text(label).plain
        if self._is_live:
            if label != self._label:
                self._bar.reset(self._task, description=label, completed=int(done), visible=True)
                self._bar.start()
            self._label = label
            self._bar.update(self._task, completed=done, total=total)
        elif time.monotonic() > self._logged + 10:
            self._logged = time.monotonic()
            aside(f"{label}: {done:,.0f} of {total:,.0f}")

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()
