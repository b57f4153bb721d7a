import json
import os
import shutil
from collections import namedtuple
from pathlib import Path

import filelock
import pandas as pd
import pytest

import hivstoch as hs
from hivstoch.ensemble import resources
from hivstoch.storage.locking import locked
from hivstoch.storage.writer import NextFree
from tests.support import DATA, assert_same_result, case

SMALL = {"every": 73, "replicates": 50, "seed": 1, "report": False}


@pytest.fixture
def folder(tmp_path):
    return hs.run("sicat", **SMALL, out=tmp_path / "résumé 1").out


def contents(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_a_folder_holds_what_memory_does_and_pandas_opens_it(folder):
    in_memory = hs.run("sicat", **SMALL)
    assert_same_result(hs.read(folder), in_memory)
    assert pd.read_parquet(folder / "trajectories").equals(in_memory.trajectories)
    assert list(pd.read_parquet(folder / "summary.parquet")) == [
        "time",
        "variable",
        "mean",
        "sd",
        "q025",
        "q25",
        "q50",
        "q75",
        "q975",
        "ode",
    ]
    assert list(pd.read_parquet(folder / "outcomes.parquet")) == [
        "replicate",
        "events",
        "transmission_ended",
        "infection_ended",
    ]


def test_the_record_alone_repeats_a_run(tmp_path):
    (tmp_path / "beta.csv").write_text("time,beta1\n0,0.001\n50,0\n")
    (tmp_path / "study.toml").write_text(
        'extends = "sicat"\n[schedules]\nbeta1 = { file = "beta.csv", column = "beta1" }'
    )
    first = hs.run(
        tmp_path / "study.toml", every=73, replicates=20, out=tmp_path / "out", report=False
    )
    (tmp_path / "beta.csv").unlink()
    record = json.loads((tmp_path / "out" / "run.json").read_text(encoding="utf-8"))
    assert (record["format"], record["finished"], record["seed"]) == (1, True, first.seed)
    assert_same_result(hs.run(record["scenario"]), first)


def test_a_folder_that_holds_anything_is_not_written_over(folder, tmp_path):
    before = contents(folder)
    with pytest.raises(hs.InputError, match="overwrite=True"):
        hs.run("seir", out=folder)
    with pytest.raises(hs.InputError, match="arrive"):
        hs.run(case("negative-rate"), out=folder, overwrite=True)
    assert contents(folder) == before
    assert list(tmp_path.iterdir()) == [folder]


def test_overwriting_removes_only_our_own_files(folder, tmp_path):
    hs.report(folder, csv=True)
    theirs = [
        folder / "notes.txt",
        folder / "figures" / "mine.png",
        folder / "trajectories" / "mine.csv",
    ]
    for path in theirs:
        path.write_text("mine")
    hs.analyze("sicat", out=folder, overwrite=True, report=False)
    assert [path.read_text() for path in theirs] == ["mine"] * 3
    assert {path.name for path in contents(folder)} == {
        "run.json",
        *(f"{t}.parquet" for t in hs.read(folder).tables),
        *(p.name for p in theirs),
    }
    assert list(tmp_path.iterdir()) == [folder]


def test_overwriting_spares_a_file_that_only_has_one_of_our_names(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "summary.parquet").write_text("mine")
    with pytest.raises(hs.InputError, match=r"out\.new"):
        hs.run("sicat", **SMALL, out=tmp_path / "out", overwrite=True)
    assert (tmp_path / "out" / "summary.parquet").read_text() == "mine"
    assert hs.read(tmp_path / "out.new").replicates == 50


def test_the_default_folder_is_the_next_free_one(tmp_path):
    names = [hs.run("sicat", **SMALL, out=NextFree(tmp_path / "sicat")).out.name for _ in range(3)]
    assert names == ["sicat", "sicat-2", "sicat-3"]


def test_a_second_run_cannot_enter_a_folder_in_use(folder):
    with locked(folder), pytest.raises(hs.InputError, match="Another run"):
        hs.run("sicat", out=folder, resume=True)
    assert hs.read(folder).replicates == 50


@pytest.mark.parametrize("like_windows", [False, True])
def test_the_lock_file_goes_while_held_or_else_just_after(like_windows, tmp_path, monkeypatch):
    unlink, was_held = Path.unlink, []

    def watched(path, **options):
        try:
            with filelock.FileLock(path, timeout=0, preserve_lock_file=True):
                was_held.append(False)
        except filelock.Timeout:
            was_held.append(True)
        if was_held[-1] and like_windows:
            raise PermissionError("The file is in use.")
        unlink(path, **options)

    with locked(tmp_path):
        monkeypatch.setattr(Path, "unlink", watched)
    assert not list(tmp_path.iterdir())
    assert was_held == ([True, False] if like_windows or os.name == "nt" else [True])


@pytest.mark.parametrize(
    "name",
    ["run.json", "summary.parquet", "outcomes.parquet", "trajectories/part-0000000000.parquet"],
)
@pytest.mark.parametrize("harm", ["missing", "cut short", "altered"])
def test_a_damaged_folder_is_never_read(folder, name, harm):
    data = (folder / name).read_bytes()
    (folder / name).unlink()
    if harm != "missing":
        (folder / name).write_bytes(
            data[:-9] if harm == "cut short" else bytes([data[0] ^ 1]) + data[1:]
        )
    with pytest.raises(hs.InputError, match=name):
        hs.read(folder)


def test_a_later_format_asks_for_an_upgrade(folder):
    (folder / "run.json").write_text('{"format": 2}')
    with pytest.raises(hs.InputError, match="Upgrade"):
        hs.read(folder)


@pytest.mark.parametrize(
    "stored", sorted((DATA / "format-1").iterdir()), ids=lambda path: path.name
)
def test_folders_of_format_1_open_whole(stored, tmp_path):
    copy = shutil.copytree(stored, tmp_path / "copy")
    record = json.loads((copy / "run.json").read_text(encoding="utf-8"))
    result = hs.read(copy)
    tables = {"ode": result} if stored.name == "ode" else result.tables
    for name in record["tables"]:
        path = copy / name if (copy / name).is_dir() else copy / f"{name}.parquet"
        assert tables[name].equals(pd.read_parquet(path))
    assert record["scenario"]["title"] in hs.report(copy).read_text(encoding="utf-8")


def test_a_run_that_will_not_fit_is_refused_before_it_starts(tmp_path, monkeypatch):
    with pytest.raises(hs.InputError, match=r"memory.*`keep`.*`every`"):
        hs.run("sicat", replicates=10**9)
    monkeypatch.setattr(
        resources.shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**8)
    )
    with pytest.raises(hs.InputError, match=r"disk.*`keep`.*`every`"):
        hs.run("sicat", replicates=10**6, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "replicates"), [("sicat", 8000), ("screening", 500), ("seir", 500)]
)
def test_the_disk_estimate_is_of_the_right_size(name, replicates, tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(resources, "_size", sizes.append)
    hs.run(name, replicates=replicates, seed=1, out=tmp_path, report=False)
    assert 0.3 < sizes[0] / sum(path.stat().st_size for path in tmp_path.rglob("*.parquet")) < 3
