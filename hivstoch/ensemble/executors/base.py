"""The one seam between the work and where it runs: on threads here, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

Task = TypeVar("Task")
Answer = TypeVar("Answer")
Work = Callable[[Task, np.ndarray], Answer]  # the array's one item is set when it should stop


class Pool:
    size: int

    def submit(self, work: Work[Task, Answer], task: Task) -> Any:
        raise NotImplementedError

    def collect(self, future: Any) -> Any:
        raise NotImplementedError

    def close(self) -> None:
        """Tell the work in flight to stop, without waiting for it."""
        raise NotImplementedError

    def map(self, work: Work[Task, Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        """The answers in the order of the tasks, with a few tasks a worker in flight."""
        flying: deque[Any] = deque()
        for task in tasks:
            flying.append(self.submit(work, task))
            if len(flying) > 3 * self.size:
                yield self.collect(flying.popleft())
        while flying:
            yield self.collect(flying.popleft())
