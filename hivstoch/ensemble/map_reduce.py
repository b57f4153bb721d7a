"""The loop behind every ensemble: run chunks in parallel, and combine their answers in order."""

from collections.abc import Iterable
from itertools import tee
from typing import Any, Protocol

from hivstoch.ensemble.executors.base import Answer, Pool, Task, Work
from hivstoch.progress import progress


class Reducer(Protocol):
    """Accumulates the answers of `map_reduce`."""

    def add(self, task: Any, answer: Any, /) -> None:
        """Include the answer to one task."""

    def progress(self) -> tuple[float, float]:
        """Return how much is done and how much is needed. The second may change as answers come."""


def map_reduce(
    pool: Pool, work: Work[Task, Answer], tasks: Iterable[Task], reducer: Reducer, label: str
) -> None:
    """Run `work` on each task and add its answer to `reducer`, until that has all it needs.

    Answers are added in the order of the tasks, so the result does not depend on the number of
    workers. `tasks` is read lazily. Progress is reported under `label`.
    """
    progress(label, *reducer.progress())
    to_submit, submitted = tee(tasks)
    for answer, task in zip(pool.map(work, to_submit), submitted, strict=True):
        reducer.add(task, answer)
        done, needed = reducer.progress()
        progress(label, done, needed)
        if done >= needed:
            return
