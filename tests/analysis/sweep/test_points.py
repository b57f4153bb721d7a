"""Points that share one system give what each gives when it is built alone."""

import numpy as np
import pandas as pd
import pytest

import hivstoch as hs
from hivstoch.analysis.sweep import points

MODEL = {
    "infected": ["I", "T"],
    "parameters": {"b": 1.5, "p": 0.3, "r": 0.1},
    "initial": {"S": 60, "I": 2, "T": 0},
    "equations": {"S": "(r - 0.05)*S - b*S*(I + p*T)/60", "I": "b*S*(I + p*T)/60 - I", "T": "I"},
    "run": {"until": 4, "every": 2},
}


@pytest.mark.parametrize(
    ("vary", "sizes"),
    [
        ({"b": np.linspace(0.5, 2, 17), "p": [0, 0.5]}, [17, 17]),
        ({"r": np.linspace(0.06, 0.2, 16)}, [16]),
        ({"I": range(1, 17)}, [1] * 16),
    ],
)
def test_sharing_changes_no_number(vary, sizes, monkeypatch):
    found = hs.sweep(MODEL, vary, replicates=40, seed=1)
    listed = found.points[list(vary)].to_dict("records")
    assert [len(group.points) for group in points.groups(found.scenario, listed)] == sizes
    monkeypatch.setattr(points, "_FEWEST", 99)
    alone = hs.sweep(MODEL, vary, replicates=40, seed=1)
    pd.testing.assert_frame_equal(found.summary, alone.summary, rtol=1e-8, atol=1e-9)
    assert found.notes == alone.notes


def test_a_point_whose_flow_is_reversed_is_built_alone():
    scenario = hs.load(MODEL | {"equations": MODEL["equations"] | {"T": "I - (1 - r)*T"}})
    listed = [{"r": value} for value in [*np.linspace(0.1, 0.9, 20), 1.5]]
    assert [len(group.points) for group in points.groups(scenario, listed)] == [20, 1]


def test_a_sweep_of_the_ode_alone():
    found = hs.sweep(MODEL, {"b": "0.5:2:16"}, method="ode", replicates=1)
    assert found.summary["mean"].tolist() == pytest.approx(found.summary["ode"].tolist(), rel=1e-5)
    assert found.points["extinction"].isna().all()
