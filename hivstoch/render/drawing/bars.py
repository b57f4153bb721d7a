"""Bar charts of signed values, and histograms."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hivstoch.render.drawing.style import BLUE, GREY, INK, ORANGE, SKY, short

ROW = 0.21  # inches


def name_rows(ax: Axes, names: Sequence[str], letters: int = 24) -> None:
    """Label the rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(names)), [short(name, letters) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def signed_bars(
    ax: Axes, names: Sequence[str], values: np.ndarray, reach: float, letters: int = 24
) -> None:
    """Draw a labelled bar for each name, on an axis from -`reach` to `reach`."""
    lengths = np.nan_to_num(values)
    ax.barh(range(len(names)), lengths, 0.7, color=[ORANGE if v > 0 else BLUE for v in lengths])
    for row, (value, length) in enumerate(zip(values, lengths, strict=True)):
        text = "undefined" if np.isnan(value) else f"{value:+.3g}" if value else "0"
        side, align = (1, "left") if length >= 0 else (-1, "right")
        x = length + side * 0.02 * reach
        ax.text(x, row, text.replace("-", "−"), ha=align, va="center", size=7.5, color=INK)
    ax.axvline(0, color=GREY, lw=0.6)
    ax.set_xlim(-reach, reach)
    ax.spines["left"].set_visible(False)
    name_rows(ax, names, letters)


def histogram(ax: Axes, values: np.ndarray) -> None:
    """Draw the density of some values. Those far out in a tail are left out, to show the rest."""
    low, high = np.quantile(values, [0.002, 0.998])
    margin = 0.05 * (high - low) or 0.05 * abs(low) or 1.0
    ends = (max(low - margin, values.min()), min(high + margin, values.max()))
    edges = np.linspace(*(ends if high > low else (low - margin, high + margin)), 37)
    ax.stairs(
        np.histogram(values, edges)[0] / np.diff(edges) / len(values), edges, fill=True, color=SKY
    )
    ax.set_ylabel("Density")
