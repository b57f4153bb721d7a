"""Runs chunks of work on threads of this process."""

from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from hivstoch.ensemble.executors.base import Answer, Pool, Task, Work


class Threads(Pool):
    """A thread pool. Even one worker is a thread, so that the main thread can handle Ctrl-C."""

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
