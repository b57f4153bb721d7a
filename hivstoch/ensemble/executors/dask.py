"""Runs chunks of work on a Dask cluster. Workers need hivstoch, but no shared disk."""

import contextlib
import threading
import time
import uuid
from collections import defaultdict
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from hivstoch.ensemble.executors.base import Answer, Pool, Task, Work
from hivstoch.errors import InputError, RunError, warn
from hivstoch.fingerprint import FINGERPRINT, other_libraries
from hivstoch.progress import say
from hivstoch.version import __version__

_CONNECT_SECONDS = 4
_cancels: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(1, np.int64))  # on each worker


class Cluster(Pool):
    """A pool of Dask workers. Tasks are self-contained, so Dask reruns one if its worker dies."""

    def __init__(self, client: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                'A cluster needs Dask. In your clone of hivstoch: pip install ".[cluster]"'
            ) from None
        self._owns_client = isinstance(client, str)
        if self._owns_client:
            try:
                client = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise RunError(
                    f"No Dask scheduler answers at {client} ({error}). Check the address, or start "
                    "one with `dask scheduler`."
                ) from None
        elif not isinstance(client, distributed.Client):
            raise InputError(
                f"client must be a Dask client or an address, not {type(client).__name__}."
            )
        elif client.status != "running":
            raise InputError(
                f"This Dask client is {client.status}. Make a new one, or leave out `client` to "
                "use threads."
            )
        self._client, self._token = client, uuid.uuid4().hex
        self._pending: set[Any] = set()
        self._submitted = 0
        self._task_errors = (OSError, CancelledError, distributed.KilledWorker)
        self._count_workers()
        try:
            self._check_versions()
        except RunError:
            self.close()
            raise

    def _count_workers(self) -> None:
        self.size, self._counted = max(sum(self._client.nthreads().values()), 1), time.monotonic()

    def _check_versions(self) -> None:
        """Refuse workers with other hivstoch code, and warn of other library versions."""

        def versions() -> tuple[str, dict[str, str]]:  # sent by value, so it runs on any worker
            try:
                from hivstoch.ensemble.executors.dask import _identity
                from hivstoch.fingerprint import library_versions
            except ImportError:
                return "missing, or of release 0.1", {}
            return _identity(), library_versions()

        found = self._client.run(versions, on_error="ignore")
        if not found:
            say("The cluster has no workers yet. Waiting for some.")
        for worker, (theirs, _) in found.items():
            _check_identity(_identity(), theirs, f"the worker {worker}")
        for changed in {other_libraries(libraries) for _, libraries in found.values()} - {""}:
            warn(f"A worker has {changed}, so last digits may differ from those of a run here.")

    def submit(self, work: Work[Task, Answer], task: Task) -> Any:
        self._submitted += 1
        key, first_come = f"hivstoch-{self._token}-{self._submitted}", -self._submitted
        future = self._client.submit(
            _on_worker, _identity(), self._token, work, _Opaque(task), key=key, priority=first_come
        )
        self._pending.add(future)
        return future

    def collect(self, future: Any) -> Any:
        while True:
            try:
                if time.monotonic() - self._counted > 5:
                    self._count_workers()  # queued jobs join as they start
                answer = future.result(timeout=0.5)
            except TimeoutError:
                continue
            except self._task_errors as error:
                raise RunError(f"The cluster could not finish a task: {error}") from error
            self._pending.discard(future)
            return answer

    def close(self) -> None:
        def tidy() -> None:
            with contextlib.suppress(Exception):  # the cluster may be gone
                if self._pending:
                    self._client.cancel(list(self._pending))
                    self._client.run(_cancel, self._token, on_error="ignore")
                if self._owns_client:
                    self._client.close()

        closing = threading.Thread(target=tidy, daemon=True)
        closing.start()
        closing.join(1.0)


class _Opaque:
    """Keeps Dask from taking a task apart in search of futures."""

    def __init__(self, task: Any) -> None:
        self.task = task


def _identity() -> str:
    return f"{__version__} with fingerprint {FINGERPRINT}"


def _check_identity(ours: str, theirs: str, who: str) -> None:
    if theirs != ours:
        raise RunError(
            f"On {who}, hivstoch is {theirs}, but this is {ours}. Install the same code on all, "
            "and restart the workers."
        )


def _on_worker(identity: str, token: str, work: Work[Any, Answer], wrapped: _Opaque) -> Answer:
    """Run one task. The code is checked again, since a worker may have joined late."""
    _check_identity(identity, _identity(), "a worker")
    return work(wrapped.task, _cancels[token])


def _cancel(token: str) -> None:
    _cancels[token][0] = 1
