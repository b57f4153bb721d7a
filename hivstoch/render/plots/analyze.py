"""Figures of `analyze`: sensitivity indices of R0, and its distribution over draws."""

from functools import partial

import numpy as np

from hivstoch.analysis.stability.result import Analysis
from hivstoch.render.drawing.bars import ROW, histogram, signed_bars
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import INK, Chart, Plot, remark
from hivstoch.render.plots.prcc import correlations_plot

_MOST_BARS = 40


def plots(result: Analysis) -> dict[str, Plot]:
    caption = "The percentage by which R0 changes when a parameter rises by 1%."
    if len(result.sensitivity) > _MOST_BARS:
        caption += f" Of the indices found, these are the {_MOST_BARS} largest."
    found = {"sensitivity": Plot(caption, partial(_sensitivity, result))}
    if not result.r0_draws:
        return found
    drawn = {"r0": Plot("R0 over the draws. The line marks 1.", partial(_distribution, result))}
    if len(result.tables["correlations"]):
        drawn["correlations"] = correlations_plot(
            result,
            "How strongly R0 rises (+1) or falls (−1) with each drawn name, once the others are "
            "allowed for.",
        )
    return drawn | found


def _distribution(result: Analysis) -> Chart:
    chart, (ax,) = panels(result.scenario.title, [""], "R₀", height=2.3)
    histogram(ax, result.outcomes["r0"].to_numpy())
    ax.axvline(1, color=INK, lw=0.8)
    ax.set_xmargin(0.02)
    return chart


def _sensitivity(result: Analysis) -> Chart:
    table = result.ranked_sensitivity().head(_MOST_BARS)
    names, indices = list(table["parameter"]), table["index"].to_numpy(float)
    chart, (ax,) = panels(
        result.scenario.title,
        [""],
        "Normalised sensitivity index of R₀",
        height=ROW * max(len(names), 4),
    )
    signed_bars(ax, names, indices, 1.2 * (np.abs(np.nan_to_num(indices)).max(initial=0) or 1))
    if not names:
        remark(ax, "The scenario has no parameters.")
    return chart
