"""The route that large models take, against the one that small models take."""

import numpy as np
import pytest

import hivstoch as hs
from hivstoch.analysis.stability import analyze as analysis
from hivstoch.analysis.stability import (
    disease_free,
    linearisation,
    notes,
    vector_field,
)
from hivstoch.analysis.stability.gradients import Gradients
from hivstoch.analysis.stability.next_generation import r0
from hivstoch.analysis.stability.sensitivity import large_models
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import derivative, evaluate
from hivstoch.expressions.parser import parse
from hivstoch.model.flatten import flatten

GROUPS = {
    "infected": ["I", "T"],
    "strata": {"risk": {"levels": ["low", "mid", "high"], "index": ["i", "j"]}},
    "parameters": {
        "size[i]": [9000, 3000, 700],
        "c[i]": [0.5, 2, 7],
        "beta[i]": "b*c[i]",
        "b": 0.08,
        "mu": 0.03,
        "assort": 0.3,
        "cap": 0.1,
    },
    "schedules": {"treat": {"times": [0, 4], "values": [0.1, 0.3]}},
    "initial": {"S[i]": "size[i]", "I[i]": 1, "T[i]": 0},
    "definitions": {
        "N[i]": "S[i] + I[i] + T[i]",
        "force[i]": "beta[i]*sum(j, (assort*(i == j) + 0.2)*(I[j] + 0.1*T[j])/N[j])",
    },
    "equations": {
        "S[i]": "mu*size[i] - force[i]*S[i] - mu*S[i]",
        "I[i]": "force[i]*S[i] - (mu + treat)*I[i]",
        "T[i]": "treat*I[i] - (mu + max(cap, 0.1))*T[i]",
    },
    "run": {"until": 6, "every": 2},
}


def forget():
    linearisation._linearisation.cache_clear()
    disease_free._uninfected.cache_clear()


@pytest.fixture
def as_large(monkeypatch):
    """A function after which every model counts as large."""

    def switch(most_searched=600):
        forget()
        for module in (linearisation, vector_field):
            monkeypatch.setattr(module, "is_large", lambda trees: len(trees) > 1)
        for module in (analysis, large_models, notes):
            monkeypatch.setattr(module, "LARGE", 0)
            monkeypatch.setattr(module, "MOST_SEARCHED", most_searched)

    yield switch
    forget()


def one_pool(rate, **more):
    events = {"infect": ("S -> I", rate), "advance": ("I -> A", "g*I"), "recover": ("A -> S", "A")}
    return hs.load(
        {
            "infected": ["I", "A"],
            "parameters": {"b": 0.002, "g": 0.5, "n": 500},
            "initial": {"S": "n", "I": 2, "A": 0},
            "events": {key: {"move": move, "rate": text} for key, (move, text) in events.items()},
            "run": {"until": 5},
            **more,
        }
    )


@pytest.mark.parametrize(
    "text",
    [
        "x*x*y/(x + y + k) - x",
        "exp(-k*x)*sqrt(y) + log(x)*tanh(y) + abs(x - y)*sin(x)*cos(y)",
        "x^y + (-x)^2 + k^x",
        "min(x, y, k)*max(x, 2*y) + floor(x)*(x > y)",
        "if(x > y, sqrt(x - y), x*y)",
        "x",
        "k",
    ],
)
def test_gradients_match_symbolic_derivatives(text):
    values = {"x": 1.3, "y": 2.1, "k": 1.7}
    tree = parse(text, values)
    found, point = Gradients([tree], list(values), 2), list(values.values())
    assert found.values(point) == pytest.approx([evaluate(tree, values)], rel=1e-13)
    slopes = [evaluate(derivative(tree, key), values) for key in "xy"]
    assert found.jacobian(point).toarray()[0] == pytest.approx(slopes, rel=1e-13)


@pytest.mark.parametrize("make", [lambda: hs.load(GROUPS), lambda: one_pool("b*S*(I + 2*A)")])
def test_both_routes_give_the_same_analysis(as_large, make):
    scenario = make()
    small = hs.analyze(scenario, at=2)
    as_large()
    large = hs.analyze(scenario, at=2)
    assert large.r0 == pytest.approx(small.r0, rel=1e-12)
    assert large.sensitivity == pytest.approx(small.sensitivity, abs=1e-8)
    assert len(large.endemic) == len(small.endemic) == 1
    for first, second in [(large.disease_free, small.disease_free), large.endemic + small.endemic]:
        assert first["state"] == pytest.approx(second["state"], rel=1e-9)
        assert np.allclose(first["eigenvalues"], second["eigenvalues"], atol=1e-6)
    sought = {key: value for key, value in large.thresholds.items() if value is not None}
    assert sought
    assert sought == pytest.approx({key: small.thresholds[key] for key in sought}, rel=1e-9)
    if scenario.strata:
        assert large.sensitivity["cap"] is None  # a corner
        assert any("sought only for" in note and "beta[high]" in note for note in large.notes)


def test_cells_that_are_formulas_vary_one_at_a_time():
    chained = {"beta[i]": "b*c[i]", "beta[high]": "3*beta[mid]"}
    scenario = hs.load(GROUPS | {"parameters": GROUPS["parameters"] | chained})
    value = scenario.parameters["beta[mid]"]
    low, high = (r0(flatten(scenario.set({"beta[mid]": value * f}))) for f in (0.9999, 1.0001))
    found = hs.analyze(scenario)
    assert found.sensitivity["beta[mid]"] == pytest.approx((high - low) / 2e-4 / found.r0, rel=1e-6)


@pytest.mark.parametrize("question", [{"by": 6}, {"before": 100}])
def test_both_routes_give_the_same_branching_process(as_large, question):
    scenario = hs.load(GROUPS)
    small = hs.extinction(scenario, estimator="branching", **question).probability
    as_large()
    large = hs.extinction(scenario, estimator="branching", **question).probability
    assert 0 < large == pytest.approx(small, rel=1e-7)


@pytest.mark.parametrize("rate", ["b*S*sqrt(I*A)", "b*S*min(I, A)", "b*S*sqrt(I)"])
def test_a_large_model_must_be_linear_while_infection_is_rare(as_large, rate):
    as_large()
    with pytest.raises(InputError, match="not in proportion"):
        r0(flatten(one_pool(rate)))


def test_what_is_not_sought_is_not_reported_as_absent(as_large):
    as_large(most_searched=0)
    found = hs.analyze(one_pool("b*S*I", printed={"endemic": True, "threshold": {"b": [0, 1]}}))
    assert "too large for a search" in str(found)
    assert [row["claim"] for row in found.printed] == ["threshold.b"]
    assert found.thresholds == {"b": pytest.approx(0.5 / 502), "g": None, "n": None}


def test_too_many_compartments_are_refused(monkeypatch):
    monkeypatch.setattr(linearisation, "_MOST_COMPARTMENTS", 2)
    with pytest.raises(InputError, match="limited to 2 compartments"):
        hs.analyze(one_pool("b*S*I"))


def test_the_text_adds_up_cells(monkeypatch):
    monkeypatch.setattr("hivstoch.analysis.stability.result._MOST_ROWS", 4)
    found = hs.analyze(hs.load(GROUPS))
    shares, equilibria, indices = found.sections()
    assert [row[0] for row in shares.rows] == ["I", "T"]
    assert list(equilibria.rows[2][:2]) == ["S", pytest.approx(12700)]
    assert len(indices.rows) == 2
