"""Printing to the terminal. Text is never read as markup, and control codes are replaced."""

import json
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from hivstoch.progress.displays import CONTROL_CODES

if TYPE_CHECKING:
    from hivstoch.storage.result_base import ResultBase
    from hivstoch.text.table import Table


def _text(value: object, style: str = "") -> Text:
    return Text(CONTROL_CODES.sub("\ufffd", str(value)), style)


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
