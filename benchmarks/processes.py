"""What takes whole processes to measure, on POSIX: start-up, memory, Ctrl-C and a cluster."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import hivstoch as hs
from benchmarks.timing import ROOT, Row, best, duration, runner
from benchmarks.workloads import named

HIVSTOCH = [sys.executable, "-m", "hivstoch"]
_IMPORTS = (
    "import numpy, numba, scipy.integrate, scipy.special, pandas, pyarrow.parquet, pydantic, "
    "typer, rich.progress, jinja2, matplotlib.figure, matplotlib.backends.backend_agg"
)


@contextmanager
def scratch() -> Iterator[dict[str, Any]]:
    """Arguments for a process that works in an empty folder, with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as folder:
        variables = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
        variables["HIVSTOCH_CACHE"] = str(Path(folder, "cache"))
        yield {
            "cwd": folder,
            "env": variables,
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
        }


def first_and_later(words: list[str], *others: list[str]) -> list[float]:
    """A command's seconds with an empty cache and with a full one, then those of the others."""
    firsts = []
    for _ in range(2):
        with scratch() as place:
            calls = [
                partial(subprocess.run, w, check=True, timeout=120, **place)
                for w in (words, *others)
            ]
            firsts += best(calls[0], rounds=1)
            later = best(*calls)
    return [min(firsts), *later]


def startup() -> Iterator[Row]:
    first, cached, imports = first_and_later(
        [*HIVSTOCH, "run", "sicat"], [sys.executable, "-c", _IMPORTS]
    )
    unit = "× its libraries' import"
    yield Row(
        "`hivstoch run sicat`, kernel cached",
        cached / imports,
        unit,
        f"{duration(cached)} against {duration(imports)}",
    )
    yield Row("What its first run adds", (first - cached) / imports, unit, duration(first - cached))
    patches = str(ROOT / "tests" / "data" / "patches.toml")
    script = f"import hivstoch; hivstoch.run({patches!r}, until=0.01, replicates=1, method='exact')"
    first, cached = first_and_later([sys.executable, "-c", script])
    yield Row("Large: compiling, from an empty cache", first - cached, "s", "")


def peak_memory(words: list[str], place: dict[str, Any]) -> float:
    """The peak memory in MB. A small parent starts it, since a child inherits its parent's."""
    script = (
        "import resource as r, subprocess as s, sys; "
        "s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); "
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *words],
        check=True,
        timeout=300,
        **(place | {"stdout": subprocess.PIPE}),
    )
    return int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e6


def memory() -> Iterator[Row]:
    with scratch() as place:
        for flags in (
            "--replicates 100000",
            "--replicates 1000000",
            "--replicates 10000000 --keep 1000",
        ):
            peak = peak_memory([*HIVSTOCH, "run", "sicat", "--every", "5", *flags.split()], place)
            yield Row(f"Memory: `run sicat --every 5 {flags}`", peak, "MB", "")
        script = "import hivstoch as hs; "
        script += "hs.run('seir', method='agents', replicates=2, workers=1, scale={})"
        _, idle, full = (
            peak_memory([sys.executable, "-c", script.format(scale)], place)
            for scale in (0.002, 0.002, 1)
        )
        yield Row("Memory: `seir`'s 2.1 million agents", full - idle, "MB above idle", "one worker")


def interrupt() -> Iterator[Row]:
    waits = []
    with scratch() as place:
        for delay in (0.5, 2.5, 8):  # while importing, while compiling, and deep in one replicate
            words = [
                *HIVSTOCH,
                "run",
                "screening",
                "--scale",
                "1e6",
                "--method",
                "exact",
                "--replicates",
                "1",
            ]
            with subprocess.Popen(
                words, preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL), **place
            ) as process:
                time.sleep(delay)
                process.send_signal(signal.SIGINT)
                try:
                    waits += best(partial(process.wait, 30), rounds=1)
                finally:
                    process.kill()
    yield Row("Ctrl-C in one enormous replicate", max(waits), "s", "the worst of three moments")


def cluster() -> Iterator[Row]:
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as local,
        Client(local) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        hs.run(named("long"), method="exact", replicates=1000, client=client)
        output = {"out": Path(folder, "out"), "overwrite": True, "report": False}
        calls = (
            runner(named("long"), "exact", 50_000, **output, **where)
            for where in ({"workers": 2}, {"client": client})
        )
        threads, dask = best(*calls, rounds=1)
    yield Row(
        "Two Dask workers: `screening`",
        threads / dask,
        "× two threads",
        f"{duration(dask)} against {duration(threads)}",
    )
