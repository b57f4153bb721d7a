from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hivstoch as hs
from hivstoch.analysis import rungs
from hivstoch.analysis.noise import spread
from hivstoch.model.expr import name, num
from hivstoch.model.flatten import flatten
from hivstoch.model.parts import Event
from tests.support import BUILT_INS, EXPECTED, ROOT, case, model

pytestmark = pytest.mark.filterwarnings("ignore:The ODE")


@pytest.mark.parametrize(
    "source",
    [
        "screening",
        case("sis-small"),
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
    assert parts["gap"] == pytest.approx(
        parts["die_out"] + parts["nonlinearity"] + parts["leap_bias"]
    )
    assert "among the survivors" in repr(found)


def test_an_ode_that_goes_negative_fails():
    found = hs.validate(case("limited-slots"), seed=1)
    assert not found.passed
    assert any("below zero" in note for note in found.notes)


def test_noise_alone_is_no_pass():
    found = hs.validate("sicat", scales=[1], replicates=10, seed=1)
    assert not found.passed


def plant(monkeypatch, change):
    """Let the simulator see other events than the ODE does."""
    planned = rungs.planned
    monkeypatch.setattr(
        rungs,
        "planned",
        lambda system, *a, **k: planned(replace(system, events=change(system.events)), *a, **k),
    )


@pytest.mark.parametrize(
    ("move", "factor"),
    [
        ("S -> I", 1.05),
        ("C -> A", 0.95),
        ("T ->", 1.05),
        ("I -> T", 1.05),
        ("S ->", 0),
        ("I ->", 0),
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


def test_the_default_ladder_fails_a_planted_fault_too(monkeypatch):
    plant(monkeypatch, lambda events: (replace(events[0], rate=events[0].rate * 1.05), *events[1:]))
    assert "do not converge" in repr(
        hs.validate(case("sis-rare"), until=5, replicates=2000, seed=1)
    )


def test_the_right_mean_with_the_wrong_spread_fails(monkeypatch):
    churn = [
        Event("there", (("A", 1),), (), name("A") * num(0.5)),
        Event("back", (), (("A", 1),), name("A") * num(0.5)),
    ]
    plant(monkeypatch, lambda events: (*events, *churn))
    found = hs.validate(case("two-way-exchange"), scales=[1000], replicates=2000, seed=1)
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
    found = spread(flatten(scenario), times)
    for check in (check for check in EXPECTED[label]["checks"] if check["variable"] in found):
        assert found[check["variable"]][times == check["time"]] == pytest.approx(
            check["sd"], rel=1e-5
        )


def test_the_noise_approximation_is_carried_through_an_action():
    document = model({"X": 0}, {"-> X": "100"}, until=2, actions=[{"at": 1, "set": {"X": "3*X"}}])
    assert spread(flatten(hs.load(document)), np.array([0, 2.0]))["X"][-1] == pytest.approx(
        np.sqrt(1000)
    )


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
