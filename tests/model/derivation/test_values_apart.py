"""Events belong to a model's structure, and changing its values leaves them alone."""

import tomllib

import pytest

import hivstoch as hs
from hivstoch.analysis.stability.next_generation import r0
from hivstoch.model.derivation import derive
from hivstoch.model.flatten import flatten
from tests.model.derivation.random_models import draw_model, written
from tests.model.derivation.rates import assert_events
from tests.support import fault

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing uses")
ABBREVIATED = fault("abbreviation-sensitivity")


def events(scenario):
    return [(event.move, event.rate) for event in scenario.events]


@pytest.mark.parametrize("way", ["set", "extends"])
def test_an_abbreviation_set_to_its_own_value_keeps_the_events(way, tmp_path):
    if way == "set":
        changed = hs.load(ABBREVIATED).set(k1=0.52)
    else:
        path = tmp_path / "child.toml"
        path.write_text(f"extends = '{ABBREVIATED.as_posix()}'\n[parameters]\nk1 = 0.52\n")
        changed = hs.load(path)
    exported = tmp_path / "exported.toml"
    hs.convert(changed, exported)
    assert tomllib.loads(exported.read_text())["parameters"]["k1"]["read_as"] == "tau + mu"
    expected = {"-> S": "20", "S -> I": "beta*S*(I + 0.1*T)/(S + I + T)", "I -> T": "tau*I"}
    expected |= {f"{key} ->": f"mu*{key}" for key in "SIT"}
    for scenario in (changed, hs.load(exported), hs.load(exported).set(k1=0.6).set(k1=0.52)):
        assert_events(scenario, expected)
        assert scenario.notes == ()
        assert r0(flatten(scenario)) == pytest.approx(0.3 / 0.52 * (1 + 0.1 * 0.5 / 0.02))


def test_an_abbreviation_among_pairs_can_be_set():
    pairs = hs.load(written(draw_model(21), "abbreviated")[0])
    moves = {event.move for event in pairs.events}
    assert "P00 -> 2 X0" in moves
    changed = pairs.set(k0=pairs.parameters["k0"] + 0.1)
    assert not changed.refusal
    assert {event.move for event in changed.events} == moves | {"P00 ->"}


@pytest.mark.parametrize(
    "source", ["sicat", ABBREVIATED, fault("total-population"), fault("pair-formation")]
)
def test_numbers_change_without_a_new_derivation(source, monkeypatch):
    scenario = hs.load(source)
    monkeypatch.setattr(derive, "_read", lambda *_: pytest.fail("derived again"))
    for key in scenario.parameters.keys() - scenario.expansions.keys():
        for value in (0, 0.9 * scenario.parameters[key]):
            assert events(scenario.set({key: value})) == events(scenario), (key, value)


def test_a_yield_set_below_one_does_not_become_a_share():
    equations = {"I": "-a*I", "V": "n*a*I - V"}
    document = {"parameters": {"a": 1, "n": 50}, "initial": {"I": 5, "V": 0}}
    scenario = hs.load(document | {"equations": equations})
    changed = scenario.set(n=0.5)
    assert events(changed) == events(hs.load(changed.to_dict())) == events(scenario)
