"""The figure of `analyze`: sensitivity indices of R0."""

from functools import partial

import numpy as np

from hivstoch.analysis.stability.result import Analysis
from hivstoch.render.drawing.bars import ROW, signed_bars
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import Chart, Plot, remark

_MOST_BARS = 40


def plots(result: Analysis) -> dict[str, Plot]:
    caption = "The percentage by which R0 changes when a parameter rises by 1%."
    if len(result.sensitivity) > _MOST_BARS:
        caption += f" Of the indices found, these are the {_MOST_BARS} largest."
    return {"sensitivity": Plot(caption, partial(_sensitivity, result))}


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
