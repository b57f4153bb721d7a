from functools import reduce

import numpy as np
import pytest

import hivstoch as hs
from hivstoch.engine.kernels.quantiles import MOST
from hivstoch.ensemble.summary import QUANTILES, Summary, summarise
from tests.support import case, model

SAMPLES = {
    "normal far from zero": lambda r, n: r.normal(1e12, 3, n),
    "heavy tail": lambda r, n: r.lognormal(0, 3, n),
    "two modes": lambda r, n: np.where(
        r.random(n) < 0.03, r.normal(1e6, 1e4, n), r.normal(0, 1, n)
    ),
    "mostly zero": lambda r, n: np.where(r.random(n) < 0.7, 0, r.exponential(1e-9, n)),
    "an early outlier": lambda r, n: np.append(1e4, r.normal(0, 1, n - 1)),
    "wide counts": lambda r, n: r.poisson(1e9, n).astype(float),
}


@pytest.mark.parametrize("chunk", [7, 4096])
@pytest.mark.parametrize("shape", SAMPLES)
def test_quantiles_are_close_to_the_samples_own_in_bounded_memory(shape, chunk):
    sample = SAMPLES[shape](np.random.default_rng(1), 30 * chunk + 7000)
    parts = (summarise(part[None]) for part in np.split(sample, range(chunk, len(sample), chunk)))
    summary = reduce(Summary.__add__, parts)
    assert len(summary.value) <= MOST
    assert summary.mean[0] == pytest.approx(sample.mean(), rel=1e-12)
    assert summary.sd[0] == pytest.approx(sample.std(ddof=1), rel=1e-4)
    for label, share in QUANTILES.items():
        assert (
            abs(summary.quantiles()[label][0] - np.quantile(sample, share)) <= 0.05 * sample.std()
        )


@pytest.mark.parametrize(("spread", "within"), [(2, 0.01), (4, 0.04), (9, 0.08)])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_small_quantiles_of_a_skewed_sample_keep_their_digits(spread, within, sign):
    sample = sign * np.random.default_rng(1).lognormal(5, spread, (9, 4000))
    summary = reduce(Summary.__add__, (summarise(part[None]) for part in sample))
    assert len(summary.value) <= MOST
    for label, share in QUANTILES.items():
        wanted = pytest.approx(np.quantile(sample, share), rel=within)
        assert summary.quantiles()[label][0] == wanted


@pytest.mark.parametrize(
    ("source", "replicates"),
    [("sicat", 9000), ("sicat", 2), (case("growth"), 9000), ("seir", 1500)],
)
def test_the_summary_is_that_of_the_trajectories(source, replicates):
    result = hs.run(source, until=5, every=1, replicates=replicates, seed=1)
    groups = (
        result.trajectories.drop(columns="replicate")
        .melt("time")
        .groupby(["time", "variable"])["value"]
    )
    summary = result.summary.set_index(["time", "variable"]).sort_index()
    assert np.allclose(summary["mean"], groups.mean(), rtol=1e-12)
    assert np.allclose(summary["sd"], groups.std(), rtol=1e-9)
    for label, share in QUANTILES.items():
        assert ((summary[label] - groups.quantile(share)).abs() <= 0.05 * summary["sd"]).all()


def test_the_summary_and_outcomes_cover_replicates_that_are_not_kept():
    whole, some, none = (
        hs.run("sicat", every=73, replicates=5000, seed=1, keep=keep) for keep in (None, 4100, 0)
    )
    assert some.trajectories.equals(whole.trajectories.query("replicate < 4100"))
    assert none.trajectories.dtypes.equals(whole.trajectories.dtypes)
    assert none.trajectories.empty
    assert none.summary.equals(whole.summary)
    assert none.outcomes.equals(whole.outcomes)


def test_outcomes_agree_with_the_trajectories():
    result = hs.run("sicat", until=90, replicates=500, seed=1)
    table = result.trajectories.merge(result.outcomes, on="replicate")
    for column, members in (
        ("transmission_ended", ["I", "C", "A"]),
        ("infection_ended", ["I", "C", "A", "T"]),
    ):
        assert (table[members].sum(axis=1) == 0).equals(table[column] <= table["time"])
    assert 0 < result.outcomes["transmission_ended"].isna().sum() < 500


def test_an_undefined_output_is_left_out_and_said_to_be():
    result = hs.run(model({"X": 1}, {"X ->": "X"}, outputs={"share": "X/X"}), seed=1)
    assert result.summary["mean"].iloc[-1] == 1
    assert any("share is undefined" in note for note in result.notes)
