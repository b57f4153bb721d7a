"""Extinction when actions or imports have yet to bring infection."""

import numpy as np
import pytest

import hivstoch as hs
from tests.support import fault, model

REPLICATES = 6000
ERROR = 4.5 * 0.5 / np.sqrt(REPLICATES)


def chances(document, *estimators, **question):
    found = hs.extinction(document, estimator=estimators, replicates=REPLICATES, seed=1, **question)
    return [estimate["probability"] for estimate in found.estimates.values()]


def died_out(time):
    """By `time`, from one case, at a birth rate of 2 and a death rate of 1."""
    return (np.exp(time) - 1) / (2 * np.exp(time) - 1)


def birth_death(*actions, **events):
    events = {"I -> 2 I": "2*I", "I ->": "I", **events}
    return model({"I": 0, "S": 500}, events, until=3, infected=["I"], actions=list(actions))


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
def test_those_whose_treatment_will_stop_keep_transmission_going(method):
    found = hs.extinction(fault("treatment-stops"), method=method, replicates=60)
    assert found.probability == 0
    assert "T until t = 2025" in repr(found)


@pytest.mark.parametrize("method", ["exact", "tau"])
@pytest.mark.parametrize(
    "timing", [{"at": 1}, {"when": "t >= 1"}, {"when": "t == 1"}, {"when": "t > 1 and t < 2"}]
)
def test_they_stop_counting_once_the_action_has_passed(timing, method):
    """Each of two people resumes with chance 1/2, and is then treated again at rate 1."""
    events = {"I -> T": "I", "S -> I": "1e-12*S*I"}
    action = {"move": "T -> I", "share": 0.5} | timing
    document = model({"S": 1, "I": 0, "T": 2}, events, until=2, every=0.1, infected=["I", "T"])
    document["actions"] = [action]
    estimators = ["simulate", *(["master"] if "at" in timing else [])]
    found = hs.extinction(
        document, estimator=estimators, method=method, replicates=REPLICATES, seed=1
    )
    for _, curve in found.curve.groupby("estimator"):
        assert not curve.query("time < 1")["probability"].any()
        assert curve["probability"].iloc[-1] == pytest.approx((1 - 0.5 / np.e) ** 2, abs=ERROR)


@pytest.mark.parametrize(
    "seeding",
    [{"set": {"I": "I + 1"}}, {"move": "-> I", "count": 1}, {"move": "S -> I", "count": 1}],
)
def test_an_epidemic_that_is_seeded_later_dies_out_only_after_that(seeding):
    document = birth_death({"at": 1} | seeding)
    found = chances(document, "simulate", "splitting", "branching", "master")
    assert found[:2] == pytest.approx([died_out(2)] * 2, abs=ERROR)
    assert found[2:] == pytest.approx([died_out(2)] * 2, rel=1e-6)
    assert chances(document, "simulate", "branching", "master", by=0.9) == [0, 0, 0]
    assert chances(document, "simulate", "branching", "master", before=40) == pytest.approx(
        [0.5] * 3, abs=ERROR
    )


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
def test_a_run_does_not_count_the_time_before_the_seeding(method):
    document = birth_death({"at": 1, "set": {"I": 1}})
    ended = hs.run(document, method=method, replicates=300, seed=1).outcomes["transmission_ended"]
    assert ended.min() > 1
    assert np.isfinite(ended).mean() == pytest.approx(died_out(2), abs=4.5 * 0.5 / np.sqrt(300))


def test_a_pulse_of_imports_that_brings_no_one_ends_with_the_pulse():
    document = birth_death(**{"-> I": "if(1 < t < 1.001, 1000, 0)"})
    expected = np.exp(died_out(2) - 1)  # a Poisson number of lines, all of which must die out
    assert chances(document, "simulate", "master") == pytest.approx([expected] * 2, abs=ERROR)
    assert chances(document, "simulate", "master", by=1) == [0, 0]


def test_repeats_go_on_past_the_run_for_a_question_with_no_time_limit():
    action = {"at": 1, "every": 5, "move": "I -> R", "share": 0.5}
    document = model({"I": 3, "R": 0}, {"R ->": "R"}, infected=["I"], actions=[action])
    found = hs.extinction(document, of="infection", before=9, replicates=200, seed=1)
    assert found.probability == 1
    with pytest.raises(hs.InputError, match="repeats for ever"):
        hs.extinction(document, of="infection", before=9, estimator="master")


@pytest.mark.parametrize(
    "action", [{"when": "I > 50", "share": 0.5}, {"at": 1, "every": 1, "share": "c"}]
)
@pytest.mark.filterwarnings("ignore:.*nothing uses")
def test_an_action_that_can_no_longer_act_keeps_no_one_counting(action):
    document = model(
        {"S": 5, "I": 1, "T": 2},
        {"S -> I": "1e-12*S*I", "I ->": "I"},
        until=30,
        infected=["I", "T"],
        actions=[{"move": "T -> I"} | action],
        schedules={"c": {"times": [0, 3], "values": [0.3, 0], "between": "step"}},
    )
    assert chances(document, "simulate") == [1]


def test_a_first_case_at_the_last_instant_or_within_a_band_is_seen():
    assert chances(birth_death({"at": 3, "set": {"I": "I + 1"}}), "branching", "master") == [0, 0]
    banded = birth_death({"at": 1, "move": "S -> I", "count": "if(400 < S < 600, 1, 0)"})
    assert chances(banded, "simulate") == pytest.approx([died_out(2)], abs=ERROR)
