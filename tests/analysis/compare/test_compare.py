import numpy as np
import pytest

import hivstoch as hs
from tests.support import ROOT, case, model

SLITA = hs.load("slita").set(beta=2e-6).with_settings(until=20, every=20)


@pytest.mark.parametrize(
    ("method", "size"), [pytest.param("exact", 6000, marks=pytest.mark.ci), ("tau", 1000)]
)
def test_earlier_treatment_in_slita(method, size):
    found = hs.compare(SLITA, SLITA.set(sigma1=0.22), method=method, replicates=size, seed=1)
    row = found.differences.set_index("variable").loc["infections"]
    assert -row["mean"] == pytest.approx(4.17, abs=4.5 * np.hypot(row["sd"] / np.sqrt(size), 0.015))
    assert [row["base"], row["other"]] == pytest.approx(
        [153.1, 148.9], abs=4.5 * row["base_sd"] / np.sqrt(size) + 0.3
    )
    (arm,) = found.scenarios
    assert arm["paired"]
    assert arm["variance_reduction"] > 50
    assert arm["infections_averted"]["low"] < -row["mean"] < arm["infections_averted"]["high"]


SCALE_UP = ROOT / "scenarios" / "sicat-scale-up.toml"
TRIGGERED = {
    "extends": "sicat",
    "actions": [{"when": "C > 9", "set": {"u1": 0.5}}],
    "initial": {"I": 14},
}


@pytest.mark.parametrize(
    ("other", "method", "scale"),
    [
        (SCALE_UP, "exact", 1),
        pytest.param(TRIGGERED, "exact", 1, marks=pytest.mark.ci),
        pytest.param(SCALE_UP, "tau", 3000, marks=pytest.mark.ci),
    ],
)
def test_each_arm_keeps_its_own_distribution(other, method, scale):
    run = {
        "until": 40,
        "every": 20,
        "method": method,
        "scale": scale,
        "replicates": 20_000 if scale == 1 else 1000,
    }
    found = hs.compare("sicat", other, **run, seed=1)
    for side, source in (("base", "sicat"), ("other", other)):
        alone = hs.run(source, **run, seed=2)
        error = alone.summary["sd"] * np.sqrt(2 / run["replicates"])
        assert ((found.summary[side] - alone.summary["mean"]).abs() <= 4.5 * error).all()
        # The sd of these counts has about twice the standard error of a normal sample's.
        assert (
            (found.summary[f"{side}_sd"] - alone.summary["sd"]).abs() <= 4.5 * 1.5 * error
        ).all()
        ended = alone.outcomes["transmission_ended"].notna().mean()
        assert found.scenarios[0]["ended"][side] == pytest.approx(
            ended, abs=4.5 * 0.5 * np.sqrt(2 / run["replicates"])
        )


@pytest.mark.parametrize("method", ["exact", "tau"])
@pytest.mark.parametrize("source", [SLITA, SCALE_UP, TRIGGERED, case("empty-population")])
def test_a_scenario_against_itself_differs_by_exactly_zero(source, method):
    found = hs.compare(source, source, method=method, replicates=50, seed=1)
    assert not found.summary[["mean", "low", "high", "sd"]].any(axis=None)
    assert found.scenarios[0]["ended"]["mean"] == 0


@pytest.mark.filterwarnings("ignore:The ODE")
def test_an_arm_that_has_run_out_of_people_does_not_hold_back_the_other():
    base = hs.load(case("limited-slots"))
    row = hs.compare(base, base.set(I=1000), replicates=5000, seed=1).differences.iloc[-1]
    assert [row["base"], row["other"]] == pytest.approx([5, 30], abs=4.5 * np.sqrt(30 / 5000))


def test_scenarios_that_cannot_be_paired_run_independently_and_say_so():
    base, other = model({"X": 0}, {"-> X": "10"}), model({"X": 0, "Y": 1}, {"-> X": "12"})
    found = hs.compare(base, other, base, replicates=20_000, seed=1)
    assert [arm["paired"] for arm in found.scenarios] == [False, True]
    assert any("independently" in note and "different compartments" in note for note in found.notes)
    row = found.differences.iloc[0]
    assert [row["mean"], row["sd"]] == pytest.approx(
        [2, np.sqrt(22)], abs=4.5 * np.sqrt(22 / 20_000)
    )


def test_scenarios_with_waits_run_independently():
    base = hs.load(ROOT / "scenarios" / "seir-wait-shape.toml")
    (arm,) = hs.compare(base, base.set(shape=1), replicates=2000, seed=1).scenarios
    assert (arm["paired"], arm["method"]) == (False, "agents")
    assert arm["ended"]["low"] > 0.1


def test_scenarios_on_other_clocks_are_refused():
    with pytest.raises(hs.InputError, match="one start"):
        hs.compare("slita", hs.load("slita").with_settings(start=5))
    with pytest.raises(hs.InputError, match="one unit"):
        hs.compare("slita", "sicat")


def test_dropping_a_schedule_is_named_and_can_be_paired():
    ramp = {"r": {"times": [0, 1], "values": [0, 20], "between": "linear"}}
    base = hs.load(model({"X": 0}, {"-> X": "r"}, schedules=ramp))
    rows = hs.compare(base, base.set(r=0), base, replicates=4000, seed=1).differences
    assert rows["scenario"].tolist() == ["scenario (r = 0)", "scenario"]
    assert rows["mean"].tolist() == pytest.approx([-10, 0], abs=4.5 * np.sqrt(10 / 4000))
