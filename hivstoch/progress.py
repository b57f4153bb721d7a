"""Passes progress and remarks to a listener, which only the command line sets."""

from contextvars import ContextVar
from typing import Protocol


class Listener(Protocol):
    """Shows progress and remarks to the user."""

    def say(self, message: str) -> None: ...

    def progress(self, label: str, done: float, total: float) -> None: ...

    def close(self) -> None: ...


listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def say(message: str) -> None:
    """Show a remark, if there is a listener."""
    if current := listener.get():
        current.say(message)


def progress(label: str, done: float, total: float) -> None:
    """Report that `done` of `total` units of the work called `label` are finished."""
    if current := listener.get():
        current.progress(label, done, total)
