"""A model of 252 compartments, against values that were computed apart from this code."""

import json

import pytest

import hivstoch as hs
from hivstoch.analysis.stability.next_generation import next_generation
from hivstoch.model.flatten import flatten
from hivstoch.model.transforms.autonomous import freeze
from tests.support import DATA, values

REFERENCE = json.loads((DATA / "reference" / "national.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def national():
    return hs.load(DATA / "national.toml")


def test_the_ode(national):
    solution = hs.ode(national).set_index("time")
    for year, wanted in REFERENCE["ode"].items():
        assert solution.loc[float(year), list(wanted)].to_dict() == pytest.approx(wanted, rel=1e-6)


def test_r0(national):
    system = flatten(national)
    found = {y: next_generation(freeze(system, float(y)).system).r0 for y in REFERENCE["r0"]}
    assert found == pytest.approx(REFERENCE["r0"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
def test_the_mean_and_sd_at_the_end(national, method):
    reference, count = REFERENCE["exact_at_2030"], 60
    result = hs.run(national, method=method, replicates=count, seed=1)
    for key in ("prevalence", "T"):
        sample, wanted = values(result, key), reference[key]
        error = wanted["sd"] * (1 / count + 1 / reference["replicates"]) ** 0.5  # of both samples
        assert sample.mean() == pytest.approx(wanted["mean"], abs=4.5 * error)
        assert sample.std(ddof=1) == pytest.approx(wanted["sd"], abs=4.5 * error / 2**0.5)
