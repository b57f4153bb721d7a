import os
import subprocess
import sys

import pytest

import hivstoch as hs
from hivstoch.engine.codegen import cache
from hivstoch.engine.method_selection import solver_for
from hivstoch.model.flatten import flatten
from tests.support import model

SOURCE = "from numba import float64\nSIGNATURE = float64()\ndef entry():\n    return 7.0\n"
FETCH = f"""
import ctypes
from hivstoch.engine.codegen import cache
kernel = cache.kernel({SOURCE!r})
print(ctypes.CFUNCTYPE(ctypes.c_double)(kernel.address)(), kernel.was_cached)
"""


def start(folder, script=FETCH, **variables):
    environment = os.environ | {"HIVSTOCH_CACHE": str(folder), **variables}
    return subprocess.Popen(
        [sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE, text=True
    )


def fetch(*arguments, **variables):
    return start(*arguments, **variables).communicate()[0].strip()


def test_first_runs_may_race_and_a_damaged_entry_is_rebuilt(tmp_path):
    racing = [start(tmp_path) for _ in range(3)]
    assert {process.communicate()[0].split()[0] for process in racing} == {"7.0"}
    assert len(list((tmp_path / "kernels").iterdir())) == 1
    assert fetch(tmp_path) == "7.0 True"
    (code,) = tmp_path.rglob("*.nbc")
    damaged = bytearray(code.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    code.write_bytes(damaged)
    assert [fetch(tmp_path), fetch(tmp_path)] == ["7.0 False", "7.0 True"]


def test_it_works_with_nowhere_to_write(tmp_path):
    (tmp_path / "file").write_text("")
    assert fetch(tmp_path / "file" / "cache") == "7.0 False"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels").chmod(0o777)
    monkeypatch.setenv("HIVSTOCH_CACHE", str(tmp_path))
    assert cache.kernel(SOURCE + "# shared").address
    assert not list((tmp_path / "kernels").iterdir())


def source(scenario, method="exact"):
    return solver_for(flatten(scenario), method, scenario.settings.times()).source


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_values_do_not_change_the_code(method):
    base = hs.load("screening")
    assert source(
        base.set(beta=0.5, S=7, theta=3).with_settings(scale=40, until=3), method
    ) == source(base, method)


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_no_text_of_the_users_reaches_the_code(method):
    document = model(
        {"zebra": 1}, {"zebra ->": "yak*sqrt(zebra)"}, parameters={"yak": 2}, title="walrus"
    )
    assert not any(word in source(hs.load(document), method) for word in ("zebra", "yak", "walrus"))


RUN = """
import hivstoch as hs, hashlib, pandas as pd
for method in ("exact", "tau"):
    result = hs.run("screening", until=2, scale=3, method=method, replicates=40, seed=1)
    print(hashlib.sha256(result.trajectories.to_numpy().tobytes()).hexdigest())
"""


@pytest.mark.ci
def test_a_generic_processor_gives_the_same_numbers():
    folder = os.environ["HIVSTOCH_CACHE"]
    generic, native = start(folder, RUN, NUMBA_CPU_NAME="generic"), start(folder, RUN)
    assert len((printed := generic.communicate()[0]).split()) == 2
    assert printed == native.communicate()[0]
