"""What is drawn for each analysis, against its own tables."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hivstoch as hs
from tests.render.models import SIR, band, line, rows, titles
from tests.support import case


def test_sensitivity_bars_are_ranked_and_a_null_is_named(stored):
    result = stored("analyze")
    (ax,) = hs.plot(result).axes
    assert rows(ax) == ["beta", "gamma"]
    assert_allclose([bar.get_width() for bar in ax.patches], [1, -2 / 3], rtol=1e-6)
    table = result.tables["sensitivity"].assign(index=[np.nan, -0.5])
    (ax,) = hs.plot(replace(result, tables={"sensitivity": table})).axes
    assert dict(zip(rows(ax), (text.get_text() for text in ax.texts), strict=True)) == {
        "gamma": "−0.5",
        "beta": "undefined",
    }


def test_extinction_has_a_curve_for_each_estimator(stored):
    result = stored("extinction")
    (ax,), curves = hs.plot(result).axes, dict(list(result.curve.groupby("estimator")))
    assert set(curves) == {"simulate", "branching"}
    for name, curve in curves.items():
        assert_array_equal(line(ax, name), curve[["time", "probability"]])
    assert_array_equal(band(ax, 0, curves["simulate"]["time"]), curves["simulate"][["low", "high"]])
    assert ax.get_yscale() == "linear"


def test_a_rare_extinction_is_in_view_on_a_log_axis():
    result = hs.extinction(case("sis-rare"), estimator=["master"])
    (ax,) = hs.plot(result).axes
    assert ax.get_yscale() == "log"
    assert 1e-13 < ax.get_ylim()[0] < result.probability < ax.get_ylim()[1] < 1e-7


def test_estimates_before_a_level_stand_side_by_side():
    result = hs.extinction(SIR, before=10)
    (ax,) = hs.plot(result).axes
    assert rows(ax) == ["simulate", "branching"]
    for row, (name, found) in enumerate(result.estimates.items()):
        assert_array_equal(line(ax, f"{name} estimate"), [[found["probability"], row]])
        assert ax.get_xlim()[0] <= found["low"] <= found["high"] <= ax.get_xlim()[1]


def test_validation_shows_the_gap_by_scale_and_the_survivors(stored):
    result = stored("validate")
    (ax,) = hs.plot(result).axes
    assert_allclose(line(ax, "Largest gap"), result.scales[["scale", "gap"]] * [1, 100])
    (ax,) = hs.plot(result, "means", variables=["I"]).axes
    own = result.means.query("scale == 1 and variable == 'I'")
    for label in ("mean", "survivors", "ODE"):
        assert_array_equal(line(ax, label), own[["time", label.lower()]])


def test_each_cell_of_the_heat_map_is_its_point(stored):
    result = stored("grid")
    ax = hs.plot(result).axes[0]
    expected = result.points.pivot(index="beta", columns="gamma", values="extinction")
    assert_array_equal(ax.collections[0].get_array(), expected)
    assert rows(ax) == ["1", "1.6"]
    # R0 is 43/40*beta*(1/gamma + 1/2), which is below 1 only at gamma 8 and beta 1.
    border = line(ax, "R0 = 1").reshape(-1, 3, 2)[:, :2].mean(axis=1)
    assert sorted(map(tuple, border)) == [(1.5, 0), (2, 0.5)]


def test_r0_of_one_is_marked_where_it_is_and_not_by_interpolation():
    result = hs.sweep(SIR, {"gamma": [12, 0.5]})
    (ax,) = hs.plot(result, "extinction").axes
    assert_array_equal(line(ax, "extinction"), result.points[["gamma", "extinction"]][::-1])
    assert line(ax, "R0 = 1")[0, 0] == pytest.approx(1 / (40 / 43 / 1.5 - 0.5), abs=0.01)


def test_curves_hold_the_other_name_nearest_its_own_value(stored):
    result = stored("grid")
    (ax,) = hs.plot(result, "curves", variables=["I"]).axes
    own = result.summary.query("variable == 'I' and gamma == 2 and beta == 1.6")
    assert_array_equal(line(ax, "gamma = 2"), own[["time", "mean"]])


def test_a_sample_shows_its_correlations(stored):
    result = stored("sample")
    figure = hs.plot(result, variables=["final S"])
    own = result.correlations.query("outcome == 'final S'")
    assert rows(figure.axes[0]) == list(own["parameter"])
    assert_allclose([bar.get_width() for bar in figure.axes[0].patches], own["prcc"], atol=0.005)


def test_a_comparison_leads_with_infections_averted(stored):
    result = stored("compare")
    (ax,), (arm,) = hs.plot(result).axes, result.scenarios
    averted = arm["infections_averted"]
    assert line(ax, arm["scenario"])[-1, 1] == averted["mean"] > 0
    assert_allclose(band(ax, 0, [8])[0], [averted["low"], averted["high"]])
    figure = hs.plot(result, "differences")
    assert titles(figure)[:2] == ["infections", "S"]
    own = result.summary.query("variable == 'S'")
    assert_array_equal(line(figure.axes[1], arm["scenario"]), own[["time", "mean"]])
