"""Figures of a sampled sweep: partial rank correlation coefficients (PRCC) and scatter plots."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from matplotlib.lines import Line2D

from hivstoch.analysis.sweep.result import Sweep
from hivstoch.render.drawing.bars import ROW, signed_bars
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import BLUE, GREY, RED, Chart, Plot, remark
from hivstoch.render.plots.sweep_slices import ended_label, has

_MOST_OUTCOMES = 9
_TITLES = {"r0": "R₀", "extinction": "chance of having ended"}


def plots(result: Sweep) -> dict[str, Plot]:
    outcomes = list(result.correlations["outcome"].unique())
    found = {
        "correlations": Plot(
            "How strongly each outcome rises (+1) or falls (−1) with each varied name, once the "
            "others are allowed for. A final value is the mean at the end.",
            partial(_correlations, result),
            outcomes,
            _MOST_OUTCOMES,
            usual=result.shown_outcomes,
        )
    }
    if has(result, "extinction"):
        found["extinction"] = Plot(
            f"{ended_label(result.scenario)} at each point, against each varied name.",
            partial(_scatter, result),
            list(result.columns),
        )
    return found


def _correlations(result: Sweep, chosen: Sequence[str] = ("",)) -> Chart:
    table, names = result.correlations, list(result.columns)
    titles, height = [_TITLES.get(key, key) for key in chosen], ROW * max(len(names), 3)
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
