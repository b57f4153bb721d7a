"""Listeners that show progress: a bar in a terminal or a notebook, and lines in a log."""

import html
import re
import sys
import threading
import time
from typing import Any

from hivstoch.errors.wording import for_reader
from hivstoch.progress import Listener

CONTROL_CODES = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_DELAY, _REFRESH, _LOG_EVERY = 0.5, 0.2, 10  # seconds


def notebook_shell() -> Any:
    """Return IPython's shell if this is a Jupyter kernel, and else None."""
    module = sys.modules.get("IPython")
    shell = module and module.get_ipython()
    return shell if getattr(shell, "kernel", None) else None


def for_python() -> Listener:
    """Return the display for a call from Python, which shows nothing if no one is watching."""
    if threading.current_thread() is not threading.main_thread():
        return Listener()  # calls made side by side would draw over each other
    if notebook_shell():
        return NotebookBar()
    return TerminalBar() if _is_terminal() else Listener()


def for_command() -> Listener:
    return TerminalBar() if _is_terminal() else Log()


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False


def _printable(text: str) -> str:
    return CONTROL_CODES.sub("\ufffd", text)


class Log(Listener):
    """Writes remarks to standard error, and the progress every ten seconds."""

    def __init__(self) -> None:
        self._logged = time.monotonic()

    def say(self, message: str) -> None:
        print(_printable(message), file=sys.stderr, flush=True)

    def progress(self, label: str, done: float, total: float) -> None:
        if time.monotonic() > self._logged + _LOG_EVERY:
            self._logged = time.monotonic()
            self.say(f"{label}: {done:,.0f} of {total:,.0f}")


class _Bar(Listener):
    """A bar that appears once the work has taken a moment, and goes when it ends.

    A thread draws it, since the first report can come long after the start, as when compiling.
    """

    def __init__(self) -> None:
        self._latest: tuple[str, float, float | None] = ("preparing", 0, None)
        self._label, self._since = "", (0.0, 0.0)  # the time and count at the label's first report
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_drawing, daemon=True)
        self._thread.start()

    def progress(self, label: str, done: float, total: float) -> None:
        if label != self._label or done < self._latest[1]:
            self._label, self._since = label, (time.monotonic(), done)
        self._latest = (_printable(label), done, total)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _keep_drawing(self) -> None:
        if self._closed.wait(_DELAY):
            return
        try:
            while not self._closed.is_set():
                label, done, total = self._latest
                self._draw(label, done, total, self._count(done, total) if total else "")
                self._closed.wait(_REFRESH)
        finally:
            self._erase()

    def _count(self, done: float, total: float) -> str:
        began, first = self._since
        count = f"{done:,.0f} of {total:,.0f}"
        if not first < done < total:
            return count
        left = (time.monotonic() - began) * (total - done) / (done - first)
        return f"{count}, about {left // 60:,.0f}:{int(left % 60):02} left"

    def _draw(self, label: str, done: float, total: float | None, count: str) -> None:
        raise NotImplementedError

    def _erase(self) -> None:
        raise NotImplementedError


class TerminalBar(_Bar):
    """A bar on standard error, with remarks printed above it."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        console = Console(stderr=True)
        self._live = Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False
        )
        super().__init__()

    def say(self, message: str) -> None:
        self._live.console.out(_printable(for_reader(message)), highlight=False)

    def _draw(self, label: str, done: float, total: float | None, count: str) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        row = Table.grid(padding=(0, 1))
        row.add_row(Text(label), ProgressBar(total, done, width=30), Text(count))
        self._live.start()
        self._live.update(row, refresh=True)

    def _erase(self) -> None:
        self._live.stop()


class NotebookBar(_Bar):
    """A bar in a cell's output, with the latest remark. It is plain HTML, and needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._output, self._remark, self._shown = DisplayHandle(), "", ""
        super().__init__()

    def say(self, message: str) -> None:
        self._remark = for_reader(message)

    def _draw(self, label: str, done: float, total: float | None, count: str) -> None:
        share = f' value="{done:.0f}" max="{total:.0f}"' if total else ""
        after = f"{count}. {self._remark}".strip(". ")
        markup = f"{html.escape(label)} <progress{share}></progress> {html.escape(after)}"
        if markup != self._shown:
            send = self._output.update if self._shown else self._output.display
            send({"text/html": markup, "text/plain": f"{label} {after}"}, raw=True)
            self._shown = markup

    def _erase(self) -> None:
        self._output.update({"text/html": "", "text/plain": ""}, raw=True)
