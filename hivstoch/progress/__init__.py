"""Passes progress and remarks to a listener, which shows them to the user."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar


class Listener:
    """Shows progress and remarks to the user. This base class shows nothing."""

    def say(self, message: str) -> None: ...

    def progress(self, label: str, done: float, total: float) -> None: ...

    def close(self) -> None: ...


_NO_ONE = Listener()
listener = ContextVar("listener", default=_NO_ONE)


@contextmanager
def listening(make: Callable[[], Listener]) -> Iterator[None]:
    """Report to a new listener within the block, unless there is one already."""
    if listener.get() is not _NO_ONE:
        yield
        return
    with closing(make()) as made:
        token = listener.set(made)
        try:
            yield
        finally:
            listener.reset(token)


def say(message: str) -> None:
    """Show a remark."""
    listener.get().say(message)


def progress(label: str, done: float, total: float) -> None:
    """Report that `done` of `total` units of the work called `label` are finished."""
    listener.get().progress(label, done, total)
