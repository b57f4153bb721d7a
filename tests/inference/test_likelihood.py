"""The likelihood against scipy's distributions, and the filter against exact sums over states."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hivstoch as hs
from hivstoch.inference.densities import density
from tests.inference.models import EXPECTED, INFERENCE, decay, seen
from tests.support import model

DISTRIBUTIONS = {
    "poisson": (7.5, {}, stats.poisson(7.5)),
    "negative_binomial": (7.5, {"dispersion": 2.5}, stats.nbinom(2.5, 0.25)),
    "binomial": (0.3, {"size": 20}, stats.binom(20, 0.3)),
    "beta_binomial": (0.3, {"size": 20, "dispersion": 10}, stats.betabinom(20, 3, 7)),
    "normal": (7.5, {"sd": 2}, stats.norm(7.5, 2)),
    "lognormal": (7.5, {"sd": 0.4}, stats.lognorm(0.4, scale=7.5)),
}
FILTERS = ["exact", "tau"]


def by_hand(values, chances, start, report):
    """The likelihood of counts of survivors, by the forward algorithm over all states."""
    states = np.arange(start + 1)
    weights = 1.0 * (states == start)
    for value, chance in zip(values, chances, strict=True):
        weights = stats.binom.pmf(states[:, None], states, chance) @ weights * report(value, states)
    return np.log(weights.sum())


def assert_close(found, wanted):
    assert 0 < found.standard_error < 0.05
    assert found.log_likelihood == pytest.approx(wanted, abs=0.08)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_each_distribution_is_scipys(name):
    of, arguments, truth = DISTRIBUTIONS[name]
    data = seen("m", [1, 2, 3], [4, 11, "<6"], name, **arguments)
    found = hs.likelihood(decay(parameters={"g": 1, "m": of}, observations={"n": data}))
    point = truth.logpmf if hasattr(truth, "logpmf") else truth.logpdf
    wanted = [*point([4, 11]), truth.logcdf(6 - 1e-9)]
    assert found.by_observation["log_likelihood"].tolist() == pytest.approx(wanted)
    assert found.log_likelihood == pytest.approx(sum(wanted))
    arrays = {key: np.array(value, float) for key, value in arguments.items()}
    sample = density(name, np.full(40_000, of), **arrays)[0].sample(np.random.default_rng(1))
    assert [sample.mean(), sample.std()] == pytest.approx([truth.mean(), truth.std()], rel=0.03)


def test_a_share_of_a_size():
    data = seen("X/1000", [1], [0.6], "binomial", size=50, share=True)
    found = hs.likelihood(decay(observations={"n": data})).log_likelihood
    assert found == pytest.approx(stats.binom.logpmf(30, 50, np.exp(-0.5)), abs=1e-5)


@pytest.mark.parametrize(("name", "within"), [("school", 1e-4), ("small-outbreak", 0.12)])
def test_the_reference_cases(name, within):
    found = hs.likelihood(INFERENCE / f"{name}.toml", method=EXPECTED[name]["method"], seed=1)
    assert found.log_likelihood == pytest.approx(EXPECTED[name]["log_likelihood"], abs=within)
    assert found.by_observation["log_likelihood"].sum() == pytest.approx(found.log_likelihood)


def test_draws_are_one_batch():
    rates = np.linspace(0.2, 1, 70)
    found = hs.likelihood(decay(), draws=pd.DataFrame({"g": rates}))
    wanted = stats.poisson.logpmf([[607], [368]], 1000 * np.exp(-np.outer([1, 2], rates)))
    assert found.log_likelihood == pytest.approx(wanted.sum(axis=0), rel=1e-5)
    assert len(found.by_observation) == 140


@pytest.mark.parametrize("method", FILTERS)
def test_a_filter_at_any_times_in_calendar_years_under_a_scale(method):
    data = seen("X", [2000.3, 2001.75], [27, 11])
    document = decay(3, observations={"n": data})
    document["run"] = {"start": 2000, "until": 2004, "every": 2, "scale": 10}
    wanted = by_hand([27, 11], np.exp([-0.15, -0.725]), 30, stats.poisson.pmf)
    assert_close(hs.likelihood(document, method=method, seed=1), wanted)


@pytest.mark.parametrize("method", FILTERS)
def test_a_filter_follows_schedules_and_actions_at_drawn_times(method):
    document = decay(
        30,
        (20, 6),
        parameters={"g": 0.5, "cull": 0.5, "faster": 1.5},
        schedules={"pace": {"times": [0, "faster"], "values": [1, 2], "between": "step"}},
        actions=[{"at": "cull", "move": "X ->", "share": 0.2}],
    )
    document["events"]["e0"]["rate"] = "pace*g*X"
    draws = {"cull": [0.5, 1.5], "faster": [1.5, 0.2]}
    found = hs.likelihood(document, method=method, draws=draws, seed=1)
    chances = [np.exp([-0.5, -0.75]) * [0.8, 1], np.exp([-0.9, -1]) * [1, 0.8]]
    wanted = [by_hand([20, 6], each, 30, stats.poisson.pmf) for each in chances]
    assert found.log_likelihood == pytest.approx(wanted, abs=0.1)


@pytest.mark.parametrize("method", FILTERS)
def test_a_filter_keeps_the_counts_of_a_period_with_their_particle(method):
    data = {
        "left": seen("X", [1], [18], "normal", sd=0.05),
        "gone": seen("gone", [2], [20], "normal", sd=0.05),
    }
    document = decay(30, observations=data, outputs={"gone": {"count": "e0", "over": 2}})
    chance = stats.binom.logpmf([18, 10], [30, 18], np.exp(-0.5)).sum()
    wanted = chance + 2 * stats.norm.logpdf(0, scale=0.05)
    assert_close(hs.likelihood(document, method=method, particles=8000, seed=1), wanted)


@pytest.mark.parametrize("method", ["ode", *FILTERS])
def test_observations_in_strata(method):
    document = {
        "strata": {"sex": {"levels": ["women", "men"], "index": "k"}},
        "parameters": {"g[k]": [0.2, 0.7]},
        "initial": {"X[k]": 30},
        "events": {"leave[k]": {"move": "X[k] ->", "rate": "g[k]*X[k]"}},
        "observations": {"n[k]": seen("X[k]", [1, 2], [[25, 19], [16, 6]])},
        "run": {"until": 2},
    }
    parts = (([25, 19], 0.2), ([16, 6], 0.7))
    if method == "ode":
        wanted = sum(stats.poisson.logpmf(y, 30 * np.exp([-g, -2 * g])).sum() for y, g in parts)
    else:
        wanted = sum(by_hand(y, np.exp([-g, -g]), 30, stats.poisson.pmf) for y, g in parts)
    found = hs.likelihood(document, method=method, seed=1)
    assert found.log_likelihood == pytest.approx(wanted, abs=1e-5 if method == "ode" else 0.06)


def waiting(wait):
    document = decay(30, observations={"n": seen("X", [1], [20])}, priors={}, parameters={})
    return document | {"events": {"leave": {"move": "X ->", "wait": wait}}}


def test_a_gamma_wait_is_filtered_and_another_is_refused_by_name():
    found = hs.likelihood(
        waiting({"distribution": "gamma", "mean": 2, "shape": 2}), method="exact", seed=1
    )
    assert_close(found, by_hand([20], [stats.gamma.sf(1, 2)], 30, stats.poisson.pmf))
    fixed = waiting({"distribution": "fixed", "mean": 2})
    with pytest.raises(hs.InputError, match="the wait of 'leave'"):
        hs.likelihood(fixed, method="exact")
    assert "only the mean of the wait" in hs.likelihood(fixed).notes[0]


@pytest.mark.parametrize(("method", "gave"), [("ode", "gave 0"), ("exact", "no particle")])
def test_a_likelihood_of_zero_names_the_observation(method, gave):
    document = model({"X": 5, "Y": 0}, {"X ->": "X"}, 2, observations={"n": seen("Y", [1.5], [3])})
    found = hs.likelihood(document, method=method, seed=1)
    assert found.log_likelihood == -np.inf
    assert "The observation n is 3 at t = 1.5" in str(found)
    assert gave in str(found)


def test_data_outside_the_run_are_left_out_aloud():
    assert "1 observed value" in hs.likelihood(decay(), until=1).notes[0]
    with pytest.raises(hs.InputError, match="No observation falls within"):
        hs.likelihood(decay(), until=0.5)


@pytest.mark.parametrize(
    ("source", "arguments", "expected"),
    [
        ("sicat", {}, r"no \[observations\]"),
        (decay(), {"method": "agents"}, "cannot use the method 'agents'"),
        (decay(), {"particles": 100}, "is for a particle filter"),
        (decay(), {"method": "exact", "particles": 0}, "particles"),
    ],
)
def test_bad_input(source, arguments, expected):
    with pytest.raises(hs.InputError, match=expected):
        hs.likelihood(source, **arguments)
