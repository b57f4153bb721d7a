"""Pickles, numpy and pandas values, folders as scenarios, and tables that other tools read."""

import copy
import dataclasses
import pickle
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import hivstoch as hs
from hivstoch.storage import reader
from tests.support import ROOT, assert_same_result, model

SIR = model(
    {"S": 20, "I": 2},
    {"S -> I": "b*S*I/22", "I ->": "g*I"},
    until=4,
    every=1,
    infected=["I"],
    parameters={"b": 0.5, "g": 1},
    outputs={"zero_by_zero": "I/I", "one_by_zero": "1/I"},
)
FEW = {"replicates": 20, "seed": 1}
CALLS = {
    "run": FEW | {"keep": 15, "people": True},
    "ode": {"every": 2},
    "extinction": FEW | {"by": 2, "of": "infection", "estimator": ["branching", "simulate"]},
    "validate": FEW | {"scales": [1, 2], "tolerance": 0.2},
    "analyze": {"at": 1},
    "sweep": FEW | {"vary": {"b": [0.1, 0.9]}, "sample": 4},
    "compare": FEW | {"paired": False},
}


def call(kind, **more):
    others = [hs.load(SIR).set(g=2)] * (kind == "compare")
    return getattr(hs, kind)(SIR, *others, **CALLS[kind], **more)


def assert_same(first, second):
    if isinstance(first, pd.DataFrame):
        return pd.testing.assert_frame_equal(first, second)
    assert first.to_dict() | {"out": None} == second.to_dict() | {"out": None}
    assert (first.scenario, list(first.tables)) == (second.scenario, list(second.tables))
    for name in first.tables:
        pd.testing.assert_frame_equal(first.tables[name], second.tables[name])


def copies(value):
    return pickle.loads(pickle.dumps(value)), copy.deepcopy(value)


@pytest.fixture(scope="module", params=CALLS)
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    call(request.param, out=folder, report=False)
    return request.param, folder


def test_pickle_stored_result(tmp_path):
    decay = {"initial": {"I": 9}, "equations": {"I": "-I"}, "run": {"until": 1}}
    result = hs.run(decay, replicates=5, seed=1, workers=1, out=tmp_path / "r", report=False)
    assert pickle.loads(pickle.dumps(result)).summary.equals(result.summary)


def test_pandas_values():
    scenario = hs.load(
        {"parameters": {"g": 1, "a": 1}, "initial": {"I": 9}, "equations": {"I": "a - g*I"}}
    )
    draws = pd.DataFrame({"g": [3.0, 4.0], "a": [1.0, 2.0]})
    assert scenario.set(draws.iloc[0]).parameters == {"g": 3, "a": 1}


def test_a_result_in_memory_can_be_copied(stored):
    result = call(stored[0])
    for twin in copies(result):
        assert_same(twin, result)


def test_the_copy_of_a_stored_result_does_not_need_the_folder(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_HELD_BYTES", 0)  # as for a large result
    folder = shutil.copytree(stored[1], tmp_path / "copy")
    twins = copies(hs.read(folder))
    shutil.rmtree(folder)
    for twin in twins:
        assert_same(twin, hs.read(stored[1]))


def test_a_large_result_whose_folder_is_gone_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_HELD_BYTES", 0)
    result = hs.run(SIR, **FEW, out=tmp_path / "out", report=False)
    shutil.rmtree(result.out)
    with pytest.raises(hs.InputError, match="is gone"):
        pickle.dumps(result)


def test_each_attribute_of_a_scenario_can_be_copied_but_not_changed():
    scenario = hs.load(ROOT / "tests" / "model" / "files" / "everything.toml")
    for value in (scenario, *(getattr(scenario, f.name) for f in dataclasses.fields(scenario))):
        assert copies(value) == (value, value)
    for parameters in (scenario.parameters, *copies(scenario.parameters)):
        with pytest.raises(TypeError):
            parameters["new"] = 1
        with pytest.raises(TypeError):
            parameters.update(new=1)


def test_a_folder_repeats_the_call_that_made_it(stored):
    kind, folder = stored
    assert_same(getattr(hs, kind)(folder), call(kind))
    assert hs.load(str(folder)).parameters == {"b": 0.5, "g": 1}


def test_a_folder_is_plotted_as_its_result_is(stored):
    def labels(figure):
        return [(ax.get_title(), ax.get_xlabel(), ax.get_ylim()) for ax in figure.axes]

    assert labels(hs.plot(str(stored[1]))) == labels(hs.plot(hs.read(stored[1]))) != []


def test_arguments_override_those_of_a_folder(tmp_path):
    folder = call("run", out=tmp_path / "run", report=False).out
    assert_same_result(hs.run(folder, people=False, keep=3), hs.run(SIR, **FEW, keep=3))
    assert hs.run(folder, replicates=30, resume=True, report=False).out == folder
    assert hs.read(folder).replicates == 30
    assert hs.analyze(folder).r0 == hs.analyze(SIR).r0
    assert hs.load(hs.convert(folder, tmp_path / "m.toml")) == hs.load(folder)
    folder = call("extinction", out=tmp_path / "extinction", report=False).out
    asked = hs.extinction(folder, before=10).to_dict()
    assert (asked["by"], asked["before"], asked["of"]) == (None, 10, "infection")


def test_no_stored_table_holds_nan(stored):
    for path in stored[1].rglob("*.parquet"):
        for column in pq.read_table(path).columns:
            assert not pa.types.is_floating(column.type) or not pc.any(pc.is_nan(column)).as_py()


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
@pytest.mark.parametrize("output", SIR["outputs"])
def test_an_undefined_output_is_null_so_that_means_agree(output, method, tmp_path):
    result = hs.run(SIR, **FEW, method=method, out=tmp_path, report=False)
    table = pq.read_table(tmp_path / "trajectories", filters=[("time", "=", 2)])
    assert 0 < table[output].null_count == table["I"].to_pylist().count(0) < 20
    expected = result.summary.set_index(["time", "variable"]).loc[(2, output), "mean"]
    assert pc.mean(table[output]).as_py() == pytest.approx(expected)
    assert np.isnan(result.trajectories[output]).equals(result.trajectories["I"] == 0)


def test_a_row_of_a_dataframe_sets_values():
    draws, base = pd.DataFrame({"g": [3.0, 4.0], "I": [5, 6]}), hs.load(SIR)
    rows = [draws.iloc[0], next(draws.itertuples(index=False)), draws.convert_dtypes().iloc[0]]
    for row in [*rows, draws.to_records(index=False)[0], {"g": np.array(3.0), "I": np.uint8(5)}]:
        assert base.set(row) == base.set(g=3, I=5)


@pytest.mark.parametrize(
    "several",
    [np.array, pd.Series, pd.Index, pd.array, lambda v: pd.Series(v, list("xyz")[: len(v)])],
    ids=["array", "Series", "Index", "extension array", "labelled Series"],
)
def test_arrays_stand_for_lists(several):
    def document(wrap):
        schedule = {"times": wrap([0, 2]), "values": wrap([0.5, 0.25])}
        more = {"schedules": {"b": schedule}, "sweep": {"g": wrap([1, 2])}}
        return SIR | more | {"infected": wrap(["I"])}

    assert hs.load(document(several)) == hs.load(document(list))
    assert hs.load(SIR, infected=several(["S", "I"])).infected == ("S", "I")
    assert hs.sweep(SIR, {"g": several([1, 2])}, **FEW).points["g"].tolist() == [1, 2]
    names = ["branching", "simulate"]
    assert list(hs.extinction(SIR, estimator=several(names), **FEW).estimates) == names
    assert hs.validate(SIR, scales=several([1, 2]), **FEW).arguments["scales"] == [1, 2]
    figure = hs.plot(hs.ode(SIR), variables=several(["I", "S"]))
    assert len(figure.axes) == len(hs.plot(hs.ode(SIR), variables=["I", "S"]).axes)


def test_series_and_scalars_stand_for_tables_and_numbers(tmp_path):
    table = pd.DataFrame({"times": [0, 2], "values": [0.5, 0.25]})
    given = {"parameters": pd.Series(SIR["parameters"]), "schedules": {"b": table}}
    assert hs.load(SIR | given) == hs.load(SIR | {"schedules": {"b": table.to_dict("list")}})
    assert len(hs.sweep(SIR, pd.Series({"g": [1, 2], "b": "0:1:3"}), **FEW).points) == 6
    numbers = {"replicates": np.float32(20), "seed": np.array(1), "keep": np.array(15)}
    more = {"people": np.True_, "workers": np.int8(1), "method": np.str_("auto")}
    result = hs.run(SIR, **numbers, **more, out=np.str_(tmp_path), report=np.False_)
    assert_same_result(result, call("run"))
    assert result.time_to(pd.Index(["I"])).equals(result.time_to("I"))
    arms = pd.Series([hs.load(SIR).set(g=2), hs.load(SIR).set(g=3)])
    assert len(hs.compare(SIR, arms, **FEW).to_dict()["scenarios"]) == 2


TABLE = pd.DataFrame({"g": [3.0, 4.0]})
DATES = pd.date_range("2020", periods=2)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda s: s.set(TABLE), "one row"),
        (lambda s: s.set(TABLE["g"]), "names with their values"),
        (lambda s: s.set(np.ones(2)), "names with their values"),
        (lambda s: s.set(pd.Series([1, 2], ["g", "g"])), "'g' twice"),
        (lambda s: s.set(g=TABLE["g"]), "should be a number"),
        (lambda s: s.set(g=pd.NA), "g: should be a valid number"),
        (lambda s: s.set(pd.Series({"g": np.nan})), "finite"),
        (lambda s: s.set(g=np.ma.masked), "masked"),
        (lambda s: s.set(g=np.timedelta64(3, "ns")), "durations"),
        (lambda s: hs.load(TABLE), "not DataFrame"),
        (lambda s: hs.load(SIR | {"parameters": TABLE}), "parameters: A whole DataFrame"),
        (lambda s: hs.load(SIR | {"schedules": {"b": {"times": DATES}}}), "b.times: Dates"),
        (lambda s: hs.load(s, infected=np.arange(2)), "infected must be a name"),
        (lambda s: hs.sweep(s, TABLE), "every combination"),
        (lambda s: hs.sweep(s, {"g": np.ones((2, 2))}), "finite numbers"),
        (lambda s: hs.sweep(s, {"g": pd.array([1, None])}), "finite numbers"),
        (lambda s: hs.run(s, replicates=np.array([5, 6])), "replicates"),
        (lambda s: hs.run(s, seed=pd.NA), "seed is a missing value"),
        (lambda s: hs.run(s, overwrite=pd.Series([False])), "overwrite must be True or False"),
        (lambda s: hs.extinction(s, estimator=np.int64(1)), "estimator must be a name"),
        (lambda s: hs.extinction(s, of=np.array(["infection", "x"])), "of cannot be"),
        (lambda s: hs.extinction(s, of=pd.NA), "of is a missing value"),
        (lambda s: hs.validate(s, scales=TABLE), "scales: A whole DataFrame"),
        (lambda s: hs.plot(hs.ode(s), variables=np.int64(1)), "variables must be a name"),
    ],
)
def test_values_that_make_no_sense_are_refused(attempt, message):
    with pytest.raises(hs.InputError, match=message):
        attempt(hs.load(SIR))
