"""What each alternative changes, over time."""

from collections.abc import Sequence
from functools import partial

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hivstoch.render.drawing.axis_labels import headings, time_axis, unit
from hivstoch.render.drawing.panels import Key, panels
from hivstoch.render.drawing.style import GREY, Chart, Plot, band, series
from hivstoch.storage.result_base import ResultBase


def plots(result: ResultBase) -> dict[str, Plot]:
    base, counter = result.scenario.name, result._facts["infections"]
    variables = list(result._tables["summary"]["variable"].unique())
    averted = Plot(
        f"The mean number of infections averted so far against {base}, with its 95% interval. "
        "Below zero, infections are added.",
        partial(_averted, result),
    )
    differences = Plot(
        f"Each alternative minus {base}: the mean difference, with its 95% interval.",
        partial(_differences, result),
        sorted(variables, key=lambda key: key != counter),
    )
    has_averted = any(arm["infections_averted"] for arm in result._facts["scenarios"])
    return ({"averted": averted} if has_averted else {}) | {"differences": differences}


def _labels(result: ResultBase) -> list[str]:
    return [arm["scenario"] for arm in result._facts["scenarios"]]


def _key(result: ResultBase) -> Key:
    return [(Line2D([], [], **series(k)), label) for k, label in enumerate(_labels(result))]


def _averted(result: ResultBase) -> Chart:
    scenario, table = result.scenario, result._tables["summary"]
    chart, (ax,) = panels(scenario.title, [""], time_axis(scenario), _key(result))
    _lines(ax, table[table["variable"] == result._facts["infections"]], _labels(result), -1)
    ax.set_ylabel("Infections averted so far")
    return chart


def _differences(result: ResultBase, chosen: Sequence[str]) -> Chart:
    scenario, groups = result.scenario, result._tables["summary"].groupby("variable")
    names = headings(scenario, chosen)
    chart, axes = panels(scenario.title, names, time_axis(scenario), _key(result))
    for ax, name in zip(axes, chosen, strict=True):
        _lines(ax, groups.get_group(name), _labels(result), 1)
        ax.set_ylabel(f"Δ {unit(scenario, name).lower()}")
    return chart


def _lines(ax: Axes, table: pd.DataFrame, labels: Sequence[str], sign: int) -> None:
    ax.axhline(0, color=GREY, lw=0.6)
    for number, label in enumerate(labels):
        rows, look = table[table["scenario"] == label], series(number)
        band(ax, rows["time"], sign * rows["low"], sign * rows["high"], look["color"])
        ax.plot(rows["time"].to_numpy(), sign * rows["mean"].to_numpy(), label=label, **look)
