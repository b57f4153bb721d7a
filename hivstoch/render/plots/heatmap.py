"""The heat map of a sweep over two parameters."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from hivstoch.analysis.sweep.result import finals
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import INK, RED, Chart, Plot, short
from hivstoch.render.drawing.ticks import plain_axis, value_labels
from hivstoch.render.plots.sweep_slices import Slice, ended_label, has, name_axis
from hivstoch.text.numbers import compact, moment

_BORDER: dict[str, Any] = {"color": RED, "lw": 2}
_MOST_WRITTEN = 10  # cells across or down that each have room for a number


def plot(plane: Slice) -> Plot:
    """Return a heat map of the chance of extinction, or else of the first compartment's mean."""
    result, scenario, values = plane.result, plane.result.scenario, plane.points["extinction"]
    label = ended_label(scenario)
    if not _shows_chance(plane):
        key = scenario.compartments[0]
        values = plane.points["point"].map(finals(result.summary)[key])
        label = f"Mean of {short(key, 16)} at {moment(scenario, scenario.settings.until)} (people)"
    caption = f"{label}, by {' and '.join(plane.names)}{plane.held}. Each cell is one point."
    return Plot(caption, partial(_heatmap, plane, values, label))


def _shows_chance(plane: Slice) -> bool:
    return has(plane.result, "extinction") and bool(plane.points["extinction"].any())


def _heatmap(plane: Slice, values: pd.Series, label: str) -> Chart:
    scenario, (across, up) = plane.result.scenario, plane.points[plane.columns].to_numpy().T
    xs, ys = np.unique(across), np.unique(up)
    cells, r0 = (v.to_numpy(float).reshape(len(xs), -1).T for v in (values, plane.points["r0"]))
    border = _border(r0)
    key = [(Line2D([], [], **_BORDER), "R₀ crosses 1")] * bool(border)
    xlabel = name_axis(scenario, plane.names[0])
    chart, (ax,) = panels(scenario.title, [""], xlabel, key, height=3.6, right=1.0)
    limits = (0, 1) if _shows_chance(plane) else (None, None)
    edges = (np.arange(len(axis) + 1) - 0.5 for axis in (xs, ys))
    mesh = ax.pcolormesh(*edges, cells, cmap="Blues", clim=limits, rasterized=cells.size > 2500)
    if border:
        halo = [withStroke(linewidth=3.6, foreground="white")]
        ax.plot(*np.transpose(border), label="R0 = 1", path_effects=halo, **_BORDER)
    if max(cells.shape) <= _MOST_WRITTEN:
        _label_cells(ax, cells, np.asarray(mesh.norm(cells)) > 0.55)
    for axis, swept, most in ((ax.xaxis, xs, 7), (ax.yaxis, ys, 10)):
        places = np.arange(0, len(swept), math.ceil(len(swept) / most))
        axis.set_ticks(places, value_labels(swept[places]))
    ax.set_ylabel(name_axis(scenario, plane.names[1]))
    box = ax.get_position()
    bar = chart.colorbar(
        mesh, chart.add_axes((box.x1 + 0.02, box.y0, 0.02, box.height)), label=label
    )
    plain_axis(bar.ax.yaxis, 5)
    return chart


def _border(r0: np.ndarray) -> list[tuple[float, float]]:
    """Return the cell edges across which R0 passes 1, as one line with NaN between segments."""
    side, gap = np.where(np.isnan(r0), np.nan, r0 > 1), (np.nan, np.nan)
    line = []
    for y, x in np.argwhere(np.abs(np.diff(side, axis=1)) == 1):
        line += [(x + 0.5, y - 0.5), (x + 0.5, y + 0.5), gap]
    for y, x in np.argwhere(np.abs(np.diff(side, axis=0)) == 1):
        line += [(x - 0.5, y + 0.5), (x + 0.5, y + 0.5), gap]
    return line


def _label_cells(ax: Axes, cells: np.ndarray, is_dark: np.ndarray) -> None:
    for (y, x), value in np.ndenumerate(cells):
        colour = "white" if is_dark[y, x] else INK
        ax.text(x, y, compact(value, 3), ha="center", va="center", size=7.5, color=colour)
