"""The tau-leap where leaps matter: large counts beside small ones, thresholds, and time."""

import numpy as np
import pytest
from scipy.linalg import expm

import hivstoch as hs
from hivstoch.engine.method_selection import solver_for
from hivstoch.engine.seeding import streams
from hivstoch.model.flatten import flatten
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
        ("screening", {}, 0.1, "exact"),
        ("slita", {}, 1, "tau"),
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


# Beside these, leaping pays, and small counts have too many events for all to fire singly.
BUSY = {"B ->": "1e-3*B", "-> H": "80", "H ->": "H"}, {"B": 1e7, "H": 80}


def beside_others(initial, events, until):
    return model(initial | BUSY[1], events | BUSY[0], until=until)


def test_small_cells_leap_and_keep_their_distribution():
    """Each person moves alone, so the counts are multinomial. One way out of W is a sum."""
    events = {"Z -> W": "Z", "W -> V": "0.7*W", "W ->": "0.1*W + 0.2*W", "V ->": "V"}
    result = leaped(beside_others({"Z": 5, "W": 0, "V": 0}, events, 2), 40_000)
    chances = expm(2 * np.array([[-1, 1, 0], [0, -1, 0.7], [0, 0, -1]]))[0]
    for key, p in zip("ZWV", chances, strict=True):
        assert moments_agree(values(result, key), 5 * p, np.sqrt(5 * p * (1 - p)), **SLACK)
    assert (sum(values(result, key) for key in "ZWV") <= 5).all()


def test_a_lone_person_who_infects_is_not_leapt_over():
    """A linear birth-death process from one case has died out by t with chance t/(1 + t)."""
    events = {"X -> 2 X": "X", "X ->": "X"}
    ended = values(leaped(beside_others({"X": 1}, events, 2), 40_000), "X") == 0
    assert moments_agree(ended, 2 / 3, np.sqrt(2 / 9))


def test_a_rate_with_no_slope_at_zero_still_feels_the_first_person():
    events = {"-> X": "0.2", "X ->": "30*X", "-> Y": "3000*X^2"}
    sample = values(leaped(beside_others({"X": 0, "Y": 0}, events, 3), 20_000), "Y")
    times = np.linspace(0, 3, 30_001)
    present = 0.2 / 30 * -np.expm1(-30 * times)
    mean = 3000 * np.trapezoid(present + present**2, times)
    assert abs(sample.mean() - mean) < 4.5 * sample.std() / np.sqrt(len(sample))


@pytest.mark.parametrize("inflow", [2e6, 2e9])
def test_a_fast_compartment_is_passed_through(inflow):
    """A leap short enough for its exits would need ten million steps a replicate."""
    events = {"-> Q": str(inflow), "Q -> R": "7.5e5*Q", "Q -> D": "2.5e5*Q", "R ->": "R"}
    result = leaped(model({"Q": 0, "R": 0, "D": 0}, events, until=2))
    means = {"Q": inflow / 1e6, "R": 0.75 * inflow * -np.expm1(-2), "D": 0.25 * inflow * 2}
    for key, mean in means.items():
        assert moments_agree(values(result, key), mean, np.sqrt(mean), **SLACK)


def test_a_stiff_epidemic_leaps_to_the_exact_distribution():
    events = {"-> S": "600", "S -> I": "0.4*S*I", "I -> Q": "0.5*I", "Q ->": "150*Q"}
    document = model({"S": 0, "I": 500, "Q": 0}, events, until=2)
    exact, tau = hs.run(document, method="exact", replicates=8000, seed=2), leaped(document, 8000)
    assert all(same_distribution(values(exact, key), values(tau, key)) for key in "SIQ")


@pytest.mark.parametrize("method", ["tau", "exact"])
def test_a_replicate_does_not_depend_on_its_neighbours(method):
    """With critical events, exact steps, a fast compartment, a schedule and a trigger."""
    document = {
        "extends": "slita",
        "initial": {"S": 3000, "L": 0, "I": 2},
        "schedules": {"sigma1": {"times": [0.5, 2], "values": [0, 0.4]}},
        "actions": [{"when": "T > 700", "set": {"kappa": 0.5}}],
        "run": {"until": 4, "every": 0.5},
    }
    scenario = hs.load(document)
    solver = solver_for(flatten(scenario), method, scenario.settings.times())

    def paths(first, count):
        batch = solver.start(streams(1, (), first, count))
        return np.array(list(solver.advance(batch, np.zeros(1, np.int64)).values()))

    together = paths(0, 70)
    assert (paths(37, 1) == together[..., 37:38]).all()
    assert (paths(5, 21) == together[..., 5:26]).all()


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("max(0, X - 6e5)/100", 4e5**2 / 2 / 5e7),
        ("min(X, 1e6 - X)/100", 5e5**2 / 5e7),
        ("abs(X - 3e5)/100", (3e5**2 + 7e5**2) / 2 / 5e7),
        ("1e4/(1 + exp((X - 7.3e5)/1e3))", 1e4 * 7.3e5 / 5e5),
        ("1e3 + X*X*X/1e14", 2e3 + 1e24 / 4 / 1e14 / 5e5),
    ],
)
def test_a_turn_in_a_rate_that_its_slope_does_not_foretell(rate, mean):
    """X rises steadily to about a million, so the mean of Y is the rate's integral."""
    result = leaped(
        model({"X": 0, "Y": 0}, {"-> X": "5e5", "-> Y": f"max(0, {rate})"}, until=2), 500
    )
    sample = values(result, "Y")
    assert abs(sample.mean() - mean) < 0.005 * mean + 4.5 * sample.std() / np.sqrt(len(sample))


def test_treatment_stops_when_the_places_are_full():
    document = model({"S": 1e7, "T": 0}, {"S -> T": "S*min(0.01, max(6e5 - T, 0)/1e6)"}, until=12)
    assert set(values(leaped(document, 100), "T")) == {600_000}


def test_people_who_enter_together_are_not_passed_through_apart():
    """Batches of three double the variance of the count at equilibrium."""
    document = model({"Q": 0, "G": 1e6}, {"-> 3 Q": "5000", "Q ->": "500*Q", "G ->": "0.01*G"}, 0.2)
    assert moments_agree(values(leaped(document), "Q"), 30, np.sqrt(60), **SLACK)


def test_the_sides_of_a_comparison_leap_together():
    """Ten billion events are too many for exact steps. From t = 1 the gap D grows at the rate
    0.001·X - D, so its variance V has V' = 0.001·X - D - 2V."""
    document = model({"X": 1e10, "Y": 3}, {"X ->": "k*X", "Y ->": "Y"}, 2, 1, parameters={"k": 1})
    faster = document | {"actions": [{"at": 1, "set": {"k": 1.001}}]}
    found = hs.compare(document, faster, method="tau", replicates=2000, seed=1).summary
    found = found.set_index(["variable", "time"])
    assert (found.loc[[("X", 1), ("Y", 1), ("Y", 2)], ["mean", "sd"]] == 0).all(axis=None)
    fewer = 1e10 * (np.exp(-2) - np.exp(-2.001))
    assert found.loc[("X", 2), "mean"] == pytest.approx(-fewer, rel=0.005)
    assert found.loc[("X", 2), "sd"] == pytest.approx(
        np.sqrt(1e7 * np.exp(-3) * (np.e - 2)), rel=0.02 + 4.5 / np.sqrt(4000)
    )
