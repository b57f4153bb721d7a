"""The small scenarios with known answers, under every method."""

import numpy as np
import pytest

import hivstoch as hs
from tests.support import EXPECTED, case, moments_agree, values

pytestmark = pytest.mark.filterwarnings("ignore:The ODE")
SLACK = {"tau": {"mean_slack": 0.005, "sd_slack": 0.02}}
FEWER = {("growth", "exact"): 1000, ("growth", "agents"): 100, ("large-equilibrium", "exact"): 32}
NOT_PEOPLE = [
    ("pair-event", "agents"),
    ("large-equilibrium", "agents"),
]  # the second only for its length


def runs(key):
    return [
        (name, method)
        for name, expected in EXPECTED.items()
        for method in (["agents"] if expected["needs"] == "agents" else ["exact", "tau", "agents"])
        if key in expected and (name, method) not in NOT_PEOPLE
    ]


def failures(result, name, method):
    return [
        check
        for check in EXPECTED[name]["checks"]
        if not moments_agree(
            values(result, check["variable"], check["time"]),
            check["mean"],
            check["sd"],
            **SLACK.get(method, {}),
        )
    ]


@pytest.mark.parametrize(("name", "method"), runs("checks"))
def test_means_and_sds(name, method):
    replicates = FEWER.get((name, method), 4000 if method == "agents" else 20_000)
    result = hs.run(case(name), method=method, replicates=replicates, seed=1)
    assert failures(result, name, method) == []
    assert (result.trajectories[list(result.scenario.compartments)] >= 0).all(axis=None)


@pytest.mark.parametrize("method", ["exact", "tau"])
@pytest.mark.parametrize(
    ("name", "change"), [("split-flow", {"force": 0.525}), ("growth", {"d": 1.01})]
)
def test_the_checks_catch_a_rate_that_is_slightly_off(name, change, method):
    result = hs.run(hs.load(case(name)).set(change), method=method, replicates=1000, seed=1)
    assert failures(result, name, method)


@pytest.mark.parametrize(("name", "method"), runs("error_names"))
def test_errors_name_their_cause(name, method):
    with pytest.raises(hs.InputError) as caught:
        hs.run(case(name), method=method, seed=1)
    assert all(word in str(caught.value) for word in [*EXPECTED[name]["error_names"], "t = "])


@pytest.mark.parametrize("name", [name for name, expected in EXPECTED.items() if "ode" in expected])
def test_ode_values(name):
    table = hs.ode(case(name)).set_index("time")
    for check in EXPECTED[name]["ode"]:
        assert table.loc[check["time"], check["variable"]] == pytest.approx(
            check["value"], rel=1e-7
        )


def test_ode_values_where_the_mean_is_the_ode():
    table = hs.ode(case("seasonal-inflow")).set_index("time")
    assert table.loc[4.5, "X"] == pytest.approx(2.4091549, rel=1e-7)
    assert hs.ode(case("triggered-stop"))["X"].tolist() == pytest.approx([0, 5, 5])


def test_a_grid_of_tenths_has_the_rows_one_would_write():
    assert np.array_equal(hs.ode(case("almost-whole-start"))["time"], [0, 0.1, 0.2, 0.3])
