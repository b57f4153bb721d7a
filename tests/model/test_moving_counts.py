"""Outputs of the form { count, over }."""

import numpy as np
import pytest

import hivstoch as hs
from tests.support import model, moments_agree, values

OUTPUTS = {"recent": {"count": "A -> B", "over": "span"}, "share": "recent/(A + B)"}


def decay(**run):
    document = model({"A": 1000, "B": 0}, {"A -> B": "k*A"}, outputs=OUTPUTS)
    settings = {"start": 2000, "until": 2002, "every": 0.7, "seed": 1} | run
    return document | {"parameters": {"k": 0.5, "span": 1}, "run": settings}


def chance(time, span=1, k=0.5):
    age = np.asarray(time) - 2000
    return np.exp(-k * np.maximum(age - span, 0)) - np.exp(-k * age)


def test_the_ode_is_exact_between_rows_and_at_any_scale():
    found = hs.ode(decay(scale=3))
    assert list(found.columns) == ["time", "A", "B", "recent", "share"]
    assert found["recent"].to_numpy() == pytest.approx(3000 * chance(found["time"]), rel=1e-7)
    assert found["share"].to_numpy() == pytest.approx(chance(found["time"]), rel=1e-7)


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
def test_each_method_gives_the_binomial_count(method):
    result = hs.run(decay(), method=method, replicates=500)
    for time in (2000.7, 2001.4, 2002):
        p, slack = chance(time), 0.02 * (method == "tau")
        sd = np.sqrt(1000 * p * (1 - p))
        assert moments_agree(values(result, "recent", time), 1000 * p, sd, mean_slack=slack)


def test_the_period_holds_its_end_but_not_its_beginning():
    document = decay(until=2000.6, every=0.1)
    document["parameters"] = {"k": 0, "span": 0.3}
    document["actions"] = [
        {"at": [2000, 2000.1], "move": "A -> B", "count": 10},
        {"when": "t >= 2000.2", "move": "A -> B", "count": 1},
    ]
    expected = [10, 20, 21, 11, 1, 0, 0]
    assert hs.ode(document)["recent"].tolist() == pytest.approx(expected)
    assert hs.run(document, replicates=1).trajectories["recent"].tolist() == expected


def test_a_wait_is_counted_when_it_ends():
    document = decay(until=2003)
    document["events"]["e0"] = {
        "move": "A -> B",
        "wait": {"distribution": "fixed", "mean": "2.2*k"},
    }
    with pytest.warns(UserWarning, match="approximation"):
        found = hs.run(document, replicates=1).trajectories
    assert found["recent"].tolist() == [0, 0, 1000, 0, 0, 0]
    document["events"]["e0"]["wait"] = {"distribution": "gamma", "mean": "1/k", "shape": 2}
    left = (1 + np.array([2, 3])) * np.exp(-np.array([2.0, 3.0]))
    assert hs.ode(document)["recent"].iloc[-1] == pytest.approx(1000 * (left[0] - left[1]))


def test_compare_sweep_and_validate_follow_the_period():
    base = hs.load(decay(replicates=200))
    last = "variable == 'recent' and time == 2002"
    swept = hs.sweep(base, vary={"span": [0.25, 1.5]}).summary.query(last)
    expected = 1000 * chance(2002, np.array([0.25, 1.5]))
    assert swept["ode"].to_numpy() == pytest.approx(expected)
    assert swept["mean"].to_numpy() == pytest.approx(expected, abs=5)
    compared = hs.compare(base, base.set(span=1.5)).summary.query(last)
    assert compared["mean"].item() == pytest.approx(expected[1] - 1000 * chance(2002), abs=5)
    assert hs.validate(base, scales=[1], replicates=2000).passed


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"count": "e0", "over": 0}, "above zero"),
        ({"count": "e0", "over": "t"}, "must stay constant"),
        ({"value": "A", "over": 1}, "applies to a `count`"),
    ],
)
def test_a_bad_period_is_refused(entry, message):
    with pytest.raises(hs.InputError, match=message):
        hs.load(decay() | {"outputs": {"recent": entry}})
