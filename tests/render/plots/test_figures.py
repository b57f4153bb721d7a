"""What is drawn for a run and an ODE, and how figures behave."""

import io
import sys
import warnings
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose, assert_array_equal

import hivstoch as hs
from hivstoch.ensemble import binomial
from hivstoch.render.drawing.ticks import tick_labels
from hivstoch.render.plots.people import forest
from tests.render.models import SIR, TITLE, band, legend, line, lines, rows, titles
from tests.support import DATA


def test_the_ensemble_shows_the_summary_the_paths_and_the_ode(stored):
    result = stored("run")
    figure = hs.plot(result)
    assert titles(figure) == ["S", "I", "_late", "infections"]
    for ax, name in zip(figure.axes, titles(figure), strict=True):
        own = result.summary[result.summary["variable"] == name]
        assert_array_equal(line(ax, "mean"), own[["time", "mean"]])
        assert_array_equal(line(ax, "median"), own[["time", "q50"]])
        assert_array_equal(line(ax, "ODE"), own[["time", "ode"]])
        assert_array_equal(band(ax, 0, own["time"]), own[["q025", "q975"]])
        assert_array_equal(band(ax, 1, own["time"]), own[["q25", "q75"]])
        third = result.trajectories.query("replicate == 2")
        assert_array_equal(lines(ax, "path")[2], third[["time", name]])
    assert (figure.axes[2].get_xlabel(), figure.axes[2].get_ylabel()) == ("Time (days)", "People")


def test_the_legend_leaves_out_paths_and_an_ode_that_are_missing():
    result = hs.run(SIR, keep=0)
    result.summary["ode"] = np.nan
    assert legend(hs.plot(result)) == ["Mean of 60", "Median", "Middle 50%", "Middle 95%"]


def test_the_chance_of_having_ended_has_its_interval(stored):
    result = stored("run")
    (ax,), table = hs.plot(result, "ended").axes, result.tables["ended"]
    assert_array_equal(line(ax, "infection"), table[["time", "infection"]])
    last = binomial.estimate(result.outcomes["transmission_ended"].count(), result.replicates)
    assert_allclose(band(ax, 0, [8])[0], [last["low"], last["high"]])


def test_the_table_from_ode_is_drawn_with_the_chosen_panels():
    table = hs.ode(SIR)
    figure = hs.plot(table, variables=["_late", "S"])
    assert titles(figure) == ["_late", "S"]
    assert_array_equal(figure.axes[1].lines[0].get_xydata(), table[["time", "S"]])
    assert figure.get_suptitle() == TITLE


def test_the_tree_links_each_case_to_its_infector(stored):
    result = stored("people")
    (ax,) = hs.plot(result, "tree").axes
    largest = result.cases["replicate"].value_counts(sort=False).idxmax()
    cases = result.cases[result.cases["replicate"] == largest].set_index("person")
    starts = {row: time for (time, row), _ in ax.collections[0].get_segments()}
    links = sorted((x, starts[above]) for (x, above), _ in ax.collections[1].get_segments())
    caused = cases.dropna(subset="infector")
    assert len(links) > 5
    assert_array_equal(
        links, np.transpose([caused["infected_at"], cases["infected_at"][caused["infector"]]])
    )


def test_a_cut_tree_keeps_ancestors_and_tells_a_second_infection_from_the_first():
    infectors = pd.array([None, None, 1, 2, 1, 0, 3], dtype="Int64")
    cases = pd.DataFrame({"person": [0, 1, 2, 1, 3, 4, 5], "infector": infectors})
    drawn = forest(cases, 4)
    assert list(drawn.index) == [1, 2, 3, 4]
    assert list(drawn["infector_row"]) == [-1, 0, 1, 2]


def test_timelines_show_each_stay(stored):
    result = stored("people")
    (ax,) = hs.plot(result, "timelines").axes
    replicate = int(ax.get_title("left").split()[1].rstrip(":"))
    moves = result.people[result.people["replicate"] == replicate]
    bars = [bar.get_paths()[0].get_extents() for bar in ax.collections if bar.get_label() == "I"]
    assert len(bars) == len(rows(ax)) > 5
    for bar, person in zip(bars, rows(ax), strict=True):
        own = moves[moves["person"] == int(person)]
        left = own.loc[own["from"] == "I", "time"]
        assert_allclose(bar.intervalx, [own.loc[own["to"] == "I", "time"].item(), [*left, 8][0]])
    assert "_late" in legend(ax.figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"figure": "ensembel"}, "Did you mean 'ensemble'"),
        ({"variables": ["infection"]}, "Did you mean 'infections'"),
        ({"variables": []}, "is empty"),
        ({"figure": "ended", "variables": ["S"]}, "Try the figure 'ensemble'"),
    ],
)
def test_a_wrong_name_is_refused_with_a_hint(stored, arguments, message):
    with pytest.raises(hs.InputError, match=message):
        hs.plot(stored("run"), **arguments)


def test_a_table_that_is_not_a_solution_is_refused(stored):
    with pytest.raises(hs.InputError, match="not this DataFrame"):
        hs.plot(stored("run").trajectories)


@pytest.mark.parametrize("format", ["png", "svg", "pdf"])
def test_dollars_and_missing_glyphs_save_in_silence_whatever_the_settings(stored, format):
    with mpl.rc_context({"text.usetex": True, "font.size": 30}), warnings.catch_warnings():
        warnings.simplefilter("error")
        before = dict.copy(mpl.rcParams)
        figure = hs.plot(stored("run"), variables="I")
        figure.savefig(io.BytesIO(), format=format, bbox_inches="tight")
        assert dict.copy(mpl.rcParams) == before


def test_a_log_scale_set_afterwards_has_typeset_labels(stored):
    (ax,) = hs.plot(stored("ode"), variables=["I"]).axes
    ax.set(ylim=(0.01, 10), yscale="log")
    assert ax.get_yticklabels()
    assert all(label.get_parse_math() for label in ax.get_yticklabels())


def test_a_figure_is_drawn_without_pyplot(stored, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # importing it now fails
    figure = hs.plot(stored("ode"))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None


def test_eighty_compartments_and_a_long_title_fit_without_overlap():
    table = hs.ode(DATA / "patches.toml", until=2)
    table.attrs["title"] = "A VERY WIDE TITLE " * 10
    figure = hs.plot(table)
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [artist.get_tightbbox(renderer) for artist in [*figure.axes, *figure.texts]]
    assert titles(figure) == list(table.columns[1:])
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([1990, 1995, 2000], ["1990", "1995", "2000"]),
        ([0, 5000, 10_000], ["0", "5,000", "10,000"]),
        ([2_100_000, 2_100_500], ["2,100,000", "2,100,500"]),
        ([0, 2000], ["0", "2,000"]),
        ([0, 5e8, 1e9], ["0", "5×10⁸", "10⁹"]),
        ([-0.1, 1e-17, 0.1], ["−0.1", "0.0", "0.1"]),
        ([0, 5e-5, 1e-4], ["0", "5×10⁻⁵", "10⁻⁴"]),
    ],
)
def test_tick_labels_are_short_and_true(values, labels):
    assert tick_labels(values, may_be_years=True) == labels
