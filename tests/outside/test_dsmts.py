"""The Discrete Stochastic Model Test Suite, by the rules of its guide."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivstoch as hs

pytestmark = [pytest.mark.outside, pytest.mark.filterwarnings("ignore:.*nothing uses")]

RUNS = 10_000
FOUND = Path(os.environ.get("HIVSTOCH_OUTSIDE", "")).glob("dsmts/*-results.csv")
CASES = sorted(path.name[:5] for path in FOUND) or ["00001"]  # with no folder, that one fails


def model(outside, case):
    return hs.load(outside / "dsmts" / f"{case}-sbml-l3v2.xml")


def truth(outside, case):
    """The suite's `mu` and `sigma`, by time and variable."""
    wide = pd.read_csv(outside / "dsmts" / f"{case}-results.csv", dtype=float)
    columns = {
        key: pd.DataFrame({"mu": wide[f"{key}-mean"], "sigma": wide[f"{key}-sd"]})
        for key in (column[:-5] for column in wide if column.endswith("-mean"))
    }
    table = pd.concat(columns, names=["variable", "time"]).reset_index()
    assert list(wide["time"]) == list(range(51))
    table["spread"] = variance_error_factor(table["time"]) if case == "00003" else 1.0
    return table.astype({"time": float})


def variance_error_factor(times, birth=1.0, death=1.1, start=100):
    """How much the skew of case 00003 widens the standard error of a variance: √((κ - 1)/2).

    Y assumes a normal kurtosis κ of 3, so any simulator misses there. The true κ follows from
    the descendants of one individual, who are geometric in number unless extinct (Kendall 1948).
    """
    growth = np.exp((birth - death) * np.maximum(np.asarray(times), 1))[:, None]
    ratio = birth * (growth - 1) / (birth * growth - death)
    extinct, n = ratio * death / birth, np.arange(2000)
    chance = np.where(n == 0, extinct, (1 - extinct) * (1 - ratio) * ratio ** (n - 1.0))
    second, fourth = ((chance * (n - growth) ** power).sum(axis=1) for power in (2, 4))
    return np.sqrt(1 + (fourth / second**2 - 3) / start / 2)


def sample(scenario, expected, method, runs, seed):
    """The random rows of `expected` with their `mean` and `sd`. The others must be exact."""
    result = hs.run(scenario, replicates=runs, seed=seed, method=method, until=50, every=1, keep=0)
    summary = result.summary.astype({"variable": str, "time": float})
    rows = expected.merge(summary[["time", "variable", "mean", "sd"]], how="left")
    assert rows[["mean", "sd"]].notna().all(axis=None)
    fixed = rows[rows["sigma"] == 0]
    assert np.allclose(fixed["mean"], fixed["mu"], rtol=1e-9)
    assert np.allclose(fixed["sd"], 0)
    return rows[rows["sigma"] > 0]


def outside_the_range(scenario, expected, runs, seed):
    rows = sample(scenario, expected, "exact", runs, seed)
    bias = rows["mean"] - rows["mu"]
    about_mu = rows["sd"] ** 2 * (runs - 1) / runs + bias**2
    z = np.sqrt(runs) * bias / rows["sigma"]
    y = np.sqrt(runs / 2) * (about_mu / rows["sigma"] ** 2 - 1)
    return rows.assign(z=z, y=y)[(z.abs() >= 3) | (y.abs() >= 5 * rows["spread"])]


def exact_misses(scenario, expected):
    """The points that miss |Z| < 3 or |Y| < 5, and miss again in four times as many new runs.

    One Z in 370 misses by chance, and so twice running one in 137,000. A real bias doubles its Z.
    """
    first = outside_the_range(scenario, expected, RUNS, seed=1)
    if first.empty:
        return first
    return outside_the_range(scenario, first[expected.columns], 4 * RUNS, seed=2)


def tau_misses(scenario, expected, runs=4 * RUNS):
    """The points whose mean or sd is out by more than 2% and 4.5 standard errors."""
    rows = sample(scenario, expected, "tau", runs, seed=1)
    error = 4.5 * rows["sigma"] / np.sqrt(runs)
    mean_is_out = (rows["mean"] - rows["mu"]).abs() > 0.02 * rows["mu"] + error
    sd_error = error * rows["spread"] / np.sqrt(2)
    return rows[
        mean_is_out | ((rows["sd"] - rows["sigma"]).abs() > 0.02 * rows["sigma"] + sd_error)
    ]


@pytest.mark.parametrize("misses", [exact_misses, tau_misses])
@pytest.mark.parametrize("case", CASES)
def test_case(outside, case, misses):
    missed = misses(model(outside, case), truth(outside, case))
    assert missed.empty, missed.to_string()


@pytest.mark.parametrize(("misses", "factor"), [(exact_misses, 1.01), (tau_misses, 1.05)])
def test_a_planted_fault_is_caught(outside, misses, factor):
    wrong = model(outside, "00001").set(Mu=0.11 * factor)
    assert not misses(wrong, truth(outside, "00001")).empty
