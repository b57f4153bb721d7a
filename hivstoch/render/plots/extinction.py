"""Figures of `extinction`: the probability over time, and the estimates side by side."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hivstoch.analysis.extinction.result import Extinction
from hivstoch.render.drawing.axis_labels import time_axis
from hivstoch.render.drawing.bars import name_rows
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import Chart, Plot, band, series
from hivstoch.render.drawing.ticks import log_axis
from hivstoch.text.numbers import moment, percent

_ORDER = ("simulate", "branching", "master", "splitting")  # fixes each one's colour
_RARE = 1e-3


def plots(result: Extinction) -> dict[str, Plot]:
    table = result.tables["estimates"]
    ranges = "Ranges are 95% intervals"
    ranges += ", and for master its bounds." if "master" in {*table["estimator"]} else "."
    if _is_rare(table) and (table["probability"] == 0).any():
        ranges += " The log axis has no zero, so a hollow triangle marks that estimate's upper end."
    side_by_side = Plot(f"The estimates side by side. {ranges}", partial(_estimates, result))
    if "curve" not in result.tables:
        return {"estimates": side_by_side}
    caption = f"The chance that {result.facts['of']} has ended by each time. {ranges}"
    is_blank = not table["probability"].any()
    over_time = {"probability": Plot(caption, partial(_over_time, result), is_blank=is_blank)}
    return over_time | ({"estimates": side_by_side} if len(table) > 1 or is_blank else {})


def _is_rare(estimates: pd.DataFrame) -> bool:
    return bool(estimates["probability"].between(0, _RARE, inclusive="neither").any())


def _style(estimator: str, marked: bool = False) -> dict[str, Any]:
    return series(_ORDER.index(estimator), marked)


def _over_time(result: Extinction) -> Chart:
    estimates, curves = result.tables["estimates"], result.curve
    is_log, end = _is_rare(estimates), result.facts["by"]
    key = [(Line2D([], [], **_style(name, marked=True)), name) for name in estimates["estimator"]]
    chart, (ax,) = panels(result.scenario.title, [""], time_axis(result.scenario), key)
    for name, rows in curves.groupby("estimator", sort=False):
        chance = rows["probability"].replace(0, np.nan) if is_log else rows["probability"]
        ax.plot(rows["time"].to_numpy(), chance.to_numpy(), label=name, **_style(name))
        if rows["low"].notna().any() and chance.notna().any():
            band(ax, rows["time"], rows["low"], rows["high"], _style(name)["color"])
    for row in estimates.itertuples():
        _estimate(ax, row, end, is_log, upright=True)
    ax.set_xlim(result.scenario.settings.start, end)
    ax.set_ylabel(f"Chance that {result.facts['of']} has ended")
    top = max(estimates["high"].max(), estimates["probability"].max()) or 1
    if is_log:
        ax.set_ylim(max(_least_positive(estimates) / 1000, 1e-300), min(3 * top, 1.5))
        log_axis(ax, "y")
    else:
        ax.set_ylim(-0.02 * top, 1.05 * top)
    return chart


def _least_positive(estimates: pd.DataFrame) -> float:
    values = estimates[["probability", "low", "high"]].to_numpy(float)
    return values[values > 0].min()


def _estimate(ax: Axes, row: Any, place: float, is_log: bool, upright: bool) -> None:
    """Draw an estimate and its interval, at position `place` on the other axis."""
    look, value = _style(row.estimator, marked=True), row.probability
    if is_log and value == 0:
        look.update(marker="v" if upright else "<", mfc="white")
        value = row.high or np.nan
    turn = slice(None, None, 1 if upright else -1)
    ax.plot(*([place] * 2, [row.low, row.high])[turn], color=look["color"], lw=1.8)
    ax.plot(*([place], [value])[turn], label=f"{row.estimator} estimate", clip_on=False, **look)


def _estimates(result: Extinction) -> Chart:
    table, facts = result.tables["estimates"], result.facts
    if facts["by"] is None:
        event = f"ends before {facts['before']:,} people are infected at once"
    else:
        event = f"has ended by {moment(result.scenario, facts['by'])}"
    xlabel, is_log = f"Chance that {facts['of']} {event}", _is_rare(table)
    chart, (ax,) = panels(result.scenario.title, [""], xlabel, height=0.36 * len(table), right=0.9)
    beside = ax.get_yaxis_transform()
    for place, row in enumerate(table.itertuples()):
        _estimate(ax, row, place, is_log, upright=False)
        ax.text(1.03, place, percent(row.probability), va="center", transform=beside)
    low = table[["probability", "low"]].min().min()
    high = table[["probability", "high"]].max().max()
    if is_log:
        ax.set_xlim(_least_positive(table) / 2, min(2 * high, 1))
        log_axis(ax, "x")
    else:
        room = 0.15 * (high - low) if high - low > 1e-4 * high else 0.05
        ax.set_xlim(max(low - room, 0), min(high + room, 1))
    name_rows(ax, list(table["estimator"]))
    return chart
