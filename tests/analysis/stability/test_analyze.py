import io
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

from hivstoch.analysis.stability.analyze import Analysis, analyze
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.parser import parse
from hivstoch.model.files.load import load
from tests.analysis.models import gamma, model
from tests.support import DATA, PAPERS, case

SI = {"S": 900, "I": 100}
VITAL = {"-> S": "100", "S ->": "0.1*S", "I ->": "I"}


@cache
def paper(name, **changes):
    return analyze(load(name).set(changes))


def notes(analysis):
    return " ".join(analysis.notes)


def verdicts(analysis):
    return {row["claim"]: row["agrees"] for row in analysis.printed}


@pytest.mark.parametrize("entry", PAPERS, ids=lambda entry: f"{entry['model']}{entry['set']}")
def test_papers(entry):
    def close(expected):
        return pytest.approx(expected, rel=1e-6, abs=0)

    found = paper(entry["model"], **entry["set"])
    assert found.r0 == close(entry["r0"])
    assert sum(found.shares.values()) == close(entry["r0"])
    assert found.sensitivity == close(entry["sensitivity"])
    assert found.disease_free["state"]["S"] == close(entry["disease_free_S"])
    assert found.population_bound == close(entry["disease_free_S"])
    assert found.disease_free["stable"] is (entry["r0"] < 1)
    assert len(found.endemic) == ("endemic" in entry)
    for point in found.endemic:
        assert point["state"] == close(entry["endemic"])
        assert point["leading_eigenvalue"] == close(entry["endemic_max_real_eigenvalue"])
        assert point["stable"] is True


@pytest.mark.parametrize("name", ["sicat", "seir", "slita", "screening"])
def test_the_formula_holds_at_other_values(name):
    other = {
        key: value * (1 + n / 20) for n, (key, value) in enumerate(load(name).parameters.items())
    }
    expected = analyze(load(name).set(other)).r0
    assert constant(parse(paper(name).formula, other), other) == pytest.approx(expected, rel=1e-9)


def test_sicat():
    found = paper("sicat")
    assert found.shares == pytest.approx(
        {"I": 0.53213, "C": 0.21912, "A": 0.03938, "T": 0}, abs=5e-6
    )
    assert verdicts(found) == {"r0": False, "endemic": False}
    assert found.thresholds["alpha"] == pytest.approx(0.0316357 / found.r0, rel=1e-10)
    assert found.thresholds["omega"] is None
    assert "die out by chance" in notes(paper("sicat", beta1=0.002))
    assert "die out by chance" not in notes(paper("screening"))


def test_six_screening_indices_agree_to_all_printed_digits():
    found = verdicts(paper("screening", mu=0.5, S=590))
    assert [claim for claim in found if not found[claim]] == ["sensitivity.mu", "sensitivity.d"]
    assert len(found) == 8
    assert sum(verdicts(paper("screening")).values()) == 2


def test_slita_threshold():
    found = paper("slita")
    assert found.thresholds["beta"] == pytest.approx(0.2 / 130739.2996, rel=1e-8)
    assert [claim for claim, agrees in verdicts(found).items() if not agrees] == ["threshold.beta"]


@pytest.mark.parametrize(
    ("claims", "agrees"),
    [
        ({"r0": 2.35}, True),
        ({"r0": 2.34}, False),
        ({"r0": 2.3}, True),
        ({"sensitivity": {"b": "1.00"}}, True),
        ({"sensitivity": {"b": "-"}}, False),
        ({"threshold": {"b": [0.9, 1.1]}}, True),
        ({"threshold": {"b": [1.1, 1.2]}}, False),
        ({"endemic": True}, True),
    ],
)
def test_printed_claims(claims, agrees):
    events = VITAL | {"S -> I": "b*S*I/1000"}
    found = analyze(model(SI, events, parameters={"b": 2.346}, printed=claims))
    assert list(verdicts(found).values()) == [agrees]


def test_a_closed_population():
    found = analyze(load(case("sis-small")))
    assert (found.r0, found.formula, found.population_bound) == (1.5, "beta/gamma", 50)
    assert found.disease_free["state"] == {"S": 50, "I": 0}
    assert found.disease_free["eigenvalues"] == [[0.5, 0]]
    assert found.endemic[0]["state"] == pytest.approx({"S": 100 / 3, "I": 50 / 3})
    assert found.endemic[0]["leading_eigenvalue"] == pytest.approx(-0.5)


@pytest.mark.parametrize("rate", [0.5, 2])
def test_an_epidemic_that_burns_out_has_no_endemic_state(rate):
    found = analyze(model(SI | {"R": 50}, {"S -> I": f"{rate}*S*I/(S + I + R)", "I -> R": "I"}))
    assert found.endemic == []
    assert found.disease_free["stable"] is (rate < 1)
    assert "start in R" in notes(found)


def test_birth_death_has_no_bound_and_no_endemic_state():
    found = analyze(load(case("birth-death")))
    assert (found.formula, found.population_bound, found.endemic) == ("b/d", None, [])
    assert analyze(load(case("birth-death")).set(b=1)).disease_free["stable"] is None


def test_a_backward_bifurcation_has_two_endemic_states():
    """With x = I/1000, 0.8 (1 + 4x)(1 - x) = 1."""
    events = {"S -> I": "0.8*(1 + 4*I/1000)*S*I/1000", "I -> S": "I"}
    found = analyze(model({"S": 999, "I": 1}, events))
    levels = sorted(1000 * np.roots([-3.2, 2.4, -0.2]), reverse=True)
    assert [point["state"]["I"] for point in found.endemic] == pytest.approx(levels)
    assert [point["stable"] for point in found.endemic] == [True, False]
    assert "although R0 is below 1" in notes(found)


def test_each_strain_has_its_equilibrium():
    events = VITAL | {"S -> I": "a*S*I", "S -> J": "b*S*J", "J ->": "J"}
    found = analyze(model(SI | {"J": 1}, events, ["I", "J"], parameters={"a": 0.004, "b": 0.002}))
    assert [(p["state"]["S"], p["stable"]) for p in found.endemic] == [
        (pytest.approx(250), True),
        (pytest.approx(500), False),
    ]
    assert found.sensitivity == pytest.approx({"a": 1, "b": 0})
    tied = analyze(found.scenario.set(b=0.004))
    assert tied.sensitivity == {"a": None, "b": None}


def test_parameters_made_of_others_and_used_in_the_start():
    scenario = model(
        {"S": "n - 1", "I": 1},
        {"S -> I": "b*(1 - e)*S*I", "I -> S": "I"},
        parameters={"n": 1000, "c": 2, "b": "c^2/100", "e": 0.3},
    )
    found = analyze(scenario)
    assert found.sensitivity == pytest.approx({"n": 1, "c": 2, "b": 1, "e": -3 / 7})
    expected = {"n": 1000 / 28, "c": 2 / 28**0.5, "b": 0.04 / 28, "e": 1 - 1 / 40}
    assert found.thresholds == pytest.approx(expected)


def test_a_share_cannot_cross_beyond_its_range():
    events = {"S -> I": "3*S*I/1000", "-> I": "(1 - e)*I", "I -> S": "2*I"}
    found = analyze(model(SI, events, parameters={"e": 1}))
    assert found.thresholds == {"e": None}
    assert found.sensitivity["e"] == pytest.approx(-1 / 3)


def test_time_is_frozen_where_asked():
    scenario = model(
        SI,
        VITAL | {"S -> I": "b*c*S*I/1000"},
        parameters={"b": 1, "c": 1},
        schedules={"b": {"times": [0, 10], "values": [1, 3]}},
        actions=[{"at": 4, "set": {"c": 2}}, {"when": "I > 500", "set": {"c": 0}}],
        time_unit="year",
    )
    found = analyze(scenario, at=5)
    assert (analyze(scenario).r0, found.r0) == pytest.approx((1, 4))
    assert found.thresholds == pytest.approx({"b": 0.5, "c": 0.5})
    assert "frozen at year 5" in notes(found)
    assert "action 2" in notes(found)
    with pytest.raises(InputError, match="`at`"):
        analyze(scenario, at=float("nan"))


def test_waits():
    events = {"S -> I": "2*S*I/1000", "I -> S": gamma("k", "m")}
    scenario = model(SI, events, parameters={"k": 3, "m": 1})
    found = analyze(scenario)
    assert found.shares == pytest.approx({"I": 2})
    assert found.sensitivity == pytest.approx({"k": 0, "m": 1})
    assert found.endemic[0]["state"] == pytest.approx({"S": 500, "I": 500})
    assert "which is exact" in notes(found)
    competing = model(SI, events | VITAL, parameters={"k": 3, "m": 1})
    stay = 1 - 0.75**3  # the mean of the shorter of the wait and an exponential of mean 1
    by_shape = 3 * 0.75**3 * (np.log(4 / 3) - 1 / 4) / stay
    assert analyze(competing).sensitivity["k"] == pytest.approx(by_shape)
    assert "gives the exact R0" in notes(analyze(competing.set(k=2.5)))


def test_a_large_model_is_analysed_numerically():
    found, one = analyze(load(DATA / "patches.toml")), paper("screening")
    assert found.formula is None
    assert found.sensitivity == pytest.approx(one.sensitivity | {"m": 0}, abs=1e-9)
    assert found.endemic[0]["state"]["I1_7"] == pytest.approx(one.endemic[0]["state"]["I1"])


def test_a_huge_power_does_not_reach_the_algebra():
    events = VITAL | {"S -> I": "(2*b)^1000000000*S*I/500"}
    assert analyze(model(SI, events, parameters={"b": 0.5})).formula is None


def test_no_disease_free_state():
    with pytest.raises(InputError, match="imported"):
        analyze(model(SI, VITAL | {"S -> I": "S*I", "-> I": "1"}))


def test_it_is_rebuilt_from_what_is_stored():
    found = paper("slita")
    tables = {k: pd.read_parquet(io.BytesIO(v.to_parquet())) for k, v in found.tables.items()}
    facts = json.loads(json.dumps(found.facts, allow_nan=False))
    assert repr(Analysis(found.scenario, facts, tables, {}, found.notes)) == repr(found)
    assert "0.3 to 0.4" in found._repr_html_()


def test_the_formula_keeps_a_route_that_is_switched_off():
    assert paper("screening", theta=0).formula == paper("screening").formula


def test_every_equilibrium_keeps_a_conserved_total():
    """The search takes steps here that are long enough for rounding to change the total."""
    force = "(0.106*I + 1.0*J + 0.115*K)/(S + P + I + J + K)"
    events = {"S -> I": f"S*{force}", "P -> I": f"0.1*P*{force}", "S -> P": "0.0285*S"}
    events |= {"P -> S": "0.915*P", "I -> J": "0.876*I", "J -> K": "0.387*J", "K -> S": "0.205*K"}
    found = analyze(model({"S": 238.4, "P": 0, "I": 1.49, "J": 0, "K": 0}, events, "IJK"))
    assert [sum(point["state"].values()) for point in found.endemic] == pytest.approx([239.89])
