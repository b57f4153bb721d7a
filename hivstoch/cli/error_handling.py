"""Wraps each command: errors and warnings become short messages, and Ctrl-C stops it promptly."""

import functools
import io
import os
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
from hivstoch.errors.wording import on_command_line, path_word, shell_line
from hivstoch.kinds import RESUMABLE

INTERRUPTED = 130
_GRACE_SECONDS = 1.5


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that it shows progress, and turns errors into messages and exit codes."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        from hivstoch.cli import terminal
        from hivstoch.progress import displays, listening

        warn_once = functools.cache(lambda text: terminal.aside(text, "Warning", "yellow"))
        token = on_command_line.set(True)
        try:
            with warnings.catch_warnings(), listening(displays.for_command):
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
            on_command_line.reset(token)

    return wrapper


def _interrupt_message(folder: os.PathLike[str] | None) -> str:
    """Return what to print after Ctrl-C, with the command that resumes `folder`."""
    if folder is None:
        return "Interrupted."
    words = [
        "hivstoch",
        sys.argv[1] if sys.argv[1:] and sys.argv[1] in RESUMABLE else "run",
        path_word(folder),
        "--resume",
    ]
    for position, word in enumerate(sys.argv):  # the only flags that the folder does not store
        if word.partition("=")[0] in ("--workers", "--scheduler"):
            words += sys.argv[position : position + (1 if "=" in word else 2)]
    return f"Interrupted. The finished work is kept. To continue:\n  {shell_line(words)}"


def reserve_stdout() -> None:
    """Give `sys.stdout` a descriptor of its own, and discard what is written to descriptor 1.

    Before scipy 1.17, LSODA prints its warnings there from compiled code, which would spoil --json.
    It may hold them in a buffer until the process ends, so this is never undone.
    """
    if not isinstance(sys.stdout, io.TextIOWrapper):
        return
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1, encoding=sys.stdout.encoding)
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)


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
                b"\nInterrupted. To continue a run, sweep or fit, repeat it with --resume.\n",
            )
            os._exit(INTERRUPTED)

    threading.Thread(target=exit_after_interrupt, daemon=True).start()
