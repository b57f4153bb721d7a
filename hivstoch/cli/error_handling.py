"""Wraps each command: errors and warnings become short messages, and Ctrl-C stops it promptly."""

import contextlib
import functools
import os
import shlex
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import typer

from hivstoch.errors import HivstochError, HivstochWarning, InputError

INTERRUPTED = 130
_GRACE_SECONDS = 1.5


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that it shows progress, and turns errors into messages and exit codes."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        from hivstoch.cli import terminal
        from hivstoch.progress import listener

        display = terminal.ProgressDisplay()
        warn_once = functools.cache(lambda text: terminal.aside(text, "Warning", "yellow"))
        token = listener.set(display)
        try:
            with warnings.catch_warnings(), contextlib.closing(display):
                warnings.simplefilter("always", HivstochWarning)
                warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
                command(**arguments)
        except (HivstochError, OSError, MemoryError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            terminal.aside(str(error) or "There is not enough memory.", "Error", "red")
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except KeyboardInterrupt as interrupt:
            terminal.aside(_interrupt_message(getattr(interrupt, "folder", None)))
            raise typer.Exit(INTERRUPTED) from None
        finally:
            listener.reset(token)

    return wrapper


def _interrupt_message(folder: os.PathLike[str] | None) -> str:
    """Return what to print after Ctrl-C, with the command that resumes `folder`."""
    if folder is None:
        return "Interrupted."
    words = [
        "hivstoch",
        sys.argv[1] if sys.argv[1:2] == ["sweep"] else "run",
        os.fspath(folder),
        "--resume",
    ]
    for position, word in enumerate(sys.argv):  # the only flags that the folder does not store
        if word.partition("=")[0] in ("--workers", "--scheduler"):
            words += sys.argv[position : position + (1 if "=" in word else 2)]
    return f"Interrupted. The finished work is kept. To continue:\n  {shlex.join(words)}"


def stop_soon_after_interrupt() -> None:
    """Start a thread that ends the process if it is still running shortly after Ctrl-C.

    Python handles Ctrl-C only between calls into compiled libraries, and some calls are long. Files
    are written atomically, so ending the process is safe.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())

    def exit_after_interrupt() -> None:
        with reader, writer:
            while reader.recv(1)[0] != signal.SIGINT:
                pass
            time.sleep(_GRACE_SECONDS)
            os.write(
                2,
                b"\nInterrupted. To continue a run or a sweep, repeat the command with --resume.\n",
            )
            os._exit(INTERRUPTED)

    threading.Thread(target=exit_after_interrupt, daemon=True).start()
