"""Progress and remarks for whoever is watching. In Python, no one is."""

from contextvars import ContextVar
from typing import Protocol


class Listener(Protocol):
    def say(self, message: str) -> None: ...

    def progress(self, label: str, done: float, total: float) -> None: ...

    def close(self) -> None: ...


listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def say(message: str) -> None:
    if watching := listener.get():
        watching.say(message)


def progress(label: str, done: float, total: float) -> None:
    if watching := listener.get():
        watching.progress(label, done, total)
