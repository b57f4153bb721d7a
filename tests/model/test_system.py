import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hivstoch as hs
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.intervals import EARLIEST, LATEST, Enclosure
from hivstoch.expressions.parser import parse
from hivstoch.model.flatten import flatten
from tests.support import fault, model


@pytest.mark.parametrize(
    ("name", "changes", "members"),
    [
        ("sicat", {}, ("I", "C", "A")),
        ("slita", {}, ("L", "I", "T")),
        ("seir", {}, ("E", "I")),
        ("screening", {}, ("I1", "I2")),
        ("slita", {"theta": 0}, ("L", "I")),
        ("sicat", {"beta3": 0}, ("I", "C")),
    ],
)
def test_who_can_infect_or_come_to(name, changes, members):
    assert flatten(hs.load(name).set(changes)).monitored["transmission"].members == members


@pytest.mark.parametrize(
    "rate", ["S*I*exp(-A)", "S*if(I > 50, I, 0)", "S*(1 - exp(-I))", "S*I*if(t > 9, 1, 0)"]
)
def test_a_compartment_that_only_damps_infection_does_not_transmit(rate):
    document = model({"S": 9, "I": 1, "A": 0}, {"S -> I": rate, "I -> A": "I"}, infected=["I", "A"])
    assert flatten(hs.load(document)).monitored["transmission"].members == ("I",)


@pytest.mark.parametrize(
    "rate",
    ["3", "X*Y", "X*Y/(X + Y)", "X/(2 + Y)", "sqrt(X)*exp(-Y/9)", "min(4, X)", "if(X > 2, Y^2, 1)"],
)
def test_scaling_turns_a_rate_into_w_times_its_value_at_x_over_w(rate):
    scenario = hs.load(model({"X": 3, "Y": 5}, {"X ->": rate}))
    scaled = flatten(scenario.with_settings(scale=7))
    assert scaled.initial == {"X": 21, "Y": 35}
    expected = 7 * evaluate(scenario.events[0].rate, {"X": 30 / 7, "Y": 11 / 7})
    assert evaluate(scaled.events[0].rate, {"X": 30.0, "Y": 11.0}) == pytest.approx(expected)


def test_an_output_that_does_not_scale_earns_a_warning():
    document = model(
        {"X": 3, "Y": 5}, {"X ->": "X"}, outputs={"all": "X + Y", "share": "X/Y", "pairs": "X*Y"}
    )
    with pytest.warns(hs.HivstochWarning) as caught:
        flatten(hs.load(document).with_settings(scale=2))
    assert ["pairs" in str(warning.message) for warning in caught] == [True]


def test_start_values_are_rounded_silently_loudly_or_not_at_all(recwarn):
    def start(value):
        return flatten(hs.load(model({"X": value}, {"X ->": "X"}))).whole_initial()["X"]

    assert start("0.29*100") == 29
    assert not recwarn
    with pytest.warns(hs.HivstochWarning, match="rounds it to 190"):
        assert start(189.8) == 190
    with pytest.raises(hs.InputError, match="scale=1000"):
        start(0.9)


TIMED = st.recursive(
    st.sampled_from(["t", "t", "two", "half", "less", "X"]),
    lambda inner: st.one_of(
        st.builds(
            "({} {} {})".format,
            inner,
            st.sampled_from(["+", "-", "*", "/", "<", ">=", "==", "and", "or"]),
            inner,
        ),
        st.builds(
            "{}({})".format,
            st.sampled_from(["sin", "cos", "abs", "tanh", "floor", "-", "not "]),
            inner,
        ).map("({})".format),
        st.builds("({})^{}".format, inner, st.sampled_from([2, 3, -1, -2])),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("if({}, {}, {})".format, inner, inner, inner),
    ),
    max_leaves=6,
)


@settings(max_examples=1000)
@given(TIMED, st.floats(-7, 7), st.floats(0, 5))
def test_bounds_over_an_interval_of_time_hold(text, low, width):
    known = {"X": 4.0, "two": 2.0, "half": 0.5, "less": -3.0}
    tree = parse(text, ["t", *known])
    inside = evaluate(tree, known | {"t": np.linspace(low, low + width, 101)})
    least, most = (
        evaluate(end, known | {EARLIEST.id: low, LATEST.id: low + width})
        for end in Enclosure()(tree)
    )
    slack = 1e-12 * np.abs(np.nan_to_num(inside))
    if np.all(np.isfinite(inside)):
        assert np.all((least <= inside + slack) & (inside - slack <= most))


@pytest.mark.parametrize(
    ("text", "bounds"),
    [
        ("1/t - t^2", (-3.5, 0)),
        ("sin(t)", (np.sin(1), 1)),
        ("if(t > 3, 9, abs(t - 1.5))", (0, 0.5)),
    ],
)
def test_those_bounds_are_tight_where_they_can_be(text, bounds):
    ends = Enclosure()(parse(text, ["t"]))
    found = [evaluate(end, {EARLIEST.id: 1.0, LATEST.id: 2.0}) for end in ends]
    assert found == pytest.approx(bounds)


def test_prevalence_over_a_parameter_is_the_same_at_any_scale():
    assert hs.ode(fault("prevalence-under-scale"))["prevalence"][0] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("output", "power"),
    [
        ("I/N", 0),
        ("100*I/(S + I)", 0),
        ("beta*I", 0),
        ("beta*S*I", 1),
        ("1 - exp(-beta*I)", 0),
        ("N - S", 1),
        ("infections/N", 0),
        ("I/(half + I)", 0),
        ("0.5*I", 1),
        ("half", 1),
        ("I > half", 0),
        ("beta", 0),
        ({"value": "cost*I", "people": True}, 1),
        ({"value": "I/5000", "people": False}, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*nothing uses", "error")
def test_an_output_follows_the_scale_by_its_units(output, power):
    parameters = {"N": 1000, "beta": 0.001, "half": 7, "cost": 3}
    document = model(
        {"S": 990, "I": 10},
        {"S -> I": "beta*S*I", "I -> S": "I*I/(half + I)"},
        parameters=parameters,
        outputs={"y": output, "all": {"value": "N*cost", "people": False}},
        infected=["I"],
    )
    assert hs.ode(document, scale=50)["y"].tolist() == pytest.approx(
        (50**power * hs.ode(document)["y"]).tolist()
    )


@pytest.mark.parametrize("output", ["cost*I", "I/5000", "I/10", "0.1*I", "I/(60 + 40)"])
def test_an_output_of_unknown_units_is_named_in_a_warning(output):
    document = model({"I": 10}, {"I ->": "I"}, parameters={"cost": 3}, outputs={"y": output})
    with pytest.warns(hs.HivstochWarning, match="output y .* people = true"):
        hs.ode(document, scale=50)
