"""Partial rank correlation coefficients (PRCC), and the scatter plots of a sampled sweep."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from matplotlib.lines import Line2D

from hivstoch.analysis.sweep.result import Sweep
from hivstoch.ensemble.correlations import shown_outcomes
from hivstoch.ensemble.levels import meanings
from hivstoch.render.drawing.axis_labels import with_meanings
from hivstoch.render.drawing.bars import ROW, signed_bars
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import BLUE, GREY, RED, Chart, Plot, remark
from hivstoch.render.plots.sweep_slices import ended_label, has
from hivstoch.storage.result_base import ResultBase

_MOST_OUTCOMES, _MOST_NAMES = 9, 20
_TITLES = {"r0": "R₀", "extinction": "chance of having ended"}


def correlations_plot(result: ResultBase, caption: str) -> Plot:
    """Return the figure of a result's table of correlations."""
    table = result.tables["correlations"]
    return Plot(
        caption,
        partial(_correlations, result),
        list(table["outcome"].unique()),
        _MOST_OUTCOMES,
        usual=shown_outcomes(table, result.scenario),
    )


def plots(result: Sweep) -> dict[str, Plot]:
    caption = (
        "How strongly each outcome rises (+1) or falls (−1) with each varied name, once the others "
        "are allowed for. A final value is the mean at the end."
    )
    found = {"correlations": correlations_plot(result, caption)}
    if has(result, "extinction"):
        found["extinction"] = Plot(
            f"{ended_label(result.scenario)} at each point, against each varied name.",
            partial(_scatter, result),
            list(result.columns),
            is_blank=not result.points["extinction"].any(),
        )
    return found


def _correlations(result: ResultBase, chosen: Sequence[str] = ("",)) -> Chart:
    table = result.tables["correlations"]
    strongest = table["prcc"].abs().groupby(table["parameter"], sort=False).max()
    names = list(
        strongest.index if len(strongest) <= _MOST_NAMES else strongest.nlargest(_MOST_NAMES).index
    )
    finals = {f"final {key}": text for key, text in meanings(result.scenario).items()}
    titles = with_meanings(finals, [_TITLES.get(key, key) for key in chosen])
    height = ROW * max(len(names), 3)
    chart, axes = panels(result.scenario.title, titles, "Partial rank correlation", height=height)
    for ax, outcome in zip(axes, chosen, strict=True):
        values = table[table["outcome"] == outcome].set_index("parameter")["prcc"]
        if values.empty:
            remark(ax, "The sample is too small for so many names.")
        else:
            signed_bars(ax, names, values.reindex(names).round(2).to_numpy(float), 1.9, 14)
        ax.set_xticks([-1, 0, 1])
    return chart


def _scatter(result: Sweep, chosen: Sequence[str]) -> Chart:
    points = result.points
    kinds: list[tuple[str, Any, dict[str, Any]]] = [
        ("R₀ ≤ 1", points["r0"] <= 1, {"marker": "o", "color": BLUE, "mfc": "none"}),
        ("R₀ > 1", points["r0"] > 1, {"marker": "^", "color": RED}),
        ("No R₀", points["r0"].isna(), {"marker": "x", "color": GREY}),
    ]
    groups = [(label, points[which], look) for label, which, look in kinds if which.any()]
    key = [(Line2D([], [], ls="", **look), label) for label, _, look in groups]
    chart, axes = panels(result.scenario.title, [""] * len(chosen), list(chosen), key)
    for ax, name in zip(axes, chosen, strict=True):
        for label, rows, look in groups:
            x = rows[result.columns[name]]
            ax.plot(x, rows["extinction"], ls="", ms=3, mew=0.7, label=label, **look)
        ax.set(ylabel="Chance of having ended", ylim=(-0.04, 1.04), xmargin=0.04)
    return chart
