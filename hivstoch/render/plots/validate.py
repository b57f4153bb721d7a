"""Figures of `validate`: the gap to the ODE by scale, and the means at the smallest scale."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hivstoch.analysis.validation.result import Validation
from hivstoch.render.drawing.axis_labels import from_zero, headings, time_axis, unit
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import BLUE, GREEN, GREY, INK, ODE, Chart, Plot, band, series
from hivstoch.render.drawing.ticks import log_axis
from hivstoch.render.plots.breakdown import overview

_SURVIVORS: dict[str, Any] = {"color": GREEN, "linestyle": "-."}
_GUIDE: dict[str, Any] = {"color": GREY, "linestyle": ":", "lw": 1}
_TOLERANCE: dict[str, Any] = {"color": INK, "lw": 0.7}


def plots(result: Validation) -> dict[str, Plot]:
    means = result.means
    first = means[means["scale"] == means["scale"].iloc[0]]
    return {
        "error": Plot(
            "The largest gap between the ensemble's mean and the ODE, over all times and "
            "variables, as the population grows. A gap below the sampling error may be noise. Both "
            "are shares of the ODE's value, or of a tenth of its peak if that is more.",
            partial(_error, result),
        ),
        "means": Plot(
            f"The ensemble's mean against the ODE at scale {first['scale'].iloc[0]:g}. Survivors "
            "are the replicates in which transmission still goes on.",
            partial(_means, result, first),
            list(first["variable"].unique()),
            usual=overview(result.scenario.compartments, list(first["variable"].unique())),
        ),
    }


def _error(result: Validation) -> Chart:
    table, tolerance = result.scales, 100 * result.facts["tolerance"]
    scales, gaps = table["scale"].to_numpy(float), 100 * table[["gap", "sampling_error"]]
    gaps = gaps.where(gaps > 0)  # a log axis has no zero
    lines = [
        ("Largest gap", gaps["gap"], series(0, marked=True)),
        ("Sampling error", gaps["sampling_error"], series(1, marked=True)),
        ("Falling as 1/scale", gaps["gap"].iloc[0] * scales[0] / scales, _GUIDE),
    ]
    key = [(Line2D([], [], **look), label) for label, _, look in lines]
    key.append((Line2D([], [], **_TOLERANCE), f"Tolerance, {tolerance:g}%"))
    chart, (ax,) = panels(result.scenario.title, [""], "Scale (multiple of the population)", key)
    for label, values, look in lines:
        ax.plot(scales, values, label=label, **look)
    ax.axhline(tolerance, **_TOLERANCE)
    shown = [tolerance, *gaps.stack().dropna()]
    ax.set(xlim=(scales[0] / 1.5, scales[-1] * 1.5), ylim=(min(shown) / 2, max(shown) * 2))
    ax.set_ylabel("Gap to the ODE (%)")
    log_axis(ax, "x")
    log_axis(ax, "y")
    ax.set_xticks(scales[:: len(scales) // 9 + 1])
    return chart


def _means(result: Validation, table: pd.DataFrame, chosen: Sequence[str]) -> Chart:
    scenario, has_survivors = result.scenario, bool(table["survivors"].notna().any())
    key = [
        (Line2D([], [], color=BLUE), "Mean"),
        (Patch(color=BLUE, alpha=0.2, lw=0), "Its 95% interval"),
        *[(Line2D([], [], **_SURVIVORS), "Mean among survivors")] * has_survivors,
        (Line2D([], [], **ODE), "ODE"),
    ]
    chart, axes = panels(scenario.title, headings(scenario, chosen), time_axis(scenario), key)
    for ax, name in zip(axes, chosen, strict=True):
        rows = table[table["variable"] == name]
        times, margin = rows["time"].to_numpy(), 1.96 * rows["error"]
        band(ax, times, rows["mean"] - margin, rows["mean"] + margin, BLUE)
        ax.plot(times, rows["survivors"].to_numpy(), label="survivors", **_SURVIVORS)
        ax.plot(times, rows["mean"].to_numpy(), label="mean", color=BLUE)
        ax.plot(times, rows["ode"].to_numpy(), label="ODE", **ODE)
        ax.set_ylabel(unit(scenario, name))
        from_zero(ax)
    return chart
