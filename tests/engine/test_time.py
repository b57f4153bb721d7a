"""Rates that change with time, schedules and actions."""

import numpy as np
import pytest
from scipy import stats

import hivstoch as hs
from tests.support import model, moments_agree, values

pytestmark = pytest.mark.parametrize("method", ["exact", "tau", "agents"])


def ramp(between, start=0):
    return {"r": {"times": [start + 2, start + 6], "values": [10, 0], "between": between}}


@pytest.mark.parametrize(
    ("rate", "more", "mean"),
    [
        ("r", {"schedules": ramp("linear")}, 40),
        ("r", {"schedules": ramp("step")}, 60),
        ("twice", {"schedules": ramp("linear"), "parameters": {"twice": "2*r"}}, 80),
        ("if(t > 3.3 and t < 3.3001, 2e5, 0)", {}, 20),
        ("2e5*exp(-((t - 3.3)/1e-4)^2)", {}, 20 * np.sqrt(np.pi)),
        ("100*(t - floor(t) < 0.01)", {}, 10),
        ("max(0, 2*(t - K))", {}, 49),
        (
            "if(t > on and t < on + 0.01, 3000, 0)",
            {"parameters": {"on": 99}, "actions": [{"at": 1, "set": {"on": "t + K"}}]},
            30,
        ),
    ],
)
def test_arrivals_are_poisson_with_the_integral_of_the_rate(rate, more, mean, method):
    result = hs.run(
        model({"K": 3, "X": 0}, {"-> X": rate}, until=10, **more),
        method=method,
        replicates=3000,
        seed=1,
    )
    assert moments_agree(values(result, "X"), mean, np.sqrt(mean))
    assert result.summary["ode"].iloc[-1] == pytest.approx(mean, rel=1e-6)


def test_the_time_of_an_event_has_its_exact_distribution(method):
    document = model({"I": 1}, {"I ->": "2*t*I", "-> I": "0*I"}, until=6, infected=["I"])
    times = hs.run(document, method=method, replicates=20_000, seed=1).outcomes["infection_ended"]
    assert stats.kstest(times, stats.weibull_min(2).cdf).pvalue > 1e-5
    assert stats.kstest(times, stats.weibull_min(2, scale=1.05).cdf).pvalue < 1e-5


def test_calendar_years(method):
    document = model({"X": 0}, {"-> X": "r + (t - 1990)"}, schedules=ramp("linear", 1990))
    document["run"] = {"start": 1990, "until": 2000, "every": 5}
    result = hs.run(document, method=method, replicates=3000, seed=1)
    assert result.summary["time"].tolist() == [1990, 1995, 2000]
    assert moments_agree(values(result, "X"), 90, np.sqrt(90))


def test_actions_at_the_start_the_end_and_one_time(method):
    actions = [
        {"at": 0, "set": {"X": 5}},
        {"at": 1, "set": {"X": "Y", "Y": "X"}},
        {"at": 1, "set": {"Y": "2*Y"}},
    ]
    actions += [{"when": "t >= 1.5 and Y > 0", "set": {"X": "X + 1"}}, {"at": 2, "set": {"Y": 0}}]
    document = model({"X": 0, "Y": 1}, {"X ->": "0"}, until=2, every=0.5, actions=actions)
    expected = [[5, 1], [5, 1], [1, 10], [2, 10], [2, 0]]
    assert (
        hs.run(document, method=method, replicates=3, seed=1)
        .trajectories[["X", "Y"]]
        .to_numpy()
        .tolist()
        == expected * 3
    )
    assert hs.ode(document)[["X", "Y"]].to_numpy().tolist() == expected


def test_a_trigger_fires_each_time_it_turns_true(method):
    actions = [{"when": "X >= 3", "set": {"X": 0, "Y": "Y + 1"}}]
    document = model(
        {"X": 0, "Y": 0}, {"-> X": "10"}, until=5, actions=actions, outputs={"n": {"count": "e0"}}
    )
    table = hs.run(document, method=method, replicates=200, seed=1).trajectories
    assert (table["n"] == 3 * table["Y"] + table["X"]).all()
    assert table["Y"].max() > 10
    assert table["X"].max() == 2


def test_actions_scale_with_the_population(method):
    document = model({"X": 0}, {"X ->": "0"}, actions=[{"at": 0.5, "set": {"X": "X + 10"}}])
    assert set(values(hs.run(document, method=method, scale=3, replicates=2, seed=1), "X")) == {30}


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ([{"at": 0.5, "set": {"X": "X - 9"}}], "sets X to -4, a negative count"),
        ([{"at": 0.5, "set": {"X": "X/2"}}], "sets X to 2.5, a fractional count"),
        (
            [{"when": "X == 5", "set": {"X": 6}}, {"when": "X == 6", "set": {"X": 5}}],
            "set each other off for ever",
        ),
        ([{"when": "X < 9*t", "set": {"X": 99}}], "could turn true between events"),
    ],
)
@pytest.mark.filterwarnings("ignore:There is no ODE")
def test_faulty_actions(actions, message, method):
    with pytest.raises(hs.InputError, match=message):
        hs.run(model({"X": 5}, {"X ->": "0"}, actions=actions), method=method, seed=1)
