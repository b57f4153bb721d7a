import numpy as np
import pandas as pd
import pytest

import hivstoch as hs
from hivstoch.analysis.sweep.design import points
from hivstoch.engine.codegen import cache
from hivstoch.ensemble.correlations import correlations
from tests.support import ROOT, case, model

RUN = {"until": 60, "every": 20, "replicates": 300, "seed": 1}


def test_each_point_is_what_the_other_functions_give(tmp_path):
    found = hs.sweep(
        "sicat", {"beta1": "0.0005:0.002:4", "I": [1, 10]}, **RUN, out=tmp_path, report=False
    )
    assert found.points[["beta1", "I"]].to_numpy().tolist() == [
        [b, i] for b in (0.0005, 0.001, 0.0015, 0.002) for i in (1, 10)
    ]
    scenario, rows = (
        hs.load("sicat").set(beta1=0.002, I=1),
        pd.read_parquet(tmp_path / "summary.parquet").query("point == 6"),
    )
    summary = hs.run(scenario, **RUN).summary
    assert rows[summary.columns].reset_index(drop=True).equals(summary)
    chance = hs.extinction(scenario, estimator="simulate", **RUN).estimates["simulate"]
    expected = [2.387030125, chance["probability"], chance["low"], chance["high"]]
    assert rows[["r0", "extinction", "extinction_low", "extinction_high"]].iloc[
        0
    ].tolist() == pytest.approx(expected)


def test_one_compilation_serves_a_sweep_even_through_zero(monkeypatch):
    sources, kernel = set(), cache.kernel
    monkeypatch.setattr(cache, "kernel", lambda source: sources.add(source) or kernel(source))
    found = hs.sweep("sicat", {"beta3": [0, 1e-4], "S": [100, 200]}, **RUN)
    assert sum("for one model" in source for source in sources) == 1
    alone = hs.extinction(hs.load("sicat").set(beta3=0, S=100), estimator="simulate", **RUN)
    assert found.points["extinction"].iloc[0] == alone.probability


def test_a_sample_is_a_latin_hypercube_with_whole_people():
    found = hs.sweep(
        "sicat", {"beta1": "0:0.002", "u1": [0.01, 0.2], "I": "1:20"}, sample=40, **RUN
    )
    assert sorted(np.floor(found.points["beta1"] / 0.002 * 40)) == list(range(40))
    assert (found.points["I"] % 1 == 0).all()
    prcc = found.correlations.set_index(["outcome", "parameter"])["prcc"]
    assert prcc["r0", "beta1"] > 0.8
    assert prcc["r0", "u1"] < -0.5
    assert prcc["extinction", "beta1"] < -0.5


def test_the_seed_fixes_a_sample_and_each_name_fills_every_slice():
    ranges = {"beta1": [0, 1], "u1": [3, 2]}
    first, again, other = (points(hs.load("sicat"), ranges, 10, seed) for seed in (1, 1, 2))
    assert first == again != other
    for key, ends in ranges.items():
        assert sorted(int(10 * (point[key] - min(ends))) for point in first) == list(range(10))


def test_partial_rank_correlations_are_those_of_the_inverse_correlation_matrix():
    inputs = pd.DataFrame(np.random.default_rng(1).random((50, 3)), columns=list("abc"))
    outcome = pd.DataFrame(
        {"y": np.exp(inputs["a"]) - inputs["b"] ** 2 + np.sin(40 * inputs["c"]) / 5}
    )
    inverse = np.linalg.inv(inputs.join(outcome).corr("spearman"))
    assert correlations(inputs, outcome)["prcc"].tolist() == pytest.approx(
        -inverse[3, :3] / np.sqrt(inverse[3, 3] * np.diag(inverse)[:3])
    )


def test_a_model_without_infection_and_a_name_that_the_table_has():
    found = hs.sweep(
        model({"X": 0}, {"-> X": "mean"}, parameters={"mean": 1}), {"mean": [5, 50]}, seed=1
    )
    last = found.summary.query("time == 1")
    assert last["ode"].tolist() == pytest.approx(last["mean (varied)"].tolist())
    assert last[["r0", "extinction"]].isna().all(axis=None)
    assert "final X" in repr(found)


def test_every_note_is_kept():
    outputs = {f"y{k}": "X/X" for k in range(12)}
    scenario = model({"X": 0}, {"-> X": "a"}, parameters={"a": 1}, outputs=outputs)
    notes = hs.sweep(scenario, {"a": [1, 2]}, replicates=5, seed=1).notes
    assert [note.split()[0] for note in notes] == list(outputs)


def test_importation_at_a_middle_point_alone_is_found():
    scenario = model(
        {"I": 1}, {"-> I": "a*(2 - a)", "I ->": "I"}, parameters={"a": 0}, infected=["I"]
    )
    run = {"replicates": 5, "seed": 1}
    assert hs.sweep(scenario, {"a": [0, 1, 2]}, **run).to_dict()["imports"]
    assert not hs.sweep(scenario, {"a": [0, 2]}, **run).to_dict()["imports"]


@pytest.mark.ci
@pytest.mark.parametrize(
    "path", sorted((ROOT / "scenarios").glob("*.toml")), ids=lambda path: path.stem
)
def test_every_study_runs(path):
    scenario = hs.load(path)
    found = (hs.sweep if scenario.sweep else hs.run)(scenario, replicates=16, seed=1)
    assert found.summary[["mean", "ode"]].notna().all(axis=None)
    assert found.summary["time"].max() == scenario.settings.until


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        (None, "nothing to vary"),
        ({"bb": [1]}, "Cannot vary 'bb'.*Did you mean 'b'"),
        ({"b": "1:2"}, "low:high:count"),
        ({"b": []}, "finite numbers"),
        ({"b": "0:1:1000", "d": "0:1:1000"}, "Try `sample`"),
        ({"b": [1, 500]}, "With b = 500: I grows"),
        ({"I": [-1]}, "negative"),
    ],
)
def test_bad_sweeps(vary, message):
    with pytest.raises(hs.InputError, match=message):
        hs.sweep(case("birth-death"), vary)
