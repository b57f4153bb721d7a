"""Printing to the terminal. Text is never read as markup, and control codes are replaced."""

import json
import re
import sys
import time
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table as RichTable
from rich.text import Text

from hivstoch.progress import Listener

if TYPE_CHECKING:
    from hivstoch.storage.result_base import ResultBase
    from hivstoch.text.table import Table

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def _text(value: object, style: str = "") -> Text:
    return Text(_CONTROL.sub("\ufffd", str(value)), style)


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr)
    return console if console.is_terminal else Console(stderr=stderr, width=200)


def line(value: object = "", style: str = "") -> None:
    _console().print(_text(value, style), soft_wrap=True)


def aside(message: str, label: str = "", style: str = "") -> None:
    """Print a message on standard error."""
    prefix = _text(f"{label}: " if label else "", f"bold {style}")
    _console(stderr=True).print(Text.assemble(prefix, _text(message)), soft_wrap=True)


def as_json(value: Mapping[str, Any]) -> None:
    sys.stdout.write(json.dumps(value, allow_nan=False) + "\n")


def table(content: "Table", most: int | None = None) -> None:
    """Print a table, or its first `most` rows, folding long cells to the terminal's width."""
    if not content.rows:
        return
    grid = RichTable(
        box=None, show_header=any(content.headers), header_style="dim", padding=(0, 0, 0, 2)
    )
    for header, right in zip(content.headers, content.numeric, strict=True):
        grid.add_column(_text(header), justify="right" if right else "left", overflow="fold")
    for row in content.cells(most):
        grid.add_row(*map(_text, row))
    line()
    line(content.title, "bold")
    _console().print(grid)


def notes(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        line(f"\nNote: {sentence}")


def print_result(result: "ResultBase") -> None:
    """Print a result's headline, tables and notes, and where it is saved."""
    from hivstoch.storage.result_base import MOST_ROWS

    line(result.scenario.title, "bold")
    for sentence in result.headline():
        line(sentence)
    for section in result.sections():
        table(section, MOST_ROWS)
    notes(result.notes)
    if result.out:
        line(f"\nSaved in {result.out}. For the figures, open {result.out / 'report.html'}")


class ProgressDisplay(Listener):
    """Shows progress as a bar on a terminal, and otherwise as a line every ten seconds."""

    def __init__(self) -> None:
        console = _console(stderr=True)
        counts = TextColumn("{task.completed:,.0f} of {task.total:,.0f}")
        label = TextColumn("{task.description}", markup=False)
        columns = (label, BarColumn(), counts, TimeRemainingColumn())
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
