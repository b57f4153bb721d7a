"""Passes progress and remarks to a listener, which only the command line sets."""

from contextvars import ContextVar


class Listener:
    """Shows progress and remarks to the user. This base class shows nothing."""

    def say(self, message: str) -> None: ...

    def progress(self, label: str, done: float, total: float) -> None: ...

    def close(self) -> None: ...


listener = ContextVar("listener", default=Listener())  # noqa: B039 (it has no state)


def say(message: str) -> None:
    """Show a remark."""
    listener.get().say(message)


def progress(label: str, done: float, total: float) -> None:
    """Report that `done` of `total` units of the work called `label` are finished."""
    listener.get().progress(label, done, total)
