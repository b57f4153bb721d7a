"""Figures of `run`: the ensemble beside its ODE, and the chance of extinction over time."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hivstoch.engine.methods import METHODS
from hivstoch.ensemble import binomial
from hivstoch.ensemble.headline import endings_seen
from hivstoch.ensemble.ode_result import about
from hivstoch.ensemble.result import Result
from hivstoch.render.drawing.axis_labels import from_zero, headings, time_axis, unit
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import (
    BLUE,
    GREY,
    INNER,
    ODE,
    OUTER,
    RED,
    Chart,
    Plot,
    band,
    remark,
    series,
)
from hivstoch.render.plots import people
from hivstoch.render.plots.breakdown import Breakdown, case, overview
from hivstoch.render.plots.prcc import correlations_plot
from hivstoch.text.numbers import counted

_PATHS = 3
_MEAN: dict[str, Any] = {"color": "#08306b", "lw": 1.6}
_MEDIAN: dict[str, Any] = {"color": BLUE, "lw": 0.9, "linestyle": (0, (1, 1.2))}
_PATH: dict[str, Any] = {"color": GREY, "lw": 0.45}
_ODE_EDGE: dict[str, Any] = {"color": RED, "lw": 0.6}
_ODE_KEY: dict[str, Any] = {"facecolor": "#d6dde0", "edgecolor": RED, "lw": 0.6}  # as over OUTER
_WITH_DRAWS = (
    " The thin red lines hold 95% of the ODEs of the draws: that much of the spread is uncertainty "
    "about the values, and what lies beyond them is chance."
)


def plots(result: Result) -> dict[str, Plot]:
    scenario, variables = result.scenario, list(result.facts["final"])
    breakdown = Breakdown(
        about(scenario),
        variables,
        lambda: [case("", result.summary)],
        partial(unit, scenario),
        "The mean of the replicates over time",
    )
    found = {
        "ensemble": Plot(
            "Each variable over time: the mean and the median of the replicates, and the ranges "
            "that hold the middle 50% and 95% of them at each time."
            f"{_WITH_DRAWS * _has_ode_band(result)}",
            partial(_ensemble, result),
            variables,
            usual=overview(scenario.compartments, variables),
            by=breakdown,
        ),
        **breakdown.large_outputs(),
    }
    if result.facts["ended"]:
        found["ended"] = Plot(
            "The chance of having ended by each time, with its 95% interval. Transmission has "
            "ended when no one is left who can infect or can come to, and infection when no one "
            "is infected.",
            partial(_ended, result),
            is_blank=not endings_seen(result.facts),
        )
    if len(result.tables.get("correlations", ())):
        found["correlations"] = correlations_plot(
            result,
            "How strongly each final value of the ODE rises (+1) or falls (−1) with each drawn "
            "name, once the others are allowed for.",
        )
    if result.has_people:
        found |= people.plots(result)
    return found


def _has_ode_band(result: Result) -> bool:
    return "draws" in result.facts and METHODS[result.method].is_stochastic


def _ensemble(result: Result, chosen: Sequence[str]) -> Chart:
    scenario, summary = result.scenario, result.summary
    kept = result.tables.first("trajectories", _PATHS) if result.facts["kept"] else None
    paths = [] if kept is None else [path for _, path in kept.groupby("replicate")]
    ode = "Mean of the ODEs" if "draws" in result.facts else "ODE"
    key = [
        (Line2D([], [], **_MEAN), f"Mean of {result.replicates:,}"),
        *[(Line2D([], [], **ODE), ode)] * bool(summary["ode"].notna().any()),
        (Line2D([], [], **_MEDIAN), "Median"),
        (Patch(color=INNER, lw=0), "Middle 50%"),
        (Patch(color=OUTER, lw=0), "Middle 95%"),
        *[(Line2D([], [], **_PATH), counted(len(paths), "sample path"))] * bool(paths),
        *[(Patch(**_ODE_KEY), "Middle 95% of the ODEs")] * _has_ode_band(result),
    ]
    chart, axes = panels(scenario.title, headings(scenario, chosen), time_axis(scenario), key)
    by_variable = summary.groupby("variable", observed=True)
    for ax, name in zip(axes, chosen, strict=True):
        _fan(ax, by_variable.get_group(name), [(path["time"], path[name]) for path in paths])
        if _has_ode_band(result):
            _ode_band(ax, by_variable.get_group(name))
        from_zero(ax)
        ax.set_ylabel(unit(scenario, name))
    return chart


def _fan(ax: Axes, rows: pd.DataFrame, paths: Sequence[tuple[pd.Series, pd.Series]]) -> None:
    """Draw a fan chart: quantile bands, sample paths, the median, the mean and the ODE."""
    times = rows["time"].to_numpy()
    band(ax, times, rows["q025"], rows["q975"], OUTER, alpha=1)
    band(ax, times, rows["q25"], rows["q75"], INNER, alpha=1)
    for x, y in paths:
        ax.plot(x.to_numpy(), y.to_numpy(), label="path", **_PATH)
    ax.plot(times, rows["q50"].to_numpy(), label="median", **_MEDIAN)
    ax.plot(times, rows["mean"].to_numpy(float), label="mean", **_MEAN)
    ax.plot(times, rows["ode"].to_numpy(float), label="ODE", **ODE)
    ax.set_xlim(times[0], times[-1])
    if rows[["q50", "ode"]].isna().all(axis=None):
        remark(ax, "undefined")


def _ode_band(ax: Axes, rows: pd.DataFrame) -> None:
    band(ax, rows["time"], rows["ode_q025"], rows["ode_q975"], RED, alpha=0.08)
    for edge in ("ode_q025", "ode_q975"):
        ax.plot(rows["time"].to_numpy(), rows[edge].to_numpy(float), label=edge, **_ODE_EDGE)


def _ended(result: Result) -> Chart:
    table, monitored = result.tables["ended"], list(result.facts["ended"])
    key = [(Line2D([], [], **series(k)), total.capitalize()) for k, total in enumerate(monitored)]
    chart, (ax,) = panels(result.scenario.title, [""], time_axis(result.scenario), key, height=2.3)
    for number, total in enumerate(monitored):
        look, shares = series(number), table[total].to_numpy()
        low, high = binomial.interval(np.rint(shares * result.replicates), result.replicates)
        band(ax, table["time"], low, high, look["color"])
        ax.plot(table["time"].to_numpy(), shares, label=total, **look)
    top = min(1.25 * ax.dataLim.y1, 1)
    ax.set(ylabel="Chance of having ended", ylim=(-0.02 * top, 1.02 * top))
    return chart
