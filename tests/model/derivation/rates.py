"""Compares a scenario's events with rates that are written out by hand."""

import math
import random

import pytest

from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import substitute


def assert_events(scenario, expected, **definitions):
    """`expected` has a Python formula for each move, which may use `definitions`."""
    assert {event.move for event in scenario.events} == expected.keys()
    draw = random.Random(0)
    state = {key: draw.uniform(10, 90) * (20 if key == "N" else 1) for key in scenario.initial}
    point = {**scenario.parameters, **state, "t": 0.0}
    names = {**point, "exp": math.exp}
    for key, text in definitions.items():
        names[key] = eval(text, {}, names)
    for event in scenario.events:
        found = evaluate(substitute(event.rate, scenario.expansions), point)
        wanted = eval(expected[event.move], {}, names)
        assert found == pytest.approx(wanted, rel=1e-9, abs=1e-12), event.move
