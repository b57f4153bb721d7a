"""A run that is interrupted, killed, starved of disk or extended equals one that is not."""

import errno
import json
import os
import random
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import hivstoch as hs
from hivstoch.ensemble import chunks, sinks
from tests.support import assert_same_result, command, model

RUN = {"until": 10, "every": 2, "seed": 1, "keep": 900, "report": False}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture(scope="module", autouse=True)
def small_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "_FIRST_SECONDS", 0.03)
        yield


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize("method", ["exact", pytest.param("tau", marks=pytest.mark.ci)])
def test_extending_a_run_twice(method, tmp_path):
    hs.run("screening", replicates=300, method=method, out=tmp_path, **RUN)
    for replicates in (300, 1024, 1300):
        extended = hs.run(
            "screening",
            until=10,
            every=2,
            replicates=replicates,
            out=tmp_path,
            resume=True,
            report=False,
        )
    assert_same_result(extended, hs.run("screening", replicates=1300, method=method, **RUN))


@pytest.mark.parametrize(
    ("changes", "settings", "named"),
    [
        ({"beta": 0.001}, {}, "beta was 0.0009 and is now 0.001"),
        ({}, {"seed": 2}, "seed was 1 and is now 2"),
        ({}, {"every": 1}, "every was 2"),
        ({}, {"keep": 5}, "keep was 900"),
        ({}, {"replicates": 10}, "fewer replicates"),
    ],
)
def test_resuming_something_else_is_refused_by_name(changes, settings, named, tmp_path):
    first = hs.run("screening", replicates=20, out=tmp_path, **RUN)
    with pytest.raises(hs.InputError, match=named):
        hs.run(hs.load("screening").set(changes), out=tmp_path, resume=True, **(RUN | settings))
    assert_same_result(hs.read(tmp_path), first)


def test_resuming_under_another_version_is_refused(tmp_path):
    hs.run("screening", replicates=20, out=tmp_path, **RUN)
    record = json.loads((tmp_path / "run.json").read_text(encoding="utf-8"))
    record["versions"]["hivstoch"] = "0.0.1"
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(hs.InputError, match=r"version of hivstoch was 0\.0\.1"):
        hs.run("screening", out=tmp_path, resume=True, **RUN)


@pytest.mark.parametrize(
    "name", ["trajectories/part-0000000000.parquet", "outcomes.parquet", ".resume/checkpoint.npz"]
)
def test_resuming_mends_a_damaged_folder(name, tmp_path):
    hs.run("screening", replicates=600, out=tmp_path, **RUN)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:100])
    with pytest.warns(hs.HivstochWarning, match="damaged"):
        mended = hs.run("screening", out=tmp_path, resume=True, **RUN)
    assert_same_result(mended, hs.run("screening", replicates=600, **RUN))


def fill_the_disk(patch, after):
    """Let `after` files be written; then leave each half written."""
    write, written = Path.write_bytes, []

    def limited(path, data):
        written.append(path)
        if len(written) > after:
            write(path, data[: len(data) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    patch.setattr(Path, "write_bytes", limited)


@pytest.fixture(scope="module")
def uninterrupted():
    return hs.run("screening", replicates=1100, **RUN)


@pytest.mark.parametrize("after", range(16))
def test_a_disk_that_fills_at_any_point(after, uninterrupted, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sinks, "_SAVE_SECONDS", 0)
        patch.setattr(sinks, "_MOST_WAITING", 0)
        fill_the_disk(patch, after)
        with pytest.raises(hs.RunError, match=r"No space.*resume=True"):
            hs.run("screening", replicates=1100, out=tmp_path, **RUN)
    with pytest.raises(hs.InputError, match=r"unfinished|holds no result"):
        hs.read(tmp_path)
    assert_same_result(
        hs.run("screening", replicates=1100, out=tmp_path, resume=True, **RUN), uninterrupted
    )


def test_a_sweep_goes_on_from_its_finished_points(tmp_path, monkeypatch):
    arguments = {
        "vary": {"beta1": "0:0.002:6"},
        "every": 73,
        "replicates": 50,
        "seed": 1,
        "report": False,
    }
    expected = hs.sweep("sicat", **arguments)
    with pytest.MonkeyPatch.context() as patch:
        fill_the_disk(patch, 6)  # run.json, its backup and four points
        with pytest.raises(hs.RunError):
            hs.sweep("sicat", **arguments, out=tmp_path)
    sweep, planned = sys.modules["hivstoch.analysis.sweep.points"], []
    plan = sweep.plan
    monkeypatch.setattr(sweep, "plan", lambda *a, **k: planned.append(a) or plan(*a, **k))
    resumed = hs.sweep("sicat", every=73, out=tmp_path, resume=True, report=False)
    assert len(planned) == 2
    assert resumed.summary.equals(expected.summary)
    assert resumed.notes == expected.notes


def test_a_resumed_sweep_keeps_the_notes_of_its_finished_points(tmp_path):
    scenario = model(
        {"X": 0}, {"-> X": "a"}, parameters={"a": 1}, outputs={"share": "a*X/(a*X + a)"}
    )
    arguments = {"vary": {"a": [0, 1, 2]}, "replicates": 5, "seed": 1, "report": False}
    expected = hs.sweep(scenario, **arguments)  # first, as compiling a kernel writes a file too
    with pytest.MonkeyPatch.context() as patch:
        fill_the_disk(patch, 4)  # run.json, its backup and two points
        with pytest.raises(hs.RunError):
            hs.sweep(scenario, **arguments, out=tmp_path)
    assert len(list(tmp_path.glob(".resume/part-*"))) == 2
    resumed = hs.sweep(tmp_path, resume=True, report=False)
    assert resumed.notes == expected.notes
    assert "share is undefined" in resumed.notes[0]


def test_a_full_disk_closes_the_parquet_writer_before_its_file_is_removed(tmp_path, monkeypatch):
    open_at_removal, unlink = [], os.unlink

    def fail(writer, table):
        monkeypatch.setattr(
            os, "unlink", lambda path: open_at_removal.append(writer.is_open) or unlink(path)
        )
        raise OSError(errno.ENOSPC, "No space left on device")

    class Failing(sinks.pq.ParquetWriter):
        write_table = fail

    monkeypatch.setattr(sinks, "pq", SimpleNamespace(**vars(sinks.pq) | {"ParquetWriter": Failing}))
    with pytest.raises(hs.RunError, match="No space"):
        hs.run("screening", replicates=5, out=tmp_path, **RUN)
    assert open_at_removal
    assert not any(open_at_removal)


KILLED = """
import sys, hivstoch as hs
from hivstoch.ensemble import chunks, sinks
sinks._MOST_WAITING = 0  # save after every chunk, so that some kills fall in the middle of a save
hs.run("sicat", every=73, replicates=1, workers=1)
settings = dict(every=73, replicates=600_000, keep=100_000, seed=1)
hs.run("sicat", **settings, workers=1, out=sys.argv[1], resume=True)
"""


@pytest.mark.ci
@posix
def test_a_run_killed_at_random_moments(tmp_path):
    moments, record = random.Random(1), tmp_path / "run.json"
    for turn in range(6):
        before = record.stat().st_mtime_ns if record.exists() else 0
        process = subprocess.Popen([sys.executable, "-c", KILLED, tmp_path])
        wait_for(
            lambda before=before: record.exists() and record.stat().st_mtime_ns > before, process
        )
        if turn == 1:
            wait_for(lambda: "are saved" in record.read_text(encoding="utf-8"), process)
        time.sleep(moments.uniform(0, 0.05))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        with pytest.raises(hs.InputError, match="unfinished run"):
            hs.read(tmp_path)
    assert "replicates are saved" in record.read_text(encoding="utf-8")
    resumed = hs.run("sicat", every=73, out=tmp_path, resume=True, report=False)
    assert_same_result(resumed, hs.run("sicat", every=73, replicates=600_000, keep=100_000, seed=1))


def interrupted(tmp_path, ready, *words):
    """Ctrl-C a command once it is `ready`, and give what it printed."""
    process = subprocess.Popen(
        command(*words),
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for(ready, process)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        printed = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert process.returncode == 130
    assert "Traceback" not in printed
    return printed


@pytest.mark.ci
@posix
def test_ctrl_c_keeps_the_work_and_prints_the_command_that_continues(tmp_path):
    folder = tmp_path / "outputs" / "sicat"
    words = [
        "run",
        "sicat",
        "--every",
        "365",
        "--set",
        "beta1=0.0006",
        "--replicates",
        "3e6",
        "--keep",
        "10",
        "--workers",
        "1",
    ]
    printed = interrupted(tmp_path, (folder / "trajectories").exists, *words)
    with pytest.raises(hs.InputError, match="of 3,000,000 replicates are saved"):
        hs.read(folder)
    subprocess.run(
        command(*shlex.split(printed.splitlines()[-1])[1:]),
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    resumed = hs.read(folder)
    assert_same_result(
        resumed,
        hs.run(
            hs.load("sicat").set(beta1=0.0006),
            every=365,
            replicates=3e6,
            keep=10,
            seed=resumed.seed,
        ),
    )


@posix
def test_ctrl_c_stops_a_replicate_that_would_take_hours(tmp_path):
    hs.run("screening", until=1, replicates=1)  # so that it is simulating, and not compiling
    words = [
        "run",
        "screening",
        "--scale",
        "1e6",
        "--every",
        "100",
        "--method",
        "exact",
        "--replicates",
        "1",
        "--out",
        "big",
    ]
    assert "hivstoch run big --resume" in interrupted(
        tmp_path, (tmp_path / "big" / "run.json").exists, *words
    )


def test_an_extension_brings_the_csv_files_up_to_date(tmp_path):
    hs.report(hs.run("sicat", every=365, replicates=5, out=tmp_path, report=False).out, csv=True)
    extended = hs.run("sicat", every=365, replicates=50, out=tmp_path, resume=True)
    assert pd.read_csv(tmp_path / "summary.csv")["mean"].tolist() == pytest.approx(
        extended.summary["mean"].tolist()
    )


def test_a_sweep_with_its_names_in_another_order_is_another_sweep(tmp_path):
    run = {"every": 365, "replicates": 5, "out": tmp_path, "report": False}
    hs.sweep("sicat", {"u1": [0, 1], "u2": [0, 1]}, **run)
    with pytest.raises(hs.InputError, match="order of `vary`"):
        hs.sweep("sicat", {"u2": [0, 1], "u1": [0, 1]}, **run, resume=True)


@pytest.mark.parametrize("after", [3, 12])
def test_an_extension_that_fails_can_be_given_up(after, tmp_path):
    hs.run("screening", replicates=300, out=tmp_path, **RUN)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sinks, "_MOST_WAITING", 0)
        fill_the_disk(patch, after)
        with pytest.raises(hs.RunError):
            hs.run("screening", replicates=5000, out=tmp_path, resume=True, **RUN)
    again = hs.run("screening", replicates=300, out=tmp_path, resume=True, **RUN)
    assert_same_result(again, hs.run("screening", replicates=300, **RUN))
    assert pd.read_parquet(tmp_path / "trajectories").equals(again.trajectories)
