"""What the user is shown of a reading: its events, its refusal, and errors in its own words."""

import json
import tomllib

import pytest
from typer.testing import CliRunner

import hivstoch as hs
from hivstoch.cli.main import app
from hivstoch.render.description import events_section
from tests.support import BUILT_INS, fault, model

GREEK = {
    "parameters": {"β": 0.1, "μ": 2},
    "initial": {"Σ": 9, "I": 1},
    "events": {
        "λ 1": {"move": "Σ + I -> 2 I", "rate": "β*Σ*I"},
        "end": {"move": "I ->", "wait": {"distribution": "gamma", "mean": "1/μ", "shape": 2}},
    },
    "outputs": {"ended": {"count": "I ->"}},
}
# N includes I, but starts below it.
REFUSED = {
    "infected": ["I"],
    "initial": {"N": 5, "I": 10},
    "equations": {"N": "10 - 0.1*N - 0.2*I", "I": "0.5*I*(N - I)/N - 0.3*I"},
}


@pytest.mark.parametrize(
    "source", [*BUILT_INS, GREEK, fault("pair-formation"), fault("virions-as-infections")]
)
def test_the_printed_events_load_as_the_same_events(source):
    scenario = hs.load(source)
    pasted = hs.load(scenario.to_dict() | tomllib.loads(events_section(scenario)))
    assert [(e.name, e.move, str(e.rate), e.wait) for e in pasted.events] == [
        (e.name, e.move, str(e.rate), e.wait) for e in scenario.events
    ]
    assert pasted.outputs == scenario.outputs


def test_show_prints_the_events_alone_or_in_json():
    text = CliRunner().invoke(app, ["show", "seir", "--events"]).stdout
    facts = json.loads(CliRunner().invoke(app, ["show", "seir", "--events", "--json"]).stdout)
    assert text == facts["events_toml"] == events_section(hs.load("seir"))


@pytest.mark.parametrize(
    "call",
    [
        hs.run,
        hs.analyze,
        hs.validate,
        lambda s: hs.sweep(s, vary={"I": [10, 11]}),
        lambda s: hs.compare(s.set(N=50), s),
        *(
            lambda s, key=key: hs.extinction(s, estimator=key)
            for key in ("simulate", "splitting", "branching", "master")
        ),
    ],
)
def test_a_refused_reading_stops_all_that_rests_on_it(call):
    with pytest.raises(hs.InputError, match=r"starts below their sum.*show --events"):
        call(hs.load(REFUSED))


def test_a_refused_reading_still_has_its_ode_and_events():
    assert hs.ode(REFUSED)["N"].iloc[0] == 5
    assert events_section(hs.load(REFUSED)).startswith("# Correct these events")


@pytest.mark.parametrize(
    "text",
    [
        "",
        "bN(t−τ)",
        "N[t - 2*b]",
        "f(t - 1)",
        "(b*N)(t - 1)",
        "delay(N, 5)",
        "N_{t-1}",
        "N(-b + t)",
    ],
)
def test_a_delay_is_named_and_not_offered_as_a_product(text):
    changed = {"definitions": {"f": "b*N"}, "equations": {"N": text}} if text else {}
    with pytest.raises(hs.InputError, match=r"Delays are not supported.*gamma wait") as error:
        hs.load({"extends": str(fault("delay-hint"))} | changed)
    assert "Write:" not in str(error.value)


@pytest.mark.parametrize("text", ["b(t - 15)", "N(1 - b*t)", "exp(b)(t - 1)"])
def test_a_product_with_time_is_no_delay(text):
    with pytest.raises(hs.InputError, match="lacks a multiplication sign"):
        hs.load({"extends": str(fault("delay-hint")), "equations": {"N": text}})


@pytest.mark.parametrize(
    "call",
    [
        lambda s: hs.run(s, scale=2, method="exact"),
        lambda s: hs.compare(s, s.set(I=2)),
        lambda s: hs.extinction(s, estimator="master"),
    ],
)
def test_a_bad_rate_is_shown_with_its_definitions_named(call):
    events = {"-> I": "room*I", "I ->": "0.01*I"}
    document = model({"I": 1}, events, 20, infected=["I"], definitions={"room": "3.25 - I"})
    with pytest.raises(hs.InputError, match=r"The rate of '.*', room\*I, "):
        call(hs.load(document))
