"""The matrix form of the linear noise approximation gives what the symbolic form gives."""

import numpy as np
import pytest

import hivstoch as hs
from hivstoch.analysis.validation import large_noise, linear_noise
from hivstoch.model.flatten import flatten

MODEL = {
    "infected": ["I", "T"],
    "strata": {"sex": {"levels": ["women", "men"], "index": ["k", "l"]}},
    "parameters": {"beta[k]": [0.9, 0.5], "g": 0.2},
    "schedules": {"care": {"times": [2001.5, 2004], "values": [1, 0.4]}},
    "initial": {"S[k]": 900, "I[k]": 0, "I[men]": 50, "T[k]": 0},
    "events": {
        "infect[k]": {
            "move": "S[k] -> I[k]",
            "rate": "care*beta[k]*S[k]*sum(l, (l != k)*I[l]/(S[l] + I[l] + T[l]))",
        },
        "treat[k]": {"move": "I[k] -> T[k]", "rate": "g*I[k]"},
    },
    "run": {"start": 2000, "until": 2006, "every": 1},
}
ACTIONS = {
    "a share": [{"at": [2000, 2002, 2003.5, 2006], "move": "I[k] -> T[k]", "share": 0.3}],
    "a count and a parameter": [
        {"at": 2001, "every": 2, "move": "S[women] -> I[women]", "count": 20},
        {"at": 2003, "set": {"g": "3*g"}},
    ],
}


@pytest.mark.parametrize("name", ACTIONS)
def test_both_forms_agree(name, monkeypatch):
    scenario = hs.load(MODEL | {"actions": ACTIONS[name]}).with_settings(scale=2)
    system, times = flatten(scenario), scenario.settings.times()
    symbolic = linear_noise.standard_deviations(system, times)
    monkeypatch.setattr(linear_noise, "_FEW_COUNTS", 0)
    monkeypatch.setattr(linear_noise, "_variances", None)  # so that it cannot fall back
    matrix = linear_noise.standard_deviations(system, times)
    assert {"I", "I[men]", "infections"} <= matrix.keys() and matrix["I"][-1] > 1
    for key, wanted in symbolic.items():
        assert matrix[key] == pytest.approx(wanted, rel=1e-4, abs=1e-6), key


def test_a_stiff_model_is_given_up(monkeypatch):
    monkeypatch.setattr(large_noise, "_MOST_STEPS", 50)
    system = flatten(hs.load(MODEL).set(g=1e4))
    assert large_noise.variances(system, [["I[men]"]], np.array([2006.0])) is None
