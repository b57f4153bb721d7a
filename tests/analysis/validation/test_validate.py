from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hivstoch as hs
from hivstoch.analysis.validation import scale_levels
from hivstoch.analysis.validation.linear_noise import standard_deviations
from hivstoch.expressions.tree import name, num
from hivstoch.model.elements import Event
from hivstoch.model.flatten import flatten
from tests.support import BUILT_INS, DATA, EXPECTED, ROOT, case, model

pytestmark = pytest.mark.filterwarnings("ignore:The ODE")


@pytest.mark.parametrize(
    "source",
    [
        pytest.param("screening", marks=pytest.mark.ci),
        pytest.param(case("sis-small"), marks=pytest.mark.ci),
        case("short-campaign"),
        case("import-after-die-out"),
        case("triggered-stop"),
    ],
)
def test_sound_models_pass(source):
    assert hs.validate(source, seed=1).passed


def test_the_gap_in_sicat_shrinks_with_the_population():
    found = hs.validate("sicat", seed=1)
    assert found.passed
    rows = found.means.query("time == 30 and variable == 'I'").set_index("scale")
    for scale, gap in {1: 0.041, 4: 0.0106, 16: 0.0025}.items():
        row = rows.loc[scale]
        assert 1 - row["mean"] / row["ode"] == pytest.approx(
            gap, abs=4.5 * row["error"] / row["ode"]
        )


def test_die_out_is_named_where_it_is_the_cause():
    found = hs.validate(
        hs.load("screening").set(beta=4e-5, I1=1),
        until=200,
        every=200,
        scales=[1],
        replicates=500,
        seed=1,
    )
    parts = found.to_dict()["explanation"]
    assert abs(parts["gap"]) > 0.2
    assert parts["die_out"] == pytest.approx(parts["gap"], abs=0.05)
    assert parts["die_out"] * parts["share_of"] == pytest.approx(parts["mean"] - parts["survivors"])
    assert "among the survivors" in repr(found)
    assert "nonlinearity" not in repr(found)


def explained(source, **settings):
    found = hs.validate(source, **{"scales": [1], "replicates": 1000, "seed": 1} | settings)
    return found.to_dict()["explanation"], repr(found)


def test_nonlinearity_is_measured_where_it_is_known():
    """X is Poisson with mean t, so the mean of X^2 exceeds the ODE's by t, and Y's by t^2/2."""
    parts, text = explained(model({"X": 0, "Y": 0}, {"-> X": "1", "-> Y": "X^2"}), replicates=1e5)
    assert (parts["variable"], parts["share_of"]) == ("Y", pytest.approx(1 / 3))
    assert parts["nonlinearity"] == pytest.approx(1.5, abs=parts["sampling_error"])
    assert parts["sampling_error"] < 0.1
    assert "or +150% of the ODE's value" in text
    assert "comes from nonlinearity." in text


# Nearly every replicate dies out, and the mean rests on the few that are left when growth begins.
RARE_OUTBREAKS = model(
    {"I": 1},
    {"I -> 2 I": "if(t < 7, 0, 4)*I", "I ->": "I"},
    until=10,
    every=1,
    infected=["I"],
)


@pytest.mark.parametrize("method", ["exact", "tau"])
@pytest.mark.parametrize("source", [case("birth-death"), case("split-flow"), RARE_OUTBREAKS])
def test_the_gap_in_a_linear_model_is_noise(source, method):
    for seed in range(8):
        parts, text = explained(source, method=method, replicates=300, seed=seed)
        assert (parts["noise"], parts["nonlinearity"], parts["die_out"]) == (True, 0, 0)
        assert "This gap is noise" in text
        assert "beyond the tolerance" not in text


def test_a_gap_within_sampling_error_is_not_put_down_to_nonlinearity():
    parts, text = explained("sicat", scales=[4096], replicates=100, method="tau")
    assert (parts["noise"], parts["causes"], parts["nonlinearity"]) == (True, ["nonlinearity"], 0)
    assert "only noise" in text
    assert "nonlinearity" not in text.lower()


@pytest.mark.filterwarnings("ignore:.*rounds it")
@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (case("limited-slots"), "events that stop when there is no one to take"),
        (case("weibull-incubation"), "waits that the ODE only approximates"),
        (model({"X": 100.4}, {"X ->": "X"}), "rounding to whole people"),
        (case("triggered-stop"), "nonlinearity"),
    ],
)
def test_a_real_gap_with_affine_rates_is_put_down_to_its_own_cause(source, cause):
    parts, text = explained(source)
    assert f"comes from {cause}." in text
    assert bool(parts["nonlinearity"]) == (cause == "nonlinearity")


@pytest.mark.filterwarnings("ignore:.*rounds it")
def test_rounding_is_judged_at_the_size_that_was_run():
    assert "comes from rounding" in explained(model({"X": 101}, {"X ->": "X"}), scales=[0.5])[1]
    assert explained(model({"X": 100.25}, {"X ->": "X"}), scales=[4])[0]["causes"] == []


def test_a_fault_in_a_linear_model_is_not_explained_away(monkeypatch):
    plant(monkeypatch, lambda events: (replace(events[0], rate=events[0].rate * 1.05),))
    parts, text = explained(model({"X": 1000}, {"X ->": "X"}))
    assert (parts["noise"], parts["nonlinearity"]) == (False, 0)
    assert "not accounted for" in text


def test_a_percentage_names_what_it_is_a_share_of():
    parts, text = explained(case("pair-event"))
    assert (parts["mean"], parts["share_of"]) == pytest.approx((1, 0.9))
    assert "That is +0.99, or +110% of a tenth of its peak (0.9)." in text


def test_a_stored_explanation_with_fewer_keys_is_worded_alike():
    text = repr(hs.read(DATA / "format-1" / "validate"))
    assert "a mean of 5.1 against the ODE's 3.174. That is +1.926, or +61% of" in text
    assert "only noise" in text


def test_an_ode_that_goes_negative_fails():
    found = hs.validate(case("limited-slots"), seed=1)
    assert not found.passed
    assert any("below zero" in note for note in found.notes)


def test_noise_alone_is_no_pass():
    found = hs.validate(case("two-way-exchange"), scales=[1], replicates=10, seed=1)
    (level,) = found.to_dict()["scales"]
    assert (level["means_agree"], level["spread_agrees"], found.passed) == (True, True, False)
    assert "too much noise" in repr(found)


def plant(monkeypatch, change):
    """Let the simulator see other events than the ODE does."""
    plan_level = scale_levels.plan_level
    monkeypatch.setattr(
        scale_levels,
        "plan_level",
        lambda system, *a, **k: plan_level(replace(system, events=change(system.events)), *a, **k),
    )


@pytest.mark.parametrize(
    ("move", "factor"),
    [
        ("S -> I", 1.05),
        pytest.param("C -> A", 0.95, marks=pytest.mark.ci),
        pytest.param("T ->", 1.05, marks=pytest.mark.ci),
        pytest.param("I -> T", 1.05, marks=pytest.mark.ci),
        pytest.param("S ->", 0, marks=pytest.mark.ci),
        pytest.param("I ->", 0, marks=pytest.mark.ci),
    ],
)
def test_a_rate_that_is_off_or_dropped_fails(move, factor, monkeypatch):
    plant(
        monkeypatch,
        lambda events: tuple(
            replace(e, rate=e.rate * factor) if e.move == move else e for e in events
        ),
    )
    found = hs.validate("sicat", scales=[1, 4096], replicates=2000, seed=1)
    assert not found.passed
    assert not found.scales["means_agree"].iloc[-1]


def test_the_default_scales_fail_a_planted_fault_too(monkeypatch):
    plant(monkeypatch, lambda events: (replace(events[0], rate=events[0].rate * 1.05), *events[1:]))
    assert "do not converge" in repr(
        hs.validate(case("sis-rare"), until=5, replicates=2000, seed=1)
    )


def test_the_right_mean_with_the_wrong_spread_fails(monkeypatch):
    churn = [
        Event("there", (("A", 1),), (), name("A") * num(0.5)),
        Event("back", (), (("A", 1),), name("A") * num(0.5)),
    ]
    settings = {"scales": [100], "until": 2, "every": 1, "replicates": 2000, "seed": 1}
    assert hs.validate(case("two-way-exchange"), **settings).passed
    plant(monkeypatch, lambda events: (*events, *churn))
    found = hs.validate(case("two-way-exchange"), **settings)
    assert found.scales[["means_agree", "spread_agrees", "passed"]].iloc[0].tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    "label", ["growth", "split-flow", "two-way-exchange", "seasonal-inflow", "import-after-die-out"]
)
def test_the_noise_approximation_is_exact_for_linear_models(label):
    scenario = hs.load(case(label))
    times = scenario.settings.times()
    found = standard_deviations(flatten(scenario), times)
    checks = [check for check in EXPECTED[label]["checks"] if check["variable"] in found]
    assert checks
    for check in checks:
        assert found[check["variable"]][times == check["time"]] == pytest.approx(
            check["sd"], rel=1e-5
        )


def test_the_noise_approximation_is_carried_through_an_action():
    document = model({"X": 0}, {"-> X": "100"}, until=2, actions=[{"at": 1, "set": {"X": "3*X"}}])
    assert standard_deviations(flatten(hs.load(document)), np.array([0, 2.0]))["X"][
        -1
    ] == pytest.approx(np.sqrt(1000))


def test_a_wait_that_the_ode_only_approximates_is_said_to_be_the_cause():
    found = hs.validate(case("weibull-incubation"), scales=[1, 4], replicates=200, seed=1)
    assert not found.passed
    assert any("not a fault" in note for note in found.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [*BUILT_INS, *sorted((ROOT / "scenarios").glob("*.toml"))], ids=lambda s: Path(s).stem
)
def test_the_papers_and_every_study_pass(source):
    assert hs.validate(source, seed=1).passed


@pytest.mark.parametrize(
    ("given", "message"),
    [({"tolerance": 2}, "tolerance must be a share"), ({"scales": [0]}, "scales must be a list")],
)
def test_a_bad_argument_is_named(given, message):
    with pytest.raises(hs.InputError, match=message):
        hs.validate("sicat", **given)
