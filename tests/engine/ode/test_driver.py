import re
from pathlib import Path

import numpy as np
import pytest

import hivstoch
from hivstoch.engine.ode import driver
from hivstoch.engine.ode.driver import solve_at, stepping

TOLERANCES = {"rtol": 1e-10, "atol": 1e-13}


def test_only_the_driver_imports_the_solvers():
    pattern = re.compile(r"scipy\.integrate|from scipy import .*integrate")
    files = Path(hivstoch.__file__).parent.rglob("*.py")
    assert [f.name for f in files if pattern.search(f.read_text("utf-8"))] == ["driver.py"]


def test_solving_to_given_times_never_looks_past_the_last():
    def decay(time, y):
        assert time <= 3
        return -y

    times = np.array([0.0, 1, 3])
    path = solve_at(decay, np.ones(1), times, max_steps=1000, **TOLERANCES)
    assert path[:, 0] == pytest.approx(np.exp(-times), rel=1e-8)


def test_a_failure_gives_none_and_no_warning(recwarn):
    times = np.array([0.0, 2])  # y = 1/(1 - t) has no value at t = 1
    assert solve_at(lambda _, y: y**2, np.ones(1), times, max_steps=500, **TOLERANCES) is None
    assert not recwarn


@pytest.mark.parametrize("method", ["LSODA", "BDF", "Radau", "DOP853"])
def test_each_method_steps_to_the_end(method):
    with stepping(method, lambda _, y: -y, np.ones(1), (1, 3), **TOLERANCES) as steps:
        *_, last = steps
    assert (last.status, last.t) == ("finished", 3)
    assert last.y == pytest.approx(np.exp(-2), rel=1e-7)


def test_bdf_takes_over_from_a_stalled_lsoda(monkeypatch):
    class Creeping(driver.LSODA):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, max_step=1e-4, **options)

    monkeypatch.setitem(driver._SOLVERS, "LSODA", Creeping)
    with stepping("LSODA", lambda *_: [1.0], np.ones(1), (0, 1), **TOLERANCES) as steps:
        values = [step.y[0] for step in steps]
    assert len(values) < 200
    assert values[-1] == pytest.approx(2)
