import subprocess
import sys

import pytest

from hivstoch.analysis.stability.next_generation import r0
from hivstoch.errors import InputError
from hivstoch.model.files.load import load
from hivstoch.model.flatten import flatten
from tests.analysis.models import gamma, model
from tests.support import DATA, PAPERS, case

SI = {"S": 90, "I": 10}
VITAL = {"-> S": "10", "S ->": "0.1*S", "I ->": "I"}


@pytest.mark.parametrize("scale", [1, 16])
@pytest.mark.parametrize("entry", PAPERS, ids=lambda entry: f"{entry['model']}{entry['set']}")
def test_papers(entry, scale):
    scenario = load(entry["model"]).set(entry["set"]).with_settings(scale=scale)
    assert r0(flatten(scenario)) == pytest.approx(entry["r0"], rel=1e-9, abs=0)


@pytest.mark.parametrize("name", ["sis-small", "birth-death"])
def test_cases(name):
    assert r0(flatten(load(case(name)))) == pytest.approx(1.5, rel=1e-12)


def test_a_ring_of_equal_patches_has_the_r0_of_one():
    one = r0(flatten(load("screening")))
    assert r0(flatten(load(DATA / "patches.toml"))) == pytest.approx(one, rel=1e-10)


KNOWN = {
    "closed, so the infected count as population": (SI, {"S -> I": "0.02*S*I", "I -> S": "I"}, 2),
    "immune start empty": (SI | {"R": 0}, {"S -> I": "0.02*S*I", "I -> R": "I"}, 2),
    "immunity wanes": (
        SI | {"R": 100},
        {"S -> I": "0.02*S*I", "I -> R": "I", "R -> S": "1e-4*R"},
        4,
    ),
    "births balance deaths": (
        SI,
        {"-> S": "0.1*(S + I)", "S ->": "0.1*S", "S -> I": "0.02*S*I", "I ->": "0.5*I"},
        4,
    ),
    "prep in a closed population": (
        SI | {"P": 0},
        {"S -> P": "3*S", "P -> S": "P", "S -> I": "0.1*S*I", "P -> I": "0.02*P*I", "I -> S": "I"},
        0.1 * 25 + 0.02 * 75,
    ),
    "logistic growth": (
        SI,
        {"-> S": "S", "S ->": "S^2/500", "S -> I": "0.01*S*I", "I ->": "I"},
        5,
    ),
    "a tally of the dead": (
        SI | {"D": 0},
        {"-> S": "20", "S -> D": "0.1*S", "S -> I": "0.01*S*I", "I -> D": "I"},
        2,
    ),
    "infector named in the move": (SI, VITAL | {"S + I -> 2 I": "0.03*S*I"}, 3),
    "saturating force": (SI, VITAL | {"S -> I": "S*(1 - exp(-0.03*I))"}, 3),
    "limited treatment": (SI, VITAL | {"S -> I": "0.03*S*I", "I -> S": "min(5, 2*I)"}, 1),
    "no transmission": (SI, VITAL | {"S -> I": "0*S*I"}, 0),
    "gamma stay with a competing exit": (
        SI,
        VITAL | {"S -> I": "0.03*S*I", "I -> S": gamma(4, 2)},
        3 * (1 - (2 / 3) ** 4),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_values(name):
    initial, events, expected = KNOWN[name]
    assert r0(flatten(model(initial, events))) == pytest.approx(expected, rel=1e-10)


def test_an_absorbing_infected_compartment_does_not_matter():
    events = {"S -> I": "3*S*I/(S + I + A)", "I -> A": "2*I"}
    assert r0(flatten(model(SI | {"A": 5}, events, ["I", "A"]))) == pytest.approx(1.5)


def test_each_closed_group_keeps_its_own_size():
    events = {"M -> I": "0.1*M*J", "I -> M": "I", "W -> J": "0.2*W*I", "J -> W": "J"}
    scenario = model({"M": 10, "I": 30, "W": 45, "J": 0}, events, ["I", "J"])
    assert r0(flatten(scenario)) == pytest.approx((4 * 9) ** 0.5)


def test_parameters_are_those_in_force_at_the_start():
    scenario = model(
        SI,
        VITAL | {"S -> I": "b*c*S*I*t"},
        parameters={"b": 1, "c": 1},
        schedules={"b": {"times": [0, 4], "values": [0, 0.04]}},
        actions=[{"at": 2, "set": {"c": 3}}, {"at": 3, "set": {"c": 9}}],
        run={"start": 2},
    )
    assert r0(flatten(scenario)) == pytest.approx(0.02 * 3 * 100 * 2)


@pytest.mark.parametrize(
    ("events", "reason"),
    [
        (VITAL | {"S -> I": "0.03*S*I", "-> I": "0.1"}, "imported"),
        ({"-> S": "0.1*S", "S -> I": "S*I", "I ->": "I"}, "S grows without bound"),
        ({"-> S": "5", "S -> I": "S*I", "I ->": "I"}, "S grows without bound"),
        ({"S ->": "S", "S -> I": "S*I", "I ->": "I"}, "S ends empty"),
        ({"S -> I": "S*I"}, "infinite"),
        (VITAL | {"S -> I": "S*sqrt(I)"}, "not in proportion"),
        (VITAL | {"S -> I": "S*I", "I -> S": "5"}, "not in proportion"),
        (VITAL | {"S -> I": "S*I", "I -> S": "if(I > 0, 5, 0)"}, "not in proportion"),
        (VITAL | {"S -> I": "S*I", "I -> S": "(1 - 2)*I"}, "negative"),
    ],
)
def test_refusals_give_the_reason(events, reason):
    with pytest.raises(InputError, match=reason):
        r0(flatten(model(SI, events)))


def test_slow_growth_under_fast_exchange_is_not_taken_for_rest():
    events = {"-> S": "1e-3", "S -> P": "7*S", "P -> S": "3*P", "S -> I": "S*I", "I ->": "I"}
    with pytest.raises(InputError, match="no disease-free state"):
        r0(flatten(model(SI | {"P": 0}, events)))


def test_infected_is_needed():
    with pytest.raises(InputError, match="who is infected"):
        r0(flatten(load(case("growth"))))


def test_sympy_is_not_imported():
    code = (
        "import sys, hivstoch.analysis.stability.next_generation; sys.exit('sympy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
