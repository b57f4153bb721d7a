"""The interface of a pool of workers, which threads and Dask both implement."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

Task = TypeVar("Task")
Answer = TypeVar("Answer")
Work = Callable[[Task, np.ndarray], Answer]  # the array is a flag: set to 1 to cancel


class Pool:
    """Runs tasks on `size` workers."""

    size: int

    def submit(self, work: Work[Task, Answer], task: Task) -> Any:
        """Start `work` on a task, and return its future."""
        raise NotImplementedError

    def collect(self, future: Any) -> Any:
        """Wait for a future, and return its answer."""
        raise NotImplementedError

    def close(self) -> None:
        """Cancel unfinished tasks, without waiting for them to stop."""
        raise NotImplementedError

    def map(self, work: Work[Task, Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        """Yield the answers in the order of the tasks, submitting only a few a worker ahead."""
        pending: deque[Any] = deque()
        for task in tasks:
            pending.append(self.submit(work, task))
            if len(pending) > 3 * self.size:
                yield self.collect(pending.popleft())
        while pending:
            yield self.collect(pending.popleft())
