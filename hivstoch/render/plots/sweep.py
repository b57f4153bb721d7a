"""Figures of a sweep over a grid: curves by value, outcomes by parameter, and a heat map."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.lines import Line2D
from scipy.optimize import brentq

from hivstoch.analysis.stability.next_generation import r0
from hivstoch.analysis.sweep.result import Sweep
from hivstoch.ensemble.ode_result import about
from hivstoch.errors import InputError
from hivstoch.model.flatten import flatten
from hivstoch.render.drawing.axis_labels import from_zero, headings, time_axis, unit
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import GREY, INK, Chart, Plot, series, short
from hivstoch.render.drawing.ticks import log_axis
from hivstoch.render.plots import heatmap, prcc
from hivstoch.render.plots.breakdown import Breakdown, Case, case, overview
from hivstoch.render.plots.sweep_slices import Slice, ended_label, evenly, has, name_axis

_MOST_LINES = 6
_MOST_CURVE_FIGURES = 3
_THRESHOLD: dict[str, Any] = {"linestyle": ":", "lw": 1.2}


def plots(result: Sweep) -> dict[str, Plot]:
    if "correlations" in result.tables:
        return prcc.plots(result)
    points, columns = result.points, result.columns
    names = [key for key in columns if points[columns[key]].nunique() > 1] or [*columns][:1]
    plane = Slice(result, names[:2])
    found = {"heatmap": heatmap.plot(plane)} if len(names) > 1 else {}
    variables = list(result.summary["variable"].unique())
    for number, key in enumerate(names[:_MOST_CURVE_FIGURES], 1):
        line = Slice(result, [key])
        breakdown = Breakdown(
            about(result.scenario),
            variables,
            partial(_ends, line),
            partial(unit, result.scenario),
            f"The mean over time, at the lowest and highest {key}{line.held}",
        )
        found["curves" if number == 1 else f"curves-{number}"] = Plot(
            f"The mean of each variable over time, by the value of {key}{line.held}.",
            partial(_curves, line),
            variables,
            usual=overview(result.scenario.compartments, variables),
            by=breakdown,
        )
        found |= breakdown.large_outputs() if number == 1 else {}
    against = f"against {names[0]}{plane.held}"
    if has(result, "extinction"):
        caption = f"The chance that transmission has ended, with its 95% interval, {against}."
        found["extinction"] = Plot(
            caption, partial(_against, plane, "extinction"), is_blank=not points["extinction"].any()
        )
    if has(result, "r0"):
        found["r0"] = Plot(f"R₀ {against}.", partial(_against, plane, "r0"))
    return found


def _ends(line: Slice) -> list[Case]:
    summary, points = line.result.summary, line.points.iloc[evenly(len(line.points), 2)]
    return [
        case(f"{line.names[0]} = {value:.6g}", summary[summary["point"] == point])
        for point, value in zip(points["point"], points[line.columns[0]], strict=True)
    ]


def _curves(line: Slice, chosen: Sequence[str]) -> Chart:
    scenario, summary, (name,) = line.result.scenario, line.result.summary, line.names
    points = line.points.iloc[evenly(len(line.points), _MOST_LINES)]
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(points)))
    labels = [f"{short(name, 24)} = {value:.6g}" for value in points[line.columns[0]]]
    key = [(Line2D([], [], color=c), label) for c, label in zip(shades, labels, strict=True)]
    key.append((Line2D([], [], color=GREY, **_THRESHOLD), "ODE"))
    chart, axes = panels(scenario.title, headings(scenario, chosen), time_axis(scenario), key)
    groups = summary[summary["point"].isin(points["point"])].groupby(["variable", "point"])
    for ax, variable in zip(axes, chosen, strict=True):
        for point, shade, label in zip(points["point"], shades, labels, strict=True):
            rows = groups.get_group((variable, point))
            ax.plot(rows["time"].to_numpy(), rows["mean"].to_numpy(), color=shade, label=label)
            ax.plot(rows["time"].to_numpy(), rows["ode"].to_numpy(float), color=shade, **_THRESHOLD)
        ax.set_ylabel(unit(scenario, variable))
        from_zero(ax)
    return chart


def _against(plane: Slice, outcome: str) -> Chart:
    """Plot an outcome against the first varied name, with a line for each value of the second."""
    scenario, name, column = plane.result.scenario, plane.names[0], plane.columns[0]
    lines = _lines(plane)
    is_chance = outcome == "extinction"
    marks = [_crossings(plane, rows) if is_chance else [] for _, rows in lines]
    key = [(Line2D([], [], **series(k, True)), text) for k, (text, _) in enumerate(lines) if text]
    if any(marks) or not is_chance:
        key.append((Line2D([], [], color=INK, **_THRESHOLD), "R₀ = 1"))
    chart, (ax,) = panels(scenario.title, [""], name_axis(scenario, name), key)
    for number, (label, rows) in enumerate(lines):
        x, look = rows[column].to_numpy(), series(number, marked=len(rows) <= 40)
        ax.plot(x, rows[outcome].to_numpy(), label=label or outcome, **look)
        if is_chance:
            ax.vlines(x, rows["extinction_low"], rows["extinction_high"], look["color"], lw=1)
        for mark in marks[number]:
            ax.axvline(mark, color=look["color"] if label else INK, label="R0 = 1", **_THRESHOLD)
    if is_chance:
        ax.set(ylabel=ended_label(scenario), ylim=(-0.03, 1.03))
    else:
        ax.axhline(1, color=INK, **_THRESHOLD)
        ax.set_ylabel("R₀")
    ax.margins(x=0.03)
    if _is_geometric(np.unique(plane.points[column])):
        log_axis(ax, "x")
    return chart


def _lines(plane: Slice) -> list[tuple[str, pd.DataFrame]]:
    if len(plane.names) == 1:
        return [("", plane.points)]
    name, groups = short(plane.names[1], 24), list(plane.points.groupby(plane.columns[1]))
    some = [groups[k] for k in evenly(len(groups), _MOST_LINES)]
    return [(f"{name} = {value:.6g}", rows) for value, rows in some]


def _is_geometric(values: np.ndarray) -> bool:
    """Return True if the values span decades, and so need a log axis."""
    return bool(
        values[0] > 0 and values[-1] > 30 * values[0] and np.median(values) < values[-1] / 5
    )


def _crossings(plane: Slice, rows: pd.DataFrame) -> list[float]:
    """Return the values at which R0 is 1, refined by root finding between grid points."""
    result, name = plane.result, plane.names[0]
    fixed = {key: rows[column].iloc[0] for key, column in result.columns.items()}

    def excess(value: float) -> float:
        return r0(flatten(result.scenario.set(fixed | {name: value}))) - 1

    known = list(zip(rows[plane.columns[0]], (rows["r0"] - 1).round(10), strict=True))
    found = [x for x, over in known if over == 0]
    for (a, over_a), (b, over_b) in pairwise(known):
        if over_a * over_b < 0:
            found.append(a + (b - a) * over_a / (over_a - over_b))
            # A start value has to stay whole.
            if result.scenario.layout.cells(name)[0] in result.scenario.parameters:
                with suppress(InputError, ValueError):
                    found[-1] = brentq(excess, a, b, xtol=1e-4 * (b - a))
    return found
