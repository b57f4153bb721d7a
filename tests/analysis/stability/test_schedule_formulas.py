"""R0 moves with the parameters that a schedule's values and times are made of."""

import pytest

import hivstoch as hs
from tests.support import ROOT

MODEL = hs.load(ROOT / "scenarios" / "uncertain.toml")


def test_the_values_and_times_of_a_schedule_have_sensitivities_and_thresholds():
    found = hs.analyze(MODEL, at=2008)  # treat is pace*4/(ready - 2004), and R0 0.3/(0.11 + treat)
    index = -0.15 / 0.26
    wanted = {"treat": index, "pace": index, "ready": -index * 2012 / 8}
    assert {key: found.sensitivity[key] for key in wanted} == pytest.approx(wanted, rel=1e-6)
    assert found.thresholds["pace"] == pytest.approx(0.38)
    assert found.thresholds["ready"] == pytest.approx(2004 + 1.2 / 0.19)


def test_a_parameter_reaches_a_schedule_through_another_and_a_start_value_through_it():
    document = {
        "infected": ["I"],
        "parameters": {"a": 5, "b": "2*a", "g": 50},
        "schedules": {"size": {"times": [0, 1], "values": ["b^2", 1]}},
        "initial": {"S": "size", "I": 1},
        "events": {
            "in": {"move": "S -> I", "rate": "S*I"},
            "out": {"move": "I -> S", "rate": "g*I"},
        },
    }
    assert hs.analyze(document).sensitivity == pytest.approx(
        {"a": 200 / 101, "b": 200 / 101, "g": -1, "size": 100 / 101}
    )
