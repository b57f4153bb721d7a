"""Simulation-based calibration (Talts et al. 2018, arXiv:1804.06788).

The truth is drawn from the prior, and data from it by code that shares nothing with the package.
If the fit is right, the truth's rank among the posterior's draws is uniform.
"""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import odeint

import hivstoch as hs
from hivstoch.inference.data import Series
from tests.inference.models import seen, uniform
from tests.support import model

TIMES = [0.5, 1, 2, 3.5]
PRIORS = {"beta": uniform(1, 3), "shown": uniform(0.5, 4)}
PEOPLE = {"ode": (190, 10), "exact": (17, 3)}


def by_ode(beta, s, i, random):
    def slopes(y, _):
        infections = beta * y[0] * y[1] / (s + i)
        return -infections, infections - y[1]

    return odeint(slopes, [s, i], [0, *TIMES])[1:, 1]


def by_gillespie(beta, s, i, random):
    size, now, path = s + i, 0.0, []
    while len(path) < len(TIMES):
        total = beta * s * i / size + i
        now += random.exponential(1 / total) if total else np.inf
        path += [i for time in TIMES[len(path) :] if time < now]
        s, i = (s, i - 1) if random.random() * total <= i else (s - 1, i + 1)
    return np.array(path)


def ranks(method, count):
    """Return the share of each fit's draws that are below the truth, for each name."""
    random, (s, i), found = np.random.default_rng(1), PEOPLE[method], []
    events = {"S -> I": f"beta*S*I/{s + i}", "I ->": "I"}
    for seed in range(count):
        truth = {key: random.uniform(each["low"], each["high"]) for key, each in PRIORS.items()}
        infected = (by_ode if method == "ode" else by_gillespie)(truth["beta"], s, i, random)
        data = seen(
            "shown*I + 0.5", TIMES, random.poisson(truth["shown"] * infected + 0.5).tolist()
        )
        values = {"beta": 2, "shown": 1}
        document = model(
            {"S": s, "I": i}, events, 4, parameters=values, priors=PRIORS, observations={"n": data}
        )
        particles = None if method == "ode" else 32
        fitted = hs.fit(
            document, method=method, particles=particles, samples=200, seed=seed, workers=1
        )
        found.append([(fitted.posterior[key] < truth[key]).mean() for key in PRIORS])
    return np.array(found).T


def least_p_value(shares):
    """Test the ranks, and their distance from the middle, which shows a wrong spread."""
    return min(stats.kstest(row, "uniform").pvalue for row in [*shares, *abs(2 * shares - 1)])


SIZES = [pytest.param(30, marks=pytest.mark.ci), pytest.param(200, marks=pytest.mark.slow)]


@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize("method", PEOPLE)
def test_the_ranks_are_uniform(method, count):
    p_value = least_p_value(ranks(method, count))
    print(f"{method}, {count} data sets: the least of four p-values is {p_value:.3g}")
    assert p_value > 0.0025


@pytest.mark.parametrize(
    ("method", "count", "times"),
    [
        pytest.param("ode", 30, 16, marks=pytest.mark.ci),
        pytest.param("ode", 200, 3, marks=pytest.mark.slow),
        pytest.param("exact", 200, 9, marks=pytest.mark.slow),
    ],
)
def test_counting_the_data_several_times_fails(method, count, times, monkeypatch):
    log_density = Series.log_density
    monkeypatch.setattr(Series, "log_density", lambda *given: times * log_density(*given))
    p_value = least_p_value(ranks(method, count))
    print(f"{method}, {count} data sets, with the fault: {p_value:.3g}")
    assert p_value < 0.0025
