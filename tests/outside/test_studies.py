"""The studies that read published files, each with a short fit."""

import shutil

import pytest

import hivstoch as hs
from tests.support import ROOT

pytestmark = [
    pytest.mark.outside,
    pytest.mark.filterwarnings("error::hivstoch.errors.HivstochWarning"),
]

AGES = [f"{first}-{first + 4}" for first in range(15, 65, 5)]
CELLS = [f"prevalence[{sex},{age}]" for sex in ("women", "men") for age in AGES]


def study(name, outside, folder):
    shutil.copytree(outside / name, folder / "data")
    return hs.load(shutil.copy(ROOT / "scenarios" / name / f"{name}.toml", folder))


@pytest.fixture(scope="module")
def eswatini(outside, tmp_path_factory):
    return study("eswatini", outside, tmp_path_factory.mktemp("eswatini"))


def test_eswatini_has_no_data_after_2016_nor_the_youngest_of_2011(eswatini):
    seen = {(key, time) for key, each in eswatini.observations.items() for time in each.times}
    assert len(seen) == 68
    assert {time for _, time in seen} == {2007, 2011, 2016}
    assert {time for key, time in seen if "15-19" in key} == {2007, 2016}


def test_eswatini_ages_its_cohorts_whole(eswatini):
    """With no infection and no deaths from HIV, a cohort keeps its prevalence as it ages."""
    still = eswatini.set({"prep": 1, "efficacy": 1, "survival": 1e12, "deltaT": 0})
    rows = hs.ode(still).set_index("time")
    before, after = rows.loc[1991, CELLS[:5]], rows.loc[2016, CELLS[5:10]]
    assert before.min() > 0
    assert after.tolist() == pytest.approx(before.tolist(), rel=1e-6)


def test_eswatini_fits_and_projects(eswatini):
    fixed = eswatini.priors.keys() - {"beta_2011", "treat"}
    short = eswatini.set({key: eswatini.parameters[key] for key in fixed})
    fit = hs.fit(short, samples=200, seed=1)
    assert set(fit.posterior) == {"beta_2011", "treat"}
    assert fit.predictive["is_outside"].mean() < 0.1
    summary = hs.run(fit, forecast=True, method="ode", replicates=16).summary
    means = summary.pivot(index="time", columns="variable", values="mean")
    assert means.index.tolist() == list(range(2016, 2031))
    assert {key for key in means if key.startswith("prevalence[")} == set(CELLS)
    assert ((means[CELLS] > 0) & (means[CELLS] < 1)).all(axis=None)
    change = means.loc[2021] - means.loc[2016]
    assert change["prevalence[women,25-29]"] < 0 < change["prevalence[women,45-49]"]


def test_scott_county_fits_and_earlier_testing_averts_infections(outside, tmp_path):
    scenario = study("scott-county", outside, tmp_path)
    reports = scenario.observations["reports"]
    assert (reports.times, sum(reports.values)) == (tuple(range(1, 52)), 180)
    fit = hs.fit(scenario, method="exact", particles=64, samples=200, seed=1)
    assert fit.estimates["intensive"]["q025"] > fit.estimates["routine"]["q975"]
    (arm,) = hs.compare(fit, fit.scenario.set(began="began - 26"), replicates=200).scenarios
    assert 90 < arm["infections_averted"]["mean"] < 180
