from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import hivstoch as hs
from hivstoch.analysis.extinction import splitting
from hivstoch.ensemble import binomial
from tests.support import DATA, EXTINCTIONS, ROOT, case, model

COMMON = [reference for reference in EXTINCTIONS if reference["probability"] > 1e-3]


def asked(reference, **more):
    source = DATA / reference["model"] if "/" in reference["model"] else reference["model"]
    question = {key: reference[key] for key in ("by", "before", "of") if key in reference}
    return hs.extinction(source, **question, **more)


def label(reference):
    return "-".join(str(reference.get(key, "")) for key in ("model", "by", "before", "of"))


@pytest.mark.parametrize(
    ("method", "size"), [("exact", 200_000), ("tau", 40_000), ("agents", 10_000)]
)
@pytest.mark.parametrize("reference", COMMON, ids=label)
def test_simulation_agrees_with_the_references(reference, method, size):
    truth = reference["probability"]
    found = asked(reference, estimator="simulate", method=method, replicates=size, seed=1)
    error = np.hypot(np.sqrt(truth * (1 - truth) / size), reference.get("standard_error", 0))
    assert found.probability == pytest.approx(truth, abs=4.5 * error)


@pytest.mark.parametrize("reference", EXTINCTIONS, ids=label)
def test_splitting_agrees_with_the_references(reference):
    found = asked(reference, estimator="splitting", seed=1).estimates["splitting"]
    assert found["probability"] == pytest.approx(reference["probability"], rel=0.2)
    assert abs(found["probability"] - reference["probability"]) < 1.5 * (
        found["high"] - found["low"]
    )


def test_repeats_that_disagree_advise_nothing_that_a_large_model_is_refused():
    repeats = [splitting._Repeat(p, p, np.zeros(1), 0.0, 0) for p in [1e-9] * 9 + [1e-6]]
    (note,) = splitting._estimate(
        SimpleNamespace(by=None, before=None, times=[1]), repeats, 100
    ).notes
    assert "disagree widely" in note
    assert "master" not in note


@pytest.mark.ci
def test_splitting_takes_less_work_than_a_million_replicates():
    found = hs.extinction(case("sis-rare"), estimator=["splitting", "simulate"], seed=1).estimates
    assert (
        found["splitting"]["events"]
        < 1e6 * found["simulate"]["events"] / found["simulate"]["replicates"]
    )
    assert found["simulate"]["probability"] == 0 < found["simulate"]["high"]


@pytest.mark.parametrize(
    ("estimator", "start", "replicates"),
    [("simulate", 1, 500), pytest.param("splitting", 12, 1000, marks=pytest.mark.ci)],
)
def test_intervals_cover_the_truth_over_200_seeds(estimator, start, replicates):
    scenario, truth = hs.load(case("birth-death")).set(I=start), 0.64736955**start
    found = [
        hs.extinction(
            scenario, estimator=estimator, replicates=replicates, seed=seed, workers=1
        ).estimates[estimator]
        for seed in range(200)
    ]
    covered = sum(one["low"] <= truth <= one["high"] for one in found)
    assert stats.binom.ppf(1e-4, 200, 0.95) <= covered < 200
    values = np.array([one["probability"] for one in found])
    assert values.mean() == pytest.approx(truth, abs=4.5 * values.std() / np.sqrt(200))


def test_the_interval_is_right_at_none_and_at_all():
    assert binomial.interval(0, 100) == pytest.approx((0, 1 - 0.025**0.01))
    assert binomial.interval(100, 100) == pytest.approx((0.025**0.01, 1))


def test_precision_runs_until_the_interval_is_that_narrow_on_any_number_of_workers():
    one, three = (
        hs.extinction("sicat", by=60, estimator="simulate", precision=0.004, seed=1, workers=n)
        for n in (1, 3)
    )
    found = one.estimates["simulate"]
    assert 0.0035 < found["high"] - found["low"] <= 0.004
    assert one.estimates == three.estimates


def test_quantiles_of_the_time_treat_the_unfinished_as_censored():
    document = model({"I": 1}, {"I ->": "I"}, infected=["I"])
    found = hs.extinction(document, of="infection", by=1, replicates=100_000, seed=1).estimates
    quantiles = found["simulate"]["time_quantiles"]
    assert [quantiles["q25"], quantiles["q50"]] == pytest.approx(
        [np.log(4 / 3), np.log(2)], abs=4.5 / np.sqrt(1e5)
    )
    assert quantiles["q75"] is None


def test_the_default_is_simulation_beside_branching_over_time():
    curve = hs.extinction(case("birth-death"), replicates=50_000, seed=1).curve
    wide = curve.pivot(index="time", columns="estimator", values="probability")
    assert np.allclose(wide["simulate"], wide["branching"], atol=4.5 * 0.5 / np.sqrt(50_000))


def test_before_has_no_time_limit():
    slow = hs.load(case("birth-death")).set(b=0.015, d=0.01)
    found = hs.extinction(slow, before=50, estimator="simulate", replicates=20_000, seed=1)
    assert found.probability == pytest.approx(2 / 3, abs=4.5 * 0.5 / np.sqrt(20_000))


def test_replicates_that_stay_undecided_widen_the_interval():
    found = hs.extinction(case("sis-rare"), before=500, estimator="simulate", replicates=32, seed=1)
    assert found.estimates["simulate"]["high"] == 1
    assert any("neither died out nor reached" in note for note in found.notes)


def test_growth_without_bound_is_an_answer_here():
    found = hs.extinction(
        case("birth-death"), by=200, estimator="simulate", replicates=3000, seed=1
    )
    assert found.probability == pytest.approx(2 / 3, abs=4.5 * 0.5 / np.sqrt(3000))


@pytest.mark.parametrize(
    "more",
    [
        {"events": {"in": {"move": "-> I", "rate": "0.5"}}},
        {"actions": [{"at": 0.9, "set": {"I": "I + 1"}}]},
    ],
)
def test_with_importation_it_is_the_first_time_at_zero(more):
    document = model({"I": 1}, {"I ->": "I", "I -> 2 I": "0.3*I"}, infected=["I"])
    document |= {
        key: document[key] | value if key == "events" else value for key, value in more.items()
    }
    found = hs.extinction(document, estimator=["simulate", "master"], replicates=50_000, seed=1)
    assert found.probability == pytest.approx(
        found.estimates["master"]["probability"], abs=4.5 * 0.5 / np.sqrt(50_000)
    )
    assert any("first time at zero" in note for note in found.notes)


@pytest.mark.ci
def test_all_four_estimators_follow_a_schedule():
    schedule = {"b": {"times": [0, 1, 3], "values": [3, 3, 0], "between": "linear"}}
    document = {"extends": str(case("birth-death")), "schedules": schedule, "initial": {"I": 3}}
    found = hs.extinction(
        document,
        estimator=["master", "branching", "simulate", "splitting"],
        replicates=50_000,
        seed=1,
    )
    for one in found.estimates.values():
        assert one["probability"] == pytest.approx(
            found.probability, abs=max(1e-6, 1.5 * (one["high"] - one["low"]))
        )


@pytest.mark.parametrize(("shape", "truth"), [(4, 0.30193), (1, 0.5)])
def test_the_shape_of_the_infectious_period_matters(shape, truth):
    wait = {"distribution": "gamma", "shape": shape, "mean": 1}
    events = {"infect": {"move": "I -> 2 I", "rate": "2*I"}, "end": {"move": "I ->", "wait": wait}}
    found = hs.extinction(
        {"infected": ["I"], "initial": {"I": 1}, "events": events},
        before=40,
        replicates=50_000,
        seed=1,
    )
    assert found.estimates["simulate"]["method"] == "agents"
    assert found.probability == pytest.approx(truth, abs=4.5 * 0.5 / np.sqrt(50_000))


def test_the_study_of_waiting_times_shows_that_too():
    points = hs.sweep(ROOT / "scenarios" / "seir-wait-shape.toml", replicates=2000, seed=1).points
    assert np.allclose(points["r0"], 2)
    assert points["extinction_low"].iloc[0] > points["extinction_high"].iloc[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": 3, "before": 50}, "not both"),
        ({"by": -1}, "after the start"),
        ({"before": 17}, "17 people are infected at the start"),
        ({"estimator": "brancing"}, "Did you mean 'branching'"),
        ({"of": "infections"}, "Did you mean 'infection'"),
        ({"precision": 0}, "precision"),
        ({"estimator": "master", "scale": 1000}, "simulate"),
    ],
)
def test_bad_questions(arguments, message):
    with pytest.raises(hs.InputError, match=message):
        hs.extinction("sicat", **arguments)


def test_an_outbreak_that_is_seeded_later_is_not_said_to_have_ended():
    document = {
        "extends": str(case("birth-death")),
        "initial": {"I": 0},
        "actions": [{"at": 1, "set": {"I": 50}}],
    }
    for function in (hs.run, hs.extinction):
        text = repr(function(document, replicates=10, seed=1))
        assert "has ended by" not in text
        assert "No one can infect at the start" in text
