"""Whatever fails, one result stays whole and no file of the user's is removed."""

import errno
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hivstoch as hs
from hivstoch import atomic
from hivstoch.ensemble import run
from hivstoch.storage import locking
from tests.support import DATA, assert_same_result

OLD = {"every": 73, "replicates": 20, "seed": 1, "report": False}
NEW = OLD | {"replicates": 30, "seed": 2}
posix = pytest.mark.skipif(os.name != "posix", reason="needs flock")


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(atomic, "_RETRY_SECONDS", (0, 0, 0))


@pytest.fixture
def folder(tmp_path):
    return hs.run("sicat", **OLD, out=tmp_path / "out").out


def files(path):
    return {f.relative_to(path).as_posix(): f.read_bytes() for f in path.rglob("*") if f.is_file()}


def put(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")
    return dict.fromkeys(names, b"mine")


def refuse(patch, operation, when, error=None):
    """Make os.replace or os.unlink fail as on Windows, for the paths that `when` picks."""
    real = getattr(os, operation)

    def refusing(*paths, **options):
        if os.path.exists(paths[0]) and when(*map(Path, paths)):
            raise error or PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
        return real(*paths, **options)

    patch.setattr(os, operation, refusing)


@pytest.mark.parametrize("flag", ["overwrite", "resume"])
def test_files_that_only_look_like_ours_stay(folder, flag):
    names = ["notes.partial", ".notes.partial", "drafts/.a.partial", ".resume/part-notes.txt"]
    theirs = put(folder, [*names, ".lock", "trajectories/part-00000.parquet", "replaced/run.json"])
    put(folder, [f".hivstoch-{'0' * 32}.partial"])
    hs.run("sicat", **OLD | {"replicates": 30}, out=folder, **{flag: True})
    assert hs.read(folder).replicates == 30
    assert {name: data for name, data in files(folder).items() if data == b"mine"} == theirs


def test_a_partial_file_of_the_users_makes_a_folder_used(tmp_path):
    put(tmp_path, [".notes.partial"])
    with pytest.raises(hs.InputError, match="not empty"):
        hs.run("sicat", **OLD, out=tmp_path)


def test_what_a_system_drops_in_is_neither_use_nor_damage(tmp_path):
    names = [".DS_Store", "Thumbs.db", "desktop.ini", "._run.json", ".fseventsd/0001"]
    clutter = put(tmp_path / "out", [*names, "trajectories/._part-0000000000.parquet"])
    assert_same_result(hs.run("sicat", **OLD, out=tmp_path / "out"), hs.run("sicat", **OLD))
    hs.run("sicat", **NEW, out=tmp_path / "out", overwrite=True)
    assert clutter.items() <= files(tmp_path / "out").items()


@pytest.mark.parametrize("name", ["run.json", "summary.parquet", "part-0000000000.parquet"])
@pytest.mark.parametrize("side", ["out", "out.new"])
def test_a_file_that_is_open_elsewhere_leaves_both_results(folder, name, side, monkeypatch):
    before = files(folder)

    def held(path, *_):
        return path.name == name and side in path.parts and "replaced" not in path.parts

    refuse(monkeypatch, "replace", held)
    with pytest.raises(hs.RunError, match=rf"{name}.*unchanged.*whole in \S+out\.new"):
        hs.run("sicat", **NEW, out=folder, overwrite=True)
    assert files(folder) == before
    assert hs.read(folder.with_name("out.new")).seed == 2


@pytest.mark.parametrize("after", range(12))  # six files leave, and six arrive
def test_a_file_system_that_fails_for_good_at_any_move(folder, after, monkeypatch):
    moves = []

    def is_too_late(source, _):
        if atomic.DRAFT.fullmatch(source.name):
            return False
        moves.append(source)
        return len(moves) > after

    refuse(monkeypatch, "replace", is_too_late, OSError(errno.EIO, "Input/output error"))
    with pytest.raises(hs.RunError) as raised:
        hs.run("sicat", **NEW, out=folder, overwrite=True)
    monkeypatch.undo()
    said = re.search(r"(old|new) result is whole in (.+?)\.(?: |$)", str(raised.value))
    which, place = said.groups()
    assert_same_result(hs.read(place), hs.run("sicat", **(OLD if which == "old" else NEW)))
    if after:  # with no move made, the folder is as it was
        with pytest.raises(hs.InputError, match="cut short, and left a whole result in"):
            hs.read(folder)
    assert hs.run("sicat", **NEW, out=folder, overwrite=True).seed == 2


def test_ctrl_c_among_the_moves_puts_the_old_result_back(folder, monkeypatch):
    before = files(folder)

    def is_arriving(source, _):
        return source.parent.name == "out.new" and source.stem == "outcomes"

    refuse(monkeypatch, "replace", is_arriving, KeyboardInterrupt())
    with pytest.warns(hs.HivstochWarning, match=r"out\.new"), pytest.raises(KeyboardInterrupt):
        hs.run("sicat", **NEW, out=folder, overwrite=True)
    assert files(folder) == before


def test_an_old_file_that_cannot_be_removed_is_only_a_warning(folder, monkeypatch):
    refuse(monkeypatch, "unlink", lambda path: path.name == "summary.parquet")
    with pytest.warns(hs.HivstochWarning, match=r"could not be removed.*replaced"):
        assert hs.run("sicat", **NEW, out=folder, overwrite=True).seed == 2


def test_overwriting_a_folder_that_is_a_file_system_of_its_own(folder, monkeypatch):
    def crosses(source, target):
        return ("out" in source.parts) != ("out" in target.parts)

    refuse(monkeypatch, "replace", crosses, OSError(errno.EXDEV, "Invalid cross-device link"))
    assert_same_result(hs.run("sicat", **NEW, out=folder, overwrite=True), hs.run("sicat", **NEW))
    assert list(folder.parent.iterdir()) == [folder]


def test_a_spreadsheet_that_is_open_spoils_neither_a_resume_nor_a_report(folder, monkeypatch):
    hs.report(folder, csv=True)
    refuse(monkeypatch, "unlink", lambda path: path.name == "summary.csv")
    refuse(monkeypatch, "replace", lambda _, target: target.name == "summary.csv")
    with pytest.raises(hs.RunError, match=r"summary\.csv.*close it"):
        hs.run(folder, replicates=30, resume=True)
    with pytest.raises(hs.RunError, match="The result is whole"):
        hs.report(folder)
    assert hs.read(folder).replicates == 20


def test_a_replace_that_is_refused_for_a_moment_is_tried_again(tmp_path, monkeypatch):
    tries = []
    refuse(monkeypatch, "replace", lambda *_: tries.append(1) or len(tries) % 3)
    assert hs.run("sicat", **OLD, out=tmp_path / "out").replicates == 20
    assert hs.load(hs.convert("sicat", tmp_path / "m.toml", overwrite=True)) == hs.load("sicat")


@posix
def test_every_file_and_name_is_on_disk_before_the_record_says_finished(tmp_path, monkeypatch):
    synced, unsynced_names, fsync, replace = set(), set(), os.fsync, os.replace

    def sync(descriptor):
        synced.add(os.fstat(descriptor).st_ino)
        unsynced_names.discard(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    def rename(source, target):
        synced.remove(source.stat().st_ino)
        assert target.name != "run.json" or not unsynced_names
        unsynced_names.add(target.parent.stat().st_ino)
        replace(source, target)

    hs.run("sicat", **OLD)  # so that only results are written below
    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(os, "replace", rename)
    hs.run("sicat", **OLD, out=tmp_path)
    hs.convert("sicat", tmp_path / "m.toml", overwrite=True)
    assert tmp_path.stat().st_ino in synced
    assert not unsynced_names


HARMS = {"empty": lambda _: b"", "cut": lambda data: data[:300], "zeros": lambda d: bytes(len(d))}


@pytest.mark.parametrize("harm", HARMS)
def test_a_lost_record_is_resumed_from_its_backup(tmp_path, harm, monkeypatch):
    settings = OLD | {"replicates": 9000, "keep": 7}
    expected = hs.run("sicat", **settings, out=tmp_path)
    (tmp_path / "run.json").write_bytes(HARMS[harm]((tmp_path / "run.json").read_bytes()))
    with pytest.raises(hs.InputError, match=r"run\.json is damaged\. .*resume=True"):
        hs.read(tmp_path)
    with pytest.raises(hs.InputError, match="seed was 1"):
        hs.run(tmp_path, seed=2, resume=True)
    firsts, simulate = [], run.simulate
    monkeypatch.setattr(run, "simulate", lambda c, k: firsts.append(c.first) or simulate(c, k))
    assert_same_result(hs.run(tmp_path, resume=True, report=False), expected)
    assert min(firsts) > 0


def test_a_lost_record_is_overwritten_by_its_backup(folder):
    hs.report(folder, csv=True)
    theirs = put(folder, ["figures/mine.png"])
    (folder / "run.json").write_bytes(b"")
    hs.ode("sicat", out=folder, overwrite=True, report=False)
    assert set(files(folder)) == {"run.json", "ode.parquet", *theirs}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("flag", ["overwrite", "resume"])
def test_with_no_backup_what_is_in_the_way_is_kept(tmp_path, flag, harm):
    folder = shutil.copytree(DATA / "format-1" / "run", tmp_path / "out")
    (folder / "run.json").write_bytes(HARMS[harm]((folder / "run.json").read_bytes()))
    before, theirs = files(folder), put(folder, ["mine.parquet"])
    with pytest.warns(hs.HivstochWarning, match=r"run\.json"):
        result = hs.run("sicat", **NEW, out=folder, **{flag: True})
    assert_same_result(result, hs.run("sicat", **NEW))
    assert files(folder / "replaced") == before
    assert theirs.items() <= files(folder).items()


@pytest.mark.parametrize("flag", ["overwrite", "resume"])
def test_an_empty_record_alone_gives_way_but_another_programs_does_not(tmp_path, flag):
    for name, text in (("ours", ""), ("theirs", '{"job": 7')):
        (tmp_path / name).mkdir()
        (tmp_path / name / "run.json").write_text(text)
    assert hs.run("sicat", **NEW, out=tmp_path / "ours", **{flag: True}).seed == 2
    with pytest.raises(hs.InputError, match="hivstoch"):
        hs.run("sicat", **NEW, out=tmp_path / "theirs", **{flag: True})
    assert files(tmp_path / "theirs") == {"run.json": b'{"job": 7'}


def without_flock(patch, code=errno.ENOLCK):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    patch.setattr("fcntl.flock", flock)
    patch.setattr(locking, "_LEASE_SECONDS", 1.0)


@posix
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock_is_written_to(tmp_path, code, monkeypatch):
    without_flock(monkeypatch, code)
    hs.run("sicat", **OLD, out=tmp_path / "out")
    assert hs.run("sicat", **NEW, out=tmp_path / "out", overwrite=True).seed == 2
    assert not list(tmp_path.rglob(".lock*"))


@posix
def test_without_flock_a_second_run_is_still_kept_out(folder, monkeypatch):
    without_flock(monkeypatch)
    with locking.locked(folder), pytest.raises(hs.InputError, match="Another run"):
        hs.run(folder, resume=True)


DIES_HOLDING_IT = """
import os, socket, sys, filelock
if sys.argv[2]:
    socket.gethostname = lambda: sys.argv[2]
lease = filelock.SoftFileLease(sys.argv[1], lease_duration=1.0)
lease.acquire()
os.kill(os.getpid(), 9)
"""


@posix
@pytest.mark.parametrize("host", ["", "another-node"])
def test_without_flock_the_lock_of_a_killed_run_is_taken_over(folder, host, monkeypatch):
    without_flock(monkeypatch)
    lease = folder / ".lock.lease"
    subprocess.run([sys.executable, "-c", DIES_HOLDING_IT, lease, host], check=False)
    assert host in lease.read_text()
    assert hs.run(folder, replicates=30, resume=True, report=False).replicates == 30
