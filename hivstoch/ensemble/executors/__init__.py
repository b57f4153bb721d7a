"""Where chunks of work run: on threads, or on a Dask cluster."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hivstoch.ensemble.executors.base import Pool
from hivstoch.ensemble.executors.threads import Threads
from hivstoch.errors import whole_number


@contextmanager
def pool(workers: int | None = None, client: Any = None) -> Iterator[Pool]:
    """Open a pool of threads, by default one a core, or of a Dask cluster if `client` is given."""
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
