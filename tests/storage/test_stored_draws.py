"""Results with draws that were stored with a release open, and repeat from their folders."""

import shutil

import pytest

import hivstoch as hs
from tests.support import DATA


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(DATA / "draws", tmp_path / "draws")


def test_a_run_keeps_its_table(stored):
    result = hs.read(stored / "run")
    assert result.outcomes["beta"].tolist() == [1, 1.5, 2, 2.5, 3, 1, 1.5, 2]
    assert result.trajectories.query("time == 0")["I"].tolist() == [2, 4, 1, 5, 3, 2, 4, 1]
    assert set(result.correlations["parameter"]) == {"beta", "I"}
    assert "Each replicate has its own beta, I" in hs.report(result.out).read_text("utf-8")
    again = hs.run(result.out, method="ode")
    for column in ("ode", "ode_sd"):
        assert again.summary[column].tolist() == pytest.approx(result.summary[column].tolist())


def test_a_comparison_keeps_what_it_did_to_each_draw(stored):
    result = hs.read(stored / "compare")
    assert "0.7*beta" in result.labels[0]
    assert "The chance that it averts any" in hs.report(result.out).read_text("utf-8")
    again = hs.compare(result.out, method="ode").summary["ode"]
    assert again.tolist() == pytest.approx(result.summary["ode"].tolist(), abs=1e-5)


def test_an_analysis_keeps_its_draws(stored):
    result = hs.read(stored / "analyze")
    outcomes = result.outcomes
    assert outcomes["r0"].tolist() == pytest.approx((outcomes["beta"] / outcomes["g"]).tolist())
    assert result.r0_draws["above_one"] == (outcomes["r0"] > 1).mean()
    assert "Over 8 draws from the priors" in hs.report(result.out).read_text("utf-8")
    assert hs.analyze(result.out).r0_draws == pytest.approx(result.r0_draws)
