"""The studies in scenarios/ load, run and show what they say they do."""

import tomllib

import numpy as np
import pytest

import hivstoch as hs
from hivstoch.analysis.extinction.branching.estimate import branching
from hivstoch.analysis.stability.analyze import analyze
from hivstoch.analysis.stability.next_generation import r0
from hivstoch.engine.ode.solve import solve
from hivstoch.model.files.load import load, locate
from hivstoch.model.flatten import flatten
from tests.analysis.models import ask
from tests.support import ROOT

FOLDER = ROOT / "scenarios"
pytestmark = pytest.mark.filterwarnings("error::hivstoch.errors.HivstochWarning")


def study(name):
    return load(FOLDER / f"{name}.toml")


def infections(scenario):
    return solve(flatten(scenario), scenario.settings.times()).values["infections"][-1]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_every_study_is_listed_and_solves(path):
    keys = tomllib.loads(path.read_text("utf-8")).keys()
    assert {"title", "about"} <= keys and keys & {"extends", "strata", "priors"}
    assert f"scenarios/{path.name}" in (FOLDER / "README.md").read_text("utf-8")
    scenario = load(path)
    swept = [scenario.set({key: v}) for key, values in scenario.sweep.items() for v in values]
    for point in [scenario, *swept]:
        assert flatten(point).whole_initial() == flatten(point).initial
        assert r0(flatten(point)) > 0
    assert 0 < infections(scenario) < np.inf


@pytest.mark.parametrize(
    "name", ["sicat-scale-up", "slita-earlier-treatment", "screening-campaign"]
)
def test_an_intervention_pairs_with_its_base_and_averts_infections(name):
    extended = tomllib.loads((FOLDER / f"{name}.toml").read_text("utf-8"))["extends"]
    base, other = load(locate(extended, FOLDER)), study(name)
    assert [event.move for event in base.events] == [event.move for event in other.events]
    assert base.settings == other.settings
    assert infections(other) < 0.99 * infections(base)


def test_only_the_reading_without_return_fits_the_printed_threshold():
    assert not analyze(study("slita-per-head")).printed[-1]["agrees"]
    assert analyze(study("slita-no-return")).printed[-1]["agrees"]


@pytest.mark.parametrize(("shape", "expected"), [(1, 0.5), (4, 0.30193)])
def test_the_shape_changes_extinction_but_not_r0(shape, expected):
    scenario = study("seir-wait-shape").set(shape=shape)
    assert r0(flatten(scenario)) == pytest.approx(2)
    assert branching(ask(scenario, before=50)).probability == pytest.approx(expected, abs=5e-6)


def test_cape_verde_fits_its_reports_and_forecasts():
    scenario = study("cape-verde")
    assert scenario.initial["D"] + sum(scenario.observations["reports"].values) == 4946
    fit = hs.fit(scenario, samples=400, seed=1)
    assert fit.predictive["is_outside"].sum() <= 3
    assert not any("piles up" in note for note in fit.notes)
    found = hs.compare(fit, fit.scenario.set(prep=0.2), forecast=True, method="ode", replicates=32)
    assert (found.summary["time"].min(), found.summary["time"].max()) == (2014, 2035)
    assert found.scenarios[0]["infections_averted"]["q025"] > 1000
