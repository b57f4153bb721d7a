"""The ODE under conditions: brief ones, equalities, guards, and faint remainders."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivstoch as hs
from hivstoch.engine.ode.equations import Equations
from tests.support import fault, model, values

METHODS = ["exact", "tau", "agents"]


def end(source, **settings):
    return hs.ode(source, **settings).iloc[-1]


def clocked(condition, **more):
    """C is a clock, and Y counts the times that `condition` turns true."""
    actions = [{"when": condition, "set": {"Y": "Y + 1"}}]
    return model({"C": 0, "Y": 0}, {"-> C": "1"}, until=100, actions=actions, **more)


def test_a_brief_condition_fires():
    assert end(fault("brief-condition"))["Y"] == pytest.approx(1)


def test_a_brief_rate_seeds_an_epidemic():
    assert end(fault("brief-rate"))["S"] == pytest.approx(6.677, abs=5e-4)


def test_an_equality_on_a_compartment_fires():
    assert end(fault("equality-trigger"))["I"] == pytest.approx(2000, rel=1e-9)


@pytest.mark.parametrize(
    ("condition", "firings"),
    [
        ("20 < C < 20.001", 1),
        ("abs(C - 20) < 0.001", 1),
        ("(C - 20)^2 < 1e-6", 1),
        ("C == 20", 1),
        ("not (C != 20)", 1),
        ("C != 20", 2),
        ("floor(C) == 20", 1),
        ("C - floor(C) == 0.3", 100),
        ("sin(C) > 0.99999", 16),
        ("C == 100", 1),
        ("C > 20 and t < 20.001", 1),
        ("C + t == 41", 1),
        ("C - C > 0", 0),
        ("C == 200", 0),
    ],
)
def test_every_crossing_is_found(condition, firings):
    assert end(clocked(condition))["Y"] == pytest.approx(firings)


@pytest.mark.parametrize(
    "rate",
    [
        "if(20 < C < 20.01, 100, 0)",
        "100*(C > 20)*(C <= 20.01)",
        "max(0, 100 - 1e4*abs(C - 20))",
        "if(floor(100*C) == 2000, 100, 0)",
        "if(max(0, min(C - 20, 20.01 - C)), 100, 0)",
    ],
)
def test_a_brief_pulse_in_a_rate_has_its_area(rate):
    document = model({"C": 0, "X": 0}, {"-> C": "1", "-> X": rate}, until=100)
    assert end(document)["X"] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(("share", "firings"), [(1 - 1e-6, 1), (1 + 1e-6, 0)])
def test_a_peak_that_barely_passes_a_level(share, firings):
    peak = 1001 - 200 * (1 + np.log(1000 / 200))
    actions = [{"when": f"I > {peak * share:.15g}", "set": {"Y": 1}}]
    events = {"S -> I": "0.0005*S*I", "I ->": "0.1*I"}
    document = model({"S": 1000, "I": 1, "Y": 0}, events, until=100, actions=actions)
    assert end(document)["Y"] == pytest.approx(firings)


@pytest.mark.parametrize("method", METHODS)
def test_a_yearly_equality_in_time_fires_each_year(method):
    source = fault("equality-trigger-yearly")
    assert end(source)["Rounds"] == pytest.approx(10)
    assert set(values(hs.run(source, method=method), "Rounds")) == {10}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("3*t >= 0.9", [0, 0, 0, 1, 1]),
        ("3*t > 0.9", [0, 0, 0, 0, 1]),
        ("t - 0.1 == 0.2", [0, 0, 0, 1, 1]),
        ("ramp == 0.7", [0, 0, 0, 1, 1]),
        ("t + 0.2 == 0.6", [0, 0, 0, 0, 1]),
        ("t == 0", [1, 1, 1, 1, 1]),
    ],
)
def test_a_condition_on_time_meets_its_row(condition, rows, method):
    document = model(
        {"Y": 0},
        {"Y ->": "0*ramp"},
        until=0.4,
        every=0.1,
        actions=[{"when": condition, "set": {"Y": "Y + 1"}}],
        schedules={"ramp": {"times": [0, 0.9], "values": [0, 2.1]}},
    )
    assert hs.ode(document)["Y"].tolist() == rows
    assert hs.run(document, method=method, replicates=1).trajectories["Y"].tolist() == rows


def test_a_row_is_at_a_whole_year_whatever_the_step():
    document = model({"P": 0}, {"P ->": "1e-12*P"}, until=40, every=1 / 24)
    table = hs.ode(document | {"actions": [{"at": 1, "set": {"P": 100}}]})
    assert table["time"][::24].tolist() == list(range(41))
    assert table["P"][23:25].tolist() == [0, 100]


@pytest.mark.parametrize("guard", ["V < 0", "V <= 0", "V == 0"])
def test_an_idle_guard_never_fires(guard):
    document = hs.load(fault("idle-guard")).to_dict()
    document["actions"] = [{"when": guard, "set": {"V": 1000}}]
    table = hs.ode(document)
    assert table["V"].is_monotonic_decreasing
    assert 0 <= table["V"].iloc[-1] < 1e-200


def test_a_flow_that_stops_at_a_level_holds_the_level():
    """Treatment has more places than there are patients, so it takes them as they come."""
    events = {"-> I": "if(t < 10, 2, 8)", "I -> T": "if(I > 0, 5, 0)"}
    table = hs.ode(model({"I": 6, "T": 0}, events, until=12, every=2))
    assert table["I"].tolist() == pytest.approx([6, 0, 0, 0, 0, 0, 6], abs=1e-6)
    assert table["T"].tolist() == pytest.approx([0, 10, 14, 18, 22, 26, 36], abs=1e-6)


@pytest.mark.parametrize(
    "force",
    [
        "I/(S + I)",
        "1 - S/(S + I)",
        "(S + I - S)/(S + I)",
        "1 - exp(-I/(S + I))",
        "(1 - (1 - 0.01*I/(S + I))^10)*10",
    ],
)
@pytest.mark.parametrize("infected", [["I"], []])
def test_a_second_wave_comes_from_any_depth_however_the_force_is_written(force, infected):
    """The infected fall by a factor of exp(900), and then rise by as much."""
    events = {"S -> I": f"S*({force})*if(t < 100, 1, 19)", "I -> S": "10*I"}
    document = model({"S": 1e9, "I": 1}, events, until=200, infected=infected)
    assert end(document)["I"] == pytest.approx(1, rel=1e-5)


def test_one_strain_returns_from_a_trough_while_another_is_endemic():
    def logs(t, y):
        a, b = np.exp(y[1:])
        recovery = 6 if t < 40 else 0.5
        return [
            20 - y[0] * (0.02 + 0.004 * a + 0.003 * b),
            0.004 * y[0] - recovery,
            0.003 * y[0] - 2,
        ]

    first = solve_ivp(logs, (0, 40), [1000, 0, 0], rtol=1e-12, atol=1e-12).y[:, -1]
    last = solve_ivp(logs, (40, 100), first, rtol=1e-12, atol=1e-12).y[:, -1]
    events = {"-> S": "20", "S ->": "0.02*S", "S -> A": "0.004*S*A", "S -> B": "0.003*S*B"}
    events |= {"A ->": "if(t < 40, 6, 0.5)*A", "B ->": "2*B"}
    found = end(model({"S": 1000, "A": 1, "B": 1}, events, until=100, infected=["A", "B"]))
    assert first[1] < -100
    assert np.log(found[["A", "B"]].tolist()) == pytest.approx(last[1:], abs=1e-5)


def test_fading_costs_few_evaluations(monkeypatch):
    calls, rhs = [], Equations.rhs
    monkeypatch.setattr(Equations, "rhs", lambda *args: calls.append(1) or rhs(*args))
    hs.ode(fault("idle-guard"))
    assert 100 < len(calls) < 5000


@pytest.mark.parametrize("start", [{}, {"I": 0, "C": 1}])
def test_a_negative_parameter_is_named_before_the_ode_can_fail(start):
    with pytest.raises(hs.InputError, match="u1 is negative"):
        hs.run(hs.load("sicat").set(u1=-1, **start))


@pytest.mark.parametrize("other", ["C >= K", "2*C >= 10", "C + 1 == 6", "C > K"])
def test_conditions_that_turn_true_together_all_fire(other):
    document = clocked(other, parameters={"K": 5})
    document["actions"].insert(
        0, {"when": "C > 5" if ">" in other[:3] and "=" not in other else "C >= 5", "set": {"C": 0}}
    )
    assert end(document, until=12)["Y"] == 2


def test_an_output_on_time_meets_its_row():
    document = model({"X": 0}, {"X ->": "X"}, until=0.4, every=0.1, outputs={"y": "t >= 3*0.1"})
    assert hs.ode(document)["y"].tolist() == [0, 0, 0, 1, 1]


def test_a_simulation_meets_an_equality_that_floats_would_miss():
    actions = [{"when": "0.1*I == 0.3", "move": "I -> T", "share": 1}]
    document = model({"I": 10, "T": 0}, {"I ->": "I"}, until=50, actions=actions)
    assert set(values(hs.run(document, replicates=20, seed=1), "T")) == {3}
