"""Priors, schedules of parameters, and a name on its own right-hand side."""

import numpy as np
import pytest

import hivstoch as hs
from tests.support import model

SHARES = (np.arange(200_000) + 0.5) / 200_000
DECAY = model({"X": 100}, {"X ->": "g*X"}, parameters={"g": 0.5, "h": 2})
BY_SEX = {
    "strata": {"sex": {"levels": ["women", "men"], "index": ["k", "l"]}},
    "parameters": {"g[k]": [0.5, 0.2], "top[k]": [1, 2]},
    "initial": {"X[k]": 100},
    "equations": {"X[k]": "-g[k]*X[k]"},
    "run": {"until": 1, "every": 1},
}
pytestmark = pytest.mark.filterwarnings("ignore:.*nothing uses")


def prior(distribution, **numbers):
    return hs.load(DECAY | {"priors": {"g": {"distribution": distribution, **numbers}}}).priors["g"]


@pytest.mark.parametrize("distribution", ["normal", "lognormal", "beta", "gamma"])
def test_moments_and_intervals_are_of_the_value_itself(distribution):
    values = prior(distribution, mean=0.3, sd=0.12).quantile(SHARES)
    assert [values.mean(), values.std()] == pytest.approx([0.3, 0.12], rel=1e-3)
    for interval in ([0.02, 0.2], [0.9, 0.91], [1e-6, 0.99]):
        ends = prior(distribution, interval=interval).quantile(np.array([0.025, 0.975]))
        assert ends == pytest.approx(interval, rel=1e-7)


@pytest.mark.parametrize(
    ("distribution", "numbers", "mean", "sd"),
    [
        ("uniform", {"low": 1, "high": 4}, 2.5, 0.75**0.5),
        ("log-uniform", {"low": 1, "high": np.e}, np.e - 1, 0.491971),
        ("gamma", {"mean": 2, "shape": 4}, 2, 1),
        ("exponential", {"mean": "h"}, 2, 2),
        ("exponential", {"mean": 2, "low": 200}, 202, 2),
        ("triangular", {"low": 0, "mode": 1, "high": 5}, 2, (21 / 18) ** 0.5),
        ("normal", {"mean": 0, "sd": 1, "low": 0}, (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5),
    ],
)
def test_other_forms_and_truncation(distribution, numbers, mean, sd):
    found = prior(distribution, **numbers)
    values = found.quantile(SHARES)
    assert [values.mean(), values.std()] == pytest.approx([mean, sd], rel=1e-3)
    assert found.share_below(values[::999]) == pytest.approx(SHARES[::999])


@pytest.mark.parametrize(
    ("distribution", "numbers", "problem"),
    [
        ("lognormel", {"mean": 1}, "Did you mean 'lognormal'"),
        ("normal", {"mean": 1}, "takes `mean` and `sd`, or `interval`, and this has `mean`"),
        ("normal", {"mean": 1, "sd": 1, "interval": [0, 1]}, "takes"),
        ("normal", {"mean": 1, "sd": 0}, "`sd` must be above zero"),
        ("normal", {"mean": 1, "sigma": 1}, "sigma: is not a key here"),
        ("normal", {"interval": [2, 1]}, "from low to high"),
        ("uniform", {"low": 2, "high": 2}, "must be below"),
        ("loguniform", {"low": 0, "high": 2}, "above zero"),
        ("lognormal", {"interval": [0, 2]}, "above zero"),
        ("beta", {"mean": 0.5, "sd": 0.5}, "`sd` below 0.5"),
        ("beta", {"mean": 0.5, "sd": 0.1, "low": 1}, "leave nothing"),
        ("triangular", {"low": 0, "mode": 3, "high": 2}, "`mode` must lie"),
    ],
)
def test_impossible_priors(distribution, numbers, problem):
    with pytest.raises(hs.InputError, match=rf"\[priors\] g.*{problem}|g\.{problem}"):
        prior(distribution, **numbers)


def test_a_prior_needs_a_name_that_can_be_drawn():
    flat = {"distribution": "uniform", "low": 0, "high": 1}
    for changes, problem in [
        ({"priors": {"gg": flat}}, "neither a parameter nor a compartment. Did you mean 'g'"),
        ({"priors": {"g": flat | {"high": "h"}, "h": flat}}, "uses h, which has a prior"),
        ({"priors": {"g": flat}, "schedules": {"g": {"times": [0], "values": [1]}}}, "a schedule"),
    ]:
        with pytest.raises(hs.InputError, match=problem):
            hs.load(DECAY | changes)


def test_each_cell_has_its_own_prior_and_draw():
    priors = {
        "g[k]": {"distribution": "uniform", "low": 0, "high": "top[k]"},
        "X[men]": {"distribution": "uniform", "low": 50, "high": 60},
    }
    scenario = hs.load(BY_SEX | {"priors": priors})
    assert [each.support for each in scenario.priors.values()] == [(0, 1), (0, 2), (50, 60)]
    settings = {"draws": "prior", "method": "ode", "replicates": 9, "seed": 1}
    drawn = hs.run(scenario, **settings).outcomes
    result = hs.run(scenario.set(g="g/2").set({"g[women]": 0}), **settings)
    wanted = 100 + drawn["X[men]"] * np.exp(-drawn["g[men]"] / 2)
    assert result.trajectories["X"][1::2].tolist() == pytest.approx(wanted.tolist())
    both = hs.run(scenario, draws={"g": [1.0]}, method="ode", replicates=1)
    assert both.trajectories["X"].iloc[-1] == pytest.approx(200 / np.e)


def test_a_name_on_its_own_right_hand_side_is_its_value_before():
    scenario = hs.load(DECAY | {"parameters": {"g": "h/4", "h": 2}}).set(g="3*g", X="X + 1")
    assert (scenario.parameters["g"], scenario.initial["X"]) == (1.5, 101)
    assert scenario.set(h=4).parameters["g"] == 3
    by_sex = hs.load(BY_SEX)
    assert list(by_sex.set({"g[l]": "l*g[l]"}).parameters.values())[:2] == [0.5, 0.4]
    assert list(by_sex.set({"g[men]": "g + g[women]"}).parameters.values())[:2] == [0.5, 0.7]
    scheduled = hs.load(DECAY | {"schedules": {"g": {"times": [0, "h"], "values": [1, "3*h"]}}})
    halved = scheduled.set(g="g/2").set(h=4).schedules["g"]
    assert (halved.times, halved.values) == ((0, 4), (0.5, 6))


def test_a_schedule_of_parameters():
    schedules = {"g": {"times": [0, "h"], "values": ["top", 0]}}
    events = {"X ->": "g*X + X", "-> X": "X"}
    scenario = hs.load(
        model({"X": 100}, events, until=3, parameters={"top": 0.5, "h": 2}, infected=["X"])
        | {"schedules": schedules}
    )
    assert hs.ode(scenario)["X"].iloc[-1] == pytest.approx(100 * np.exp(-0.5))
    found = hs.analyze(scenario, at=1).sensitivity
    assert [found["top"], found["h"]] == pytest.approx([-0.2, -0.2])
    for times, problem in (
        (["h", 1], "unsorted times: 1 follows 2"),
        (["X", 200], "'X' can change"),
    ):
        with pytest.raises(hs.InputError, match=problem):
            hs.load(DECAY | {"schedules": {"g": {"times": times, "values": [1, 2]}}})
