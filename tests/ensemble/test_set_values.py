"""A value given to `set` stays, though a table of draws has a column for it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hivstoch as hs
from hivstoch.cli.main import app
from tests.support import model

BASE = hs.load(model({"X": 100}, {"X ->": "g*X"}, parameters={"g": 1}))
TABLE = pd.DataFrame({"g": [2.0, 3.0], "X": [10.0, 10.0]})
ODE = {"draws": TABLE, "method": "ode", "replicates": 2, "seed": 1}


@pytest.mark.parametrize(
    ("scenario", "rates"),
    [
        (BASE, [2, 3]),
        (BASE.set(g=0.5), [0.5]),
        (BASE.set(g=1), [1]),
        (BASE.set(g="g/2"), [1, 1.5]),
        (BASE.set(g=0.5).set(g="g/2"), [0.25]),
        (pickle.loads(pickle.dumps(BASE.set(g=0.5).with_settings(seed=3))), [0.5]),
        (hs.load(BASE.set(g=0.5), infected=["X"]), [0.5]),
    ],
)
def test_a_run_uses_the_value_and_its_folder_repeats_it(scenario, rates, tmp_path):
    result = hs.run(scenario, **ODE, out=tmp_path, report=False)
    expected = 10 * np.exp(-np.array(rates)).mean()
    for each in (result, hs.run(tmp_path)):
        assert each.to_dict()["final"]["X"]["mean"] == pytest.approx(expected, rel=1e-5)
    assert ("These were set, and so are not drawn: g." in result.notes) == (len(rates) == 1)


def test_the_base_of_a_comparison_keeps_its_value_too():
    (row,) = hs.compare(BASE.set(g=0.5), BASE.set(g=0.25), **ODE).differences.to_dict("records")
    assert [row["base"], row["other"]] == pytest.approx(10 * np.exp([-0.5, -0.25]), rel=1e-5)


def test_python_and_the_command_agree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hs.convert(BASE, "m.toml")
    TABLE.to_csv("t.csv", index=False)
    words = "run m.toml --set g=0.5 --draws t.csv --method ode --replicates 2 --seed 1 --json"
    printed = json.loads(CliRunner().invoke(app, words.split()).stdout)
    assert printed["final"] == hs.run(BASE.set(g=0.5), **ODE).to_dict()["final"]
