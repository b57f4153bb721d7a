"""The present code beside release 0.1, and beside itself with narrower vectors."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import llvmlite.binding as llvm

from benchmarks.timing import ROOT, Row, best, duration

_RELEASE = "2fe3633"
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
_EXACT = {
    "`sicat --every 5`, exact": "hs.run('sicat', every=5, replicates=200_000, **exact)",
    "`screening`, exact": "hs.run('screening', replicates=2000, **exact)",
}
_OTHERS = {
    "`slita`, 60 million people, tau": "hs.run(hs.load('slita').set(beta=2e-6), scale=600, **tau)",
    "`slita` as printed, tau": "hs.run('slita', **tau | {'replicates': 64})",
    "a sweep of `sicat` in memory, 100 points × 1,000": (
        "hs.sweep('sicat', {'beta1': '0.0004:0.0006:100'}, replicates=1000, seed=1, workers=1)"
    ),
}
# Runs each line that it is given, and answers when it has.
_WORKER = """\
import os, sys
if hasattr(os, 'sched_setaffinity'):  # one core, since even one worker has a second thread
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import hivstoch as hs
exact = {'method': 'exact', 'seed': 1, 'workers': 1}
tau = exact | {'method': 'tau', 'replicates': 1000}
for line in sys.stdin:
    eval(line)
    print(flush=True)
"""


@contextmanager
def _worker(source: Path, variables: dict[str, str]) -> Iterator[Callable[[str], None]]:
    """Yield a function that runs a call in another process, with the package in `source`."""
    with subprocess.Popen(
        [sys.executable, "-c", _WORKER],
        cwd=source,
        env=os.environ | variables | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def run(call: str) -> None:
            print(call, file=process.stdin, flush=True)
            if not (process.stdout and process.stdout.readline()):
                raise SystemExit(f"{call} failed in {source}.")

        yield run


def release() -> Iterator[Row]:
    archive = subprocess.run(
        ["git", "archive", _RELEASE, "hivstoch"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        print("  Release 0.1 is left out: this copy has no git history.", file=sys.stderr)
        return
    cases = [("", {}, _EXACT | _OTHERS)]
    if llvm.get_host_cpu_features().get("avx512f"):
        cases.append((", with AVX2 only", _AVX2, _EXACT))
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        for suffix, variables, calls in cases:
            with _worker(ROOT, variables) as ours, _worker(Path(folder), variables) as theirs:
                for what, call in calls.items():
                    new, old = best(lambda c=call: ours(c), lambda c=call: theirs(c), rounds=5)
                    detail = f"{duration(new)} against {duration(old)}"
                    yield Row(f"Release 0.1: {what}{suffix}", old / new, "× as fast", detail)
