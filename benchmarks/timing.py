"""Timing our side, running the peers, and checking that all simulate the same thing."""

import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import hivstoch as hs
from benchmarks.peers import PEERS
from benchmarks.workloads import named

ROOT = Path(__file__).parent.parent
_PEER_SECONDS, _LIMIT = 2.0, 120


@dataclass(frozen=True)
class Row:
    """One line of the table."""

    what: str
    value: float
    unit: str
    detail: str


def best(*rivals: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The least seconds that each takes. They take turns, so that a noisy spell hits them all."""
    times = np.empty((rounds, len(rivals)))
    for row in times:
        for position, rival in enumerate(rivals):
            began = time.perf_counter()
            rival()
            row[position] = time.perf_counter() - began
    return times.min(axis=0).tolist()


def runner(
    scenario: hs.Scenario, method: str, replicates: int, **more: Any
) -> Callable[[], hs.Result]:
    """A call of `hs.run`, with its kernels compiled beforehand."""
    span = scenario.settings.until - scenario.settings.start
    hs.run(scenario, method=method, replicates=1, until=scenario.settings.start + span / 1000)
    return functools.partial(
        hs.run, scenario, method=method, replicates=replicates, seed=1, **({"workers": 1} | more)
    )


def duration(seconds: float) -> str:
    size, unit = next(
        (s, u)
        for s, u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
        if seconds >= s or u == "ns"
    )
    return f"{seconds / size:.3g} {unit}"


peer_seconds: dict[str, dict[str, float]] = {}  # by workload, then by simulator; for the chart


def peer(name: str, workload: str, ours: hs.Result) -> float | None:
    """A peer's seconds a replicate, or None if it is not installed, fails or passes the limit."""
    words = [sys.executable, "-m", "benchmarks.peers", name, workload, str(_PEER_SECONDS)]
    # GillesPy2 looks for its build tool beside the interpreter.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with psutil.Popen(
        words,
        cwd=ROOT,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            printed, complaint = process.communicate(timeout=_LIMIT)
        except subprocess.TimeoutExpired:
            for started in [*process.children(recursive=True), process]:
                started.kill()
            printed, complaint = "", f"passed the limit of {_LIMIT} s"
    if not printed.strip().endswith("}"):
        print(
            f"  {name} on {workload} is left out: {complaint.strip().splitlines()[-1:]}",
            file=sys.stderr,
        )
        return None
    answer = json.loads(printed.splitlines()[-1])
    _check_same(name, np.array(answer["finals"], dtype=float), ours)
    return answer["seconds"]


def fastest_peer(workload: str) -> tuple[str, float]:
    if workload not in peer_seconds:
        ours = hs.run(
            named(workload), method="exact", replicates=60 if workload == "large" else 3000, seed=2
        )
        found = {name: peer(name, workload, ours) for name in PEERS}
        peer_seconds[workload] = {name: seconds for name, seconds in found.items() if seconds}
    timed = {name: s for name, s in peer_seconds[workload].items() if name in PEERS}
    if not timed:
        raise SystemExit('No peer ran. Install them with: pip install ".[bench]"')
    return min(timed.items(), key=lambda item: item[1])


def _check_same(name: str, theirs: np.ndarray, ours: hs.Result) -> None:
    """The final means, and with enough replicates the variances, within 5 standard errors."""
    last = ours.trajectories.query("time == time.max()")[list(ours.scenario.compartments)].to_numpy(
        float
    )
    common = last.mean(axis=0) > 1  # rarer counts are too far from normal for this test
    pairs = [(last[:, common], theirs[:, common])]
    if len(theirs) >= 100:
        pairs.append(tuple((side - pairs[0][0].mean(axis=0)) ** 2 for side in pairs[0]))
    for a, b in pairs:
        if np.any(
            np.abs(a.mean(axis=0) - b.mean(axis=0))
            > 5 * a.std(axis=0) * np.sqrt(1 / len(a) + 1 / len(b))
        ):
            raise SystemExit(f"{name} and hivstoch do not simulate the same distribution.")
