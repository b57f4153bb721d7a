import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivstoch as hs

DATA = Path(__file__).parents[2] / "data" / "inference"
MODEL = {
    "infected": ["I"],
    "parameters": {"beta": 1.0},
    "initial": {"S": 99, "I": 1},
    "definitions": {"N": "S + I"},
    "events": {"infect": {"move": "S -> I", "rate": "beta*S*I/N"}},
    "outputs": {"prevalence": "I/N", "cases": {"count": "infect", "over": 1}},
}
BY_SEX_AND_AGE = {
    "strata": {
        "sex": {"levels": ["women", "men"], "index": "k"},
        "age": {"levels": ["15-19", "20-24"], "index": "a"},
    },
    "initial": {"I[k,a]": 5},
    "definitions": {"twice[k,a]": "2*I[k,a]"},
    "events": {"die[k,a]": {"move": "I[k,a] ->", "rate": "I[k,a]"}},
    "outputs": {"half[k,a]": "I[k,a]/2"},
}
POISSON = {"of": "I", "distribution": "poisson", "times": [1, 2], "values": [3, 4]}


def loaded(model=MODEL, key="data", **changes):
    return hs.load(model | {"observations": {key: POISSON | changes}})


def test_the_examples_load():
    with warnings.catch_warnings(action="error"):  # `noise` and `reported` count as used
        school, small = (hs.load(DATA / f"{name}.toml") for name in ("school", "small-outbreak"))
    in_bed, reports = school.observations["in_bed"], small.observations["reports"]
    assert (in_bed.times[-1], in_bed.values[:3]) == (14, (3, 8, 26))
    assert str(in_bed.arguments["dispersion"]) == "1/noise"
    assert (str(reports.of), str(reports.arguments["size"])) == ("reported", "diagnoses")


def test_outputs_are_written_out_and_counts_and_definitions_stay_names():
    tree = loaded(of="prevalence + cases + infections + t").observations["data"].of
    assert tree.names == {"I", "N", "cases", "infections", "t"}


def test_data_are_sorted_and_missing_values_left_out():
    scenario = loaded(
        distribution="normal",
        times=np.array([5, 1, 2, 3, 4, 1, 999]),
        values=pd.Series(["<0.1", 7, "NA", "...", math.nan, 8, 9]),
        sd=[1, 2, 3, math.nan, 5, 6, 7],
    )
    data = scenario.observations["data"]
    assert (data.times, data.values) == ((1, 1, 5, 999), (7, 8, 0.1, 9))
    assert data.is_bound == (False, False, True, False)
    assert data.arguments == {"sd": (2, 6, 1, 7)}
    assert pickle.loads(pickle.dumps(scenario)) == scenario


def test_percentages_become_shares():
    scenario = loaded(distribution="binomial", size=9, share=True, values=[27.4, 1], factor=0.01)
    assert scenario.observations["data"].values == (0.274, 0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"distribution": "poison"}, "Did you mean 'poisson'"),
        ({"distribution": "normal"}, "needs `sd`"),
        ({"sd": 1}, "has no `sd`"),
        ({"of": "prevalance"}, "prevalence"),
        ({"values": [1]}, "2 times but 1 values"),
        ({"values": [1, -1]}, "-1 at time 2 is negative"),
        ({"values": [1, ">3"]}, "is not a number"),
        ({"values": [1, True]}, "is not a number"),
        ({"values": [1, math.inf]}, "not a finite"),
        ({"values": ["NA", "NA"]}, "has no values"),
        ({"share": True}, "share of `size`"),
        ({"cells": ["a", "b"]}, "needs an index"),
        ({"distribution": "binomial", "size": "3*beta"}, "4 at time 2 is above its `size`, 3"),
        ({"distribution": "binomial", "size": [9]}, "2 times but 1 numbers"),
        ({"distribution": "binomial", "size": [9, "NA"]}, "`size` there must be a number"),
        ({"distribution": "binomial", "size": {"column": "n"}}, "has no `file`"),
        ({"distribution": "binomial", "size": 9, "share": True}, "factor = 0.01"),
        ({"distribution": "binomial", "size": 9, "values": [0.2, 0.3]}, "share = true"),
        ({"distribution": "normal", "sd": [1, 0]}, "above zero, but is 0 at time 2"),
        ({"distribution": "negative_binomial", "dispersion": "-beta"}, "above zero"),
        ({"distribution": "lognormal", "sd": 1, "values": [0, 1]}, "above zero"),
    ],
)
def test_faulty_observations_are_refused(changes, message):
    with pytest.raises(hs.InputError, match=message):
        loaded(**changes)


def test_cells_say_whose_each_value_is():
    cells = ["men,20-24", "women, 15-19"]
    scenario = loaded(BY_SEX_AND_AGE, "survey[k,a]", of="half[k,a] + twice[k,a]", cells=cells)
    found = {key: (each.times, each.values) for key, each in scenario.observations.items()}
    assert found == {"survey[women,15-19]": ((2,), (4,)), "survey[men,20-24]": ((1,), (3,))}
    names = scenario.observations["survey[men,20-24]"].of.names
    assert names == {"I[men,20-24]", "twice[men,20-24]"}
    assert "twice[men,20-24]" in scenario.definitions
    assert scenario.levels_of("survey[men,20-24]") == {"sex": "men", "age": "20-24"}


def test_values_nest_by_the_indices():
    values = [["NA", "NA"], [5, 6]]
    scenario = loaded(BY_SEX_AND_AGE, "survey[men,a]", of="I[men,a]", values=values)
    assert {k: v.values for k, v in scenario.observations.items()} == {"survey[men,20-24]": (5, 6)}
    with pytest.raises(hs.InputError, match="2 times but 1 values"):
        loaded(BY_SEX_AND_AGE, "survey[men,a]", of="I[men,a]")


@pytest.mark.parametrize("count", ["I ->", "die", "die[k,15-19]", ["die[k,a]", "I ->"]])
def test_a_count_must_use_the_indices_of_its_key(count):
    with pytest.raises(hs.InputError, match="does not use the index"):
        hs.load(BY_SEX_AND_AGE | {"outputs": {"deaths[k,a]": {"count": count}}})
