"""Speed through the public API, with rate checks and summaries on."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import hivstoch as hs
from benchmarks.timing import Row, best, duration, fastest_peer, peer, peer_seconds, runner
from benchmarks.workloads import named, ring, scheduled, waiting

METHODS = ("exact", "tau", "auto")


def _against_peers(what: str, workload: str, replicates: int) -> Iterator[Row]:
    scenario = named(workload)
    name, theirs = fastest_peer(workload)
    exact, auto = (
        s / replicates for s in best(*(runner(scenario, m, replicates) for m in ("exact", "auto")))
    )
    some = min(replicates, 20_000)
    tau = best(runner(scenario, "tau", some), rounds=2)[0] / some
    peer_seconds[workload]["hivstoch"] = exact
    detail = f"{duration(exact)} a replicate; {name} {duration(theirs)}"
    yield Row(what, theirs / exact, "× the fastest peer", detail)
    yield auto_row(what.split(":")[0], auto, exact, tau)


def auto_row(what: str, auto: float, exact: float, tau: float) -> Row:
    detail = f"exact {duration(exact)}, tau {duration(tau)}"
    return Row(f"{what}: `auto`", auto / min(exact, tau), "× the better method's time", detail)


def long() -> Iterator[Row]:
    yield from _against_peers("Long: `screening`, exact", "long", 4000)


def short() -> Iterator[Row]:
    yield from _against_peers("Short: `sicat --every 5`, exact, in memory", "short", 200_000)


def large() -> Iterator[Row]:
    yield from _against_peers("Large: a ring of 20 patches, exact", "large", 64)
    small, big = _per_event((ring(20), "exact", 20), (ring(200), "exact", 4))
    yield Row(
        "Large: 200 patches",
        big / small,
        "× the time an event with 20",
        f"{duration(big)} against {duration(small)}",
    )


def _per_event(*runs: tuple[hs.Scenario, str, int]) -> list[float]:
    calls = [runner(*run) for run in runs]
    return [
        s / call().outcomes["events"].sum()
        for s, call in zip(best(*calls, rounds=2), calls, strict=True)
    ]


def country() -> Iterator[Row]:
    scenario = named("country")
    vast = scenario.with_settings(scale=60_000)
    calls = runner(scenario, "tau", 1000), runner(vast, "tau", 1000), runner(scenario, "auto", 1000)
    tau, larger, auto = (seconds / 1000 for seconds in best(*calls))
    exact = best(runner(scenario, "exact", 16), rounds=1)[0] / 16  # as many as fill the lanes
    theirs = peer("gillespy2-tau", "country", calls[0]())
    detail = f"{duration(tau)} a replicate; exact {duration(exact)}"
    detail += f"; GillesPy2's tau-leap {duration(theirs)}" if theirs else ""
    yield Row("Country: `slita`, 60 million people, tau", exact / tau, "× our exact method", detail)
    yield Row(
        "Country: 100 times the people",
        larger / tau,
        "× the time",
        f"{duration(larger)} a replicate",
    )
    yield auto_row("Country", auto, exact, tau)


def stiff() -> Iterator[Row]:
    scenario = hs.load("slita")
    exact, tau, auto = (
        s / 256 for s in best(*(runner(scenario, m, 256) for m in METHODS), rounds=2)
    )
    detail = f"{duration(tau)} a replicate; exact {duration(exact)}"
    yield Row("Stiff: `slita` as printed, tau", exact / tau, "× our exact method", detail)
    yield auto_row("Stiff", auto, exact, tau)


def few() -> Iterator[Row]:
    name, theirs = fastest_peer("long")
    exact, tau, auto = best(*(runner(named("long"), m, 8) for m in METHODS), rounds=5)
    detail = f"{duration(exact)} in all; {name} {duration(8 * theirs)}"
    yield Row(
        "Few: 8 replicates of `screening`, exact", 8 * theirs / exact, "× the fastest peer", detail
    )
    yield auto_row("Few", auto, exact, tau)


def workers() -> Iterator[Row]:
    for name, workload, replicates in (("screening", "long", 10_000), ("sicat", "short", 400_000)):
        with tempfile.TemporaryDirectory() as folder:
            output = {"out": Path(folder, "out"), "overwrite": True, "report": False}
            one, two = best(
                *(runner(named(workload), "exact", replicates, workers=n, **output) for n in (1, 2))
            )
        detail = f"{duration(two)} against {duration(one)}"
        yield Row(f"Two workers: `{name}`, with Parquet", one / two, "× one", detail)


def schedules() -> Iterator[Row]:
    plain, *others = _per_event(
        *((s, "exact", 1000) for s in (named("long"), scheduled("step"), scheduled("linear")))
    )
    for between, seconds in zip(("step", "linear"), others, strict=True):
        detail = f"{duration(seconds)} against {duration(plain)}"
        yield Row(
            f"A {between} schedule in `screening`", seconds / plain, "× the time an event", detail
        )


def sweep() -> Iterator[Row]:
    sicat, screening = {"beta1": "0.0004:0.0006:100"}, {"theta": "0.01:0.02:100"}
    for name, vary in (("sicat", sicat), ("screening", screening)):
        with tempfile.TemporaryDirectory() as folder:
            more: dict[str, Any] = {"out": Path(folder, "out"), "overwrite": True}
            points = partial(hs.sweep, name, vary, replicates=1000, seed=1, workers=2, **more)
            whole = runner(hs.load(name), "auto", 100_000, workers=2, **more)
            swept, run = best(points, whole, rounds=3 if name == "sicat" else 1)
        what = f"Sweep: `{name}`, 100 points × 1,000, with files"
        yield Row(
            what, swept / run, "× one run of 100,000", f"{duration(swept)} against {duration(run)}"
        )


def agents() -> Iterator[Row]:
    fastest_peer("long")
    base = named("long")
    for label, scenario in (("`screening`", base), ("`screening` with a Weibull wait", waiting())):
        ours, vast = _per_event(
            (scenario, "agents", 100), (scenario.with_settings(scale=100), "agents", 2)
        )
        if "rebop" in peer_seconds["long"] and scenario is base:
            theirs = (
                peer_seconds["long"]["rebop"]
                / hs.run(base, replicates=100).outcomes["events"].mean()
            )
            detail = f"{duration(ours)} against {duration(theirs)}"
            yield Row(f"Agents: {label}", ours / theirs, "× rebop's time an event", detail)
        detail = f"{duration(vast)} against {duration(ours)}"
        yield Row(
            f"Agents: {label}, 100 times the people", vast / ours, "× the time an event", detail
        )
