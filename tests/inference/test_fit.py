"""Posteriors against known ones, what a fit says of itself, and fits that are stopped."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import hivstoch as hs
from hivstoch.cli.main import app
from hivstoch.inference import diagnostics, estimators, sampling
from hivstoch.inference.smc import Population
from tests.inference.models import EXPECTED, INFERENCE, decay, seen, uniform
from tests.support import DATA

QUICK = {"samples": 400, "seed": 1, "report": False}


@pytest.mark.parametrize("name", ["school", "small-outbreak"])
def test_the_reference_posteriors_with_default_settings(name):
    wanted = EXPECTED[name]
    found = hs.fit(INFERENCE / f"{name}.toml", method=wanted["method"], seed=1)
    assert found.converged
    assert found.log_evidence == pytest.approx(wanted["log_evidence"], abs=0.3)
    for key, truth in wanted["posterior"].items():
        assert found.estimates[key]["mean"] == pytest.approx(truth["mean"], abs=0.15 * truth["sd"])
        assert found.estimates[key]["sd"] == pytest.approx(truth["sd"], rel=0.12)
    assert ("unfiltered_q975" in found.predictive) == (wanted["method"] != "ode")


def test_the_best_values_ignore_the_shape_of_the_prior():
    prior = {"distribution": "normal", "mean": 0.6, "sd": 0.03, "low": 0}
    found = hs.fit(decay(priors={"g": prior}, observations={"n": seen("X", [2], [368])}), **QUICK)
    assert found.best["values"]["g"] == pytest.approx(-np.log(0.368) / 2, abs=1e-3)
    assert found.best["log_likelihood"] == pytest.approx(stats.poisson.logpmf(368, 368), abs=1e-3)
    assert found.estimates["g"]["mean"] > 0.53


def test_two_modes_get_their_weights():
    data = seen("a^2", [1], [4], "normal", sd=0.1)
    prior = {"distribution": "normal", "mean": 0.2, "sd": 1.5}
    document = decay(parameters={"g": 1, "a": 1}, priors={"a": prior}, observations={"n": data})
    found = hs.fit(document, seed=1)
    above, below = stats.norm.pdf([2, -2], 0.2, 1.5)
    assert (found.posterior["a"] > 0).mean() == pytest.approx(above / (above + below), abs=0.05)
    assert found.log_evidence == pytest.approx(np.log((above + below) / 4), abs=0.2)


def test_a_filter_of_few_particles_still_has_the_exact_posterior():
    document = decay(12, observations={"n": seen("X", [1], [7], "normal", sd=0.05)})
    found = hs.fit(document, method="exact", particles=4, samples=4000, seed=1)
    rates = np.linspace(0, 2, 2001)
    weights = stats.binom.pmf(7, 12, np.exp(-rates))
    mean = np.average(rates, weights=weights)
    sd = np.sqrt(np.average((rates - mean) ** 2, weights=weights))
    assert found.estimates["g"]["mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert found.estimates["g"]["sd"] == pytest.approx(sd, rel=0.08)
    assert found.log_evidence == pytest.approx(np.log(weights.mean() * 7.979), abs=0.15)


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        (decay(), None),
        (
            decay(parameters={"g": 1, "h": 1}, priors={"g": uniform(0, 2), "h": uniform(0, 2)}),
            "just the prior for h:",
        ),
        (decay(priors={"g": uniform(0.53, 2)}), "piles up at its lower bound, 0.53"),
        (decay(observations={"n": seen("X", [1, 2, 3], [400, 600, 100])}), "outside their 95%"),
        (decay(30, (18, 11)), "likely overconfident"),
        (decay(priors={"g": uniform(-0.5, 2)}), "truncate the priors"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*nothing uses the parameter")
def test_notes(document, expected):
    notes = hs.fit(document, **QUICK).notes
    assert [expected in note for note in notes] == [True] * bool(expected)


def test_runs_that_differ_in_place_spread_or_evidence_disagree():
    def verdict(shift=0, stretch=1, evidence=0):
        scores = np.random.default_rng(1).standard_normal((4, 500, 1))
        scores[0] = shift + stretch * scores[0]
        runs = [Population(s, s, s, 1.0, evidence * (k == 0)) for k, s in enumerate(scores)]
        return diagnostics.disagreement(runs, {"g": diagnostics.r_hat(runs)[0]})

    assert not verdict()
    assert "disagree about g" in verdict(shift=1)
    assert "disagree about g" in verdict(stretch=0.3)
    assert "log evidence" in verdict(evidence=3)


def test_a_fit_that_has_not_converged_says_so_first_and_exits_with_1(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_STAGES", 1)
    words = ["fit", str(INFERENCE / "school.toml"), "--samples", "200", "--out", str(tmp_path)]
    ended = CliRunner().invoke(app, words)
    assert ended.exit_code == 1
    assert ended.stdout.splitlines()[1].startswith("This fit has not converged")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("has not converged") < page.index("values fitted")
    assert "has not converged" in " ".join(hs.run(tmp_path, method="ode", replicates=4).notes)


@pytest.mark.parametrize("method", ["ode", "exact"])
def test_workers_and_interruptions_change_nothing(method, tmp_path, monkeypatch):
    monkeypatch.setattr(estimators, "_MOST_DRAWS", 64)
    document, settings = decay(30, (18, 11)), QUICK | {"method": method}
    wanted = hs.fit(document, workers=1, **settings)
    replies, calls = sampling.Sampler._replies, []

    def interrupted(sampler, *arguments):
        calls.append(sampler._folder is not None)
        if sum(calls) % 3 == 0 and calls[-1]:
            raise KeyboardInterrupt
        return replies(sampler, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(sampling.Sampler, "_replies", interrupted)
        with pytest.raises(KeyboardInterrupt):
            hs.fit(document, workers=3, out=tmp_path, **settings)
    with pytest.raises(hs.InputError, match="stages of the sampler are saved"):
        hs.read(tmp_path)
    with pytest.raises(hs.InputError, match="samples was 400"):
        hs.fit(document, out=tmp_path, resume=True, samples=800)
    resumed = hs.fit(tmp_path, workers=2, out=tmp_path, resume=True, report=False)
    pd.testing.assert_frame_equal(resumed.posterior, wanted.posterior, check_exact=True)
    assert resumed.facts == wanted.facts


def test_the_folder_holds_the_data(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    (source / "n.csv").write_text("time,left\n1,607\n2,368\n")
    data = {"of": "X", "distribution": "poisson", "file": str(source / "n.csv"), "column": "left"}
    first = hs.fit(decay(observations={"n": data}), out=tmp_path / "fit", **QUICK)
    shutil.rmtree(source)
    printed = CliRunner().invoke(
        app, ["likelihood", str(tmp_path / "fit"), "--json", "--out", str(tmp_path / "l")]
    )
    assert printed.exit_code == 0
    assert json.loads(printed.stdout)["observations"] == 2
    assert hs.read(tmp_path / "fit").posterior.equals(first.posterior)


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        (decay(priors={}), r"no \[priors\]"),
        (decay(observations={}), r"no \[observations\]"),
        (decay(observations={"n": seen("0*X", [1], [3])}), "n is 3 at t = 1, and the model gave 0"),
    ],
)
def test_bad_input(document, expected):
    with pytest.raises(hs.InputError, match=expected):
        hs.fit(document, **QUICK)


@pytest.mark.parametrize("name", ["fit", "filter-fit", "likelihood", "forecast"])
def test_stored_results_open_whole(name, tmp_path):
    folder = DATA / "fitting" / name
    stored = hs.read(folder)
    assert str(stored)
    assert all(len(table) for table in stored.exports().values())
    assert hs.report(shutil.copytree(folder, tmp_path / name)).exists()
    if stored.kind == "fit":
        assert len(stored.posterior) == 200
        ahead = hs.run(folder, forecast=True, until=20, replicates=8, seed=1)
        assert ahead.summary["time"].min() == stored.predictive["time"].max()
    elif stored.kind == "likelihood":
        assert hs.likelihood(folder).log_likelihood == pytest.approx(stored.log_likelihood)
    else:
        assert hs.run(folder).summary["time"].equals(stored.summary["time"])
