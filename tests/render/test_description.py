"""The model as the page shows it: notation, equations, tables and the flow diagram."""

import numpy as np
import pytest

import hivstoch as hs
from hivstoch.render import description
from hivstoch.render.notation import Notation, PlainNotation
from hivstoch.render.report.diagram import diagram
from tests.support import BUILT_INS, DATA

EVENTS = {
    "parameters": {"beta1": 1, "mu_2": 1, "mu2": 1, "rate": 1},
    "initial": {"X": 10, "Y": 0},
    "events": {
        "pair": {"move": "2 X -> Y", "rate": "beta1*X^2"},
        "leave": {"move": "Y ->", "rate": "rate*Y"},
    },
    "schedules": {"rate": {"times": [0, 5], "values": [1, 2], "between": "step"}},
    "actions": [{"when": "Y >= 3", "set": {"X": "X + mu2 + mu_2"}}],
    "run": {"until": 10},
}


def drawn(source):
    scenario = hs.load(source)
    return scenario, diagram(scenario, Notation(scenario))


def box_at(point, scenario, shapes, slack):
    for key, node in zip(scenario.compartments, shapes.nodes, strict=True):
        gap, size = point - node.box.centre, node.box.size
        if abs(gap.real) < size.real / 2 + slack and abs(gap.imag) < size.imag / 2 + slack:
            return key
    return None


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("beta1*X^2 - 1e-05", "<i>β</i><sub>1</sub>\u2009<i>X</i><sup>2</sup> − 1e-05"),
        ("X/(1 + Y)*X", "<i>X</i>/(1 + <i>Y</i>)·<i>X</i>"),
        ("X*2 + rate*X", "<i>X</i>·2 + <i>rate</i>·<i>X</i>"),
        ("mu2 < exp(mu_2)", "<i>mu2</i> &lt; exp(<i>mu_2</i>)"),
    ],
)
def test_notation_cannot_be_misread(typed, shown):
    assert Notation(hs.load(EVENTS)).write(typed) == shown


def test_events_imply_equations():
    scenario = hs.load(EVENTS)
    sides = description.equations(scenario, Notation(scenario))
    assert [(left.striptags(), right.striptags()) for left, _, right in sides.rows] == [
        ("dX/dt", "−2 β1 X2"),
        ("dY/dt", "β1 X2 − rate·Y"),
    ]


def test_schedules_and_actions_are_listed():
    scenario = hs.load(EVENTS)
    tables = {table.title: table.rows for table in description.tables(scenario, Notation(scenario))}
    assert tables["Schedules"] == [["<i>rate</i>", "step", "0:\xa01; 5:\xa02"]]
    assert [cell.striptags() for cell in tables["Actions"][0]] == ["Y ≥ 3", "X to X + mu2 + mu_2"]


def test_plain_text_describes_the_same_model_without_markup():
    scenario, plain = hs.load(EVENTS), PlainNotation()
    tables = {table.title: table.cells() for table in description.tables(scenario, plain)}
    assert list(tables) == [t.title for t in description.tables(scenario, Notation(scenario))]
    assert description.equations(scenario, plain).rows[1] == ("dY/dt", "=", "beta1*X^2 - rate*Y")
    assert tables["Parameters"][-1] == ["rate", "1 at the start"]
    assert tables["Compartments"] == [["X", "10"], ["Y", "0"]]
    assert tables["Events"][0] == ["1", "2 X -> Y", "beta1*X^2", "pair"]
    assert tables["Actions"] == [["Y >= 3", "X to X + mu2 + mu_2"]]


@pytest.mark.parametrize("name", BUILT_INS)
def test_each_event_has_an_arrow_that_crosses_no_box(name):
    scenario, shapes = drawn(name)
    moves = []
    for curve in (arrow.curve for arrow in shapes.arrows):
        ends = [box_at(point, scenario, shapes, 3) or "" for point in (curve.start, curve.end)]
        moves.append(" -> ".join(ends).strip())
        assert not any(box_at(p, scenario, shapes, 0) for p in curve.at(np.linspace(0.05, 0.95)))
    assert sorted(moves) == sorted(event.move for event in scenario.events)
    across = [node.box.centre.real for node in shapes.nodes]
    assert across == sorted(set(across))


def test_arrows_show_rates_for_each_person_or_the_events_number():
    labels = {arrow.label.striptags() for arrow in drawn("screening")[1].arrows}
    assert labels == {"π", "force", "θ", "σ", "γ", "μ", "μ + d"}
    arrows = drawn(EVENTS)[1].arrows
    assert {(a.label.striptags(), a.is_joint) for a in arrows} == {("[1]", True), ("rate", False)}


def test_eighty_compartments_make_a_block_as_narrow_as_the_page():
    scenario, shapes = drawn(DATA / "patches.toml")
    assert len({node.box.centre for node in shapes.nodes}) == 80
    assert len(shapes.arrows) == sum(bool(e.reactants and e.products) for e in scenario.events)
    assert shapes.view[2] < 860


def test_a_vast_model_has_no_diagram():
    names = [f"X{k}" for k in range(121)]
    source = {"initial": dict.fromkeys(names, 1), "equations": {key: f"-{key}" for key in names}}
    assert drawn(source | {"run": {"until": 1}})[1] is None
