"""The tau-leap where leaps matter: large counts beside small ones, thresholds, and time."""

import numpy as np
import pytest

import hivstoch as hs
from tests.support import case, model, moments_agree, same_distribution, values

SLACK = {"mean_slack": 0.005, "sd_slack": 0.02}


def leaped(document, replicates=4000, **settings):
    return hs.run(document, method="tau", replicates=replicates, seed=1, **settings)


@pytest.mark.parametrize(
    ("name", "changes", "scale"),
    [("slita", {"beta": 2e-6}, 6000), ("screening", {}, 1e5), ("sicat", {}, 1e7)],
)
def test_a_vast_population_follows_the_ode(name, changes, scale):
    summary = leaped(hs.load(name).set(changes), 200, scale=scale, keep=0).summary.query(
        "ode > 1e4"
    )
    assert len(summary) > 100
    allowed = 0.005 * summary["ode"] + 5 * summary["sd"] / np.sqrt(200)
    assert ((summary["mean"] - summary["ode"]).abs() <= allowed).all()


def test_decay_through_ten_factors_of_e():
    staying = np.exp(-10)
    sample = values(leaped(model({"X": 1e9}, {"X ->": "X"}, until=10)), "X")
    assert moments_agree(sample, 1e9 * staying, np.sqrt(1e9 * staying), **SLACK)


def test_a_rate_that_is_far_more_sensitive_than_its_count():
    events = {"-> X": "max(0, 1010000 - X)", "X ->": "0.01*X"}
    sample = values(leaped(model({"X": 1e6}, events, until=10)), "X")
    assert moments_agree(sample, 1e6, np.sqrt(1e4 / 1.01), sd_slack=0.02)


def test_rare_events_feel_the_drift_of_a_large_count():
    """Freezing their rate over a step would put the mean 1.5% high."""
    events = {"X ->": "X", "-> Y": "2e-5*X", "Y ->": "1e-9*Y"}
    sample = values(leaped(model({"X": 1e6, "Y": 0}, events, until=2), 20_000), "Y")
    mean = 20 * (1 - np.exp(-2))
    assert moments_agree(sample, mean, np.sqrt(mean))


def test_extinction_is_undistorted_beside_a_large_population():
    scenario = hs.load("slita").set(beta=2e-6, L=0, I=2).with_settings(until=10, every=10)
    exact, tau = hs.run(scenario, method="exact", replicates=4000, seed=2), leaped(scenario)
    assert same_distribution(
        *(r.outcomes["transmission_ended"].fillna(11).to_numpy() for r in (exact, tau))
    )


def test_a_leap_does_not_overshoot_a_trigger():
    scenario = hs.load(case("triggered-stop")).to_dict()
    scenario["actions"][0]["when"] = "X > 500000"
    assert set(values(leaped(hs.load(scenario).set(inflow=1e6), 200), "X")) == {500_001}


def test_a_leap_does_not_overshoot_a_threshold_in_a_rate():
    assert set(values(leaped(model({"X": 0}, {"-> X": "if(X < 300000, 1e6, 0)"}), 200), "X")) == {
        300_000
    }


def test_a_constant_outflow_stops_at_zero():
    with pytest.warns(hs.HivstochWarning, match="below zero"):
        assert not values(leaped(model({"X": 1e6}, {"X ->": "3e6"}), 200), "X").any()


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("1e5*t", 5e6),
        ("1e5*(1 + sin(7*t))", 1e5 * (10 + (1 - np.cos(70)) / 7)),
        ("1e8*exp(-((t - 3.3)/0.001)^2)", 1e5 * np.sqrt(np.pi)),
    ],
)
def test_large_rates_that_change_with_time(rate, mean):
    sample = values(leaped(model({"X": 0}, {"-> X": rate}, until=10), 1000), "X")
    assert moments_agree(sample, mean, np.sqrt(mean), mean_slack=0.002, sd_slack=0.02)


@pytest.mark.parametrize(
    ("name", "changes", "scale", "method"),
    [
        ("sicat", {}, 1, "exact"),
        ("screening", {}, 1, "exact"),
        ("slita", {}, 1, "exact"),
        ("seir", {}, 1, "tau"),
        ("slita", {"beta": 2e-6}, 600, "tau"),
    ],
)
def test_auto_picks_by_the_work_and_says_so(name, changes, scale, method):
    result = hs.run(hs.load(name).set(changes), scale=scale, replicates=2, seed=1)
    assert result.method == method
    assert "picked by auto" in repr(result)


def test_exact_refuses_what_it_could_never_finish():
    with pytest.raises(hs.InputError, match='method="tau"'):
        hs.run("screening", scale=1e9, method="exact")


def test_the_spread_of_a_vast_count_is_not_swollen_by_uneven_leaps():
    """A rare event cuts the leaps short in some replicates, which then err less than the others."""
    events = {"X ->": "X", "G ->": "G", "-> Y": "90*G", "Y ->": "90*Y"}
    sample = values(leaped(model({"X": 3e9, "G": 1, "Y": 0}, events, until=2)), "X")
    staying = np.exp(-2)
    assert sample.std() == pytest.approx(
        np.sqrt(3e9 * staying * (1 - staying)), rel=0.02 + 4.5 / np.sqrt(8000)
    )
