"""The one seam between the work and where it runs: on threads here, or on a Dask cluster."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from hivstoch.errors import whole_number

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


class Threads(Pool):
    """Even one worker is a thread, so that the main thread is free to take Ctrl-C."""

    def __init__(self, size: int) -> None:
        self.size, self._cancel = size, np.zeros(1, np.int64)
        self._executor = ThreadPoolExecutor(size, thread_name_prefix="hivstoch")

    def submit(self, work: Work[Task, Answer], task: Task) -> Any:
        return self._executor.submit(work, task, self._cancel)

    def collect(self, future: Any) -> Any:
        while not wait([future], timeout=0.2).done:
            pass
        return future.result()

    def close(self) -> None:
        self._cancel[0] = 1
        self._executor.shutdown(wait=False, cancel_futures=True)


@contextmanager
def pool(workers: int | None = None, client: Any = None) -> Iterator[Pool]:
    """Threads, by default one for each core; or a cluster, given a Dask client or an address."""
    if workers is not None:
        workers = whole_number("workers", workers, 1, 4096)
    if client is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        opened: Pool = Threads(workers or cores or 1)
    else:
        from hivstoch.ensemble.executors.dask import Cluster

        opened = Cluster(client)
    try:
        yield opened
    finally:
        opened.close()
