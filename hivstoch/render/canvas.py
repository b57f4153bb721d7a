"""What all figures share: the style, a grid of panels, the legend and the axes' labels.

Sizes are worked out in inches from the text's length, because matplotlib's own layout passes cost
more than the drawing. Nothing here imports pyplot, so no figure is registered or needs a display.
"""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivstoch.render.ticks import plain_axis

# From Okabe and Ito's palette. Series also differ in dash or marker, for greyscale.
BLUE, RED, GREEN, PINK, ORANGE, SKY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
)
INK, GREY, PALE = "#1a1a1a", "#777777", "#d9d9d9"
_COLOURS = (BLUE, RED, GREEN, INK, PINK, ORANGE, SKY)
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = "osD^vP"

WIDTH = 7.2  # inches: two columns of a journal
LETTER = 0.066  # inches taken by an average letter of a label
_LINE = 0.2  # inches taken by a line of the title or the legend
_GROUPS = ("axes", "figure", "font", "grid", "legend", "lines", "patch", "savefig", "text")
_STYLE: dict[Any, Any] = {
    key: mpl.rcParamsDefault[key]
    for key in mpl.rcParamsDefault
    if key.partition(".")[0] in (*_GROUPS, "xtick", "ytick")
} | {
    "font.size": 8.5,
    "text.parse_math": False,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place spares a search for one
    "axes.titlepad": 4,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.xmargin": 0,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "hivstoch",  # the same figure gives the same bytes
}
_SAVING: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 2}},
    "svg": {"metadata": {"Date": None}},
    "pdf": {"metadata": {"CreationDate": None}},
}
FORMATS = tuple(_SAVING)
Key = Sequence[tuple[Artist | tuple[Artist, ...], str]]


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"(?s)Glyph \d+ .*missing from|Matplotlib currently does")
        yield


@contextmanager
def styled() -> Iterator[None]:
    """Our style in place of the user's, for as long as a figure is being built."""
    with mpl.rc_context(_STYLE), _quiet():
        yield


class Chart(Figure):
    """A figure that a notebook shows without pyplot, and that is silent about missing glyphs."""

    def draw(self, renderer: Any) -> None:
        with styled():  # ticks are made only now
            super().draw(renderer)

    def get_tightbbox(self, *args: Any, **options: Any) -> Any:
        with styled():
            return super().get_tightbbox(*args, **options)

    def savefig(self, *args: Any, **options: Any) -> None:
        with mpl.rc_context({"pdf.fonttype": _STYLE["pdf.fonttype"]}), _quiet():
            super().savefig(*args, **options)

    def encoded(self, format: str, dpi: float = 200) -> bytes:
        buffer = io.BytesIO()
        with styled():
            self.savefig(buffer, format=format, dpi=dpi, **_SAVING[format])
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png", dpi=110)


@dataclass(frozen=True)
class Plot:
    """A figure that can be drawn. If it has a panel for each of `variables`, `draw` takes those
    chosen; otherwise it takes nothing."""

    caption: str
    draw: Callable[..., Chart]
    variables: Sequence[str] = ()


def series(number: int, marked: bool = False) -> dict[str, Any]:
    """The look of one of several lines."""
    look = {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}
    return look | ({"marker": _MARKERS[number % len(_MARKERS)]} if marked else {})


def short(text: str, most: int) -> str:
    """One printable line. A long one loses its middle, since names often differ at the end."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    kept = most - 1
    return line if len(line) <= most else f"{line[: kept - kept // 3]}…{line[-(kept // 3) :]}"


def time_label(unit: str, start: float = 0) -> str:
    if unit.lower().removesuffix("s") == "year" and start >= 1000:
        return "Year"
    is_singular = unit in ("second", "minute", "hour", "day", "week", "month", "year")
    return f"Time ({short(unit, 20)}{'s' * is_singular})" if unit else "Time"


def panels(
    title: str,
    names: Sequence[str],
    xlabel: str,
    key: Key = (),
    *,
    left: float = 0.72,
    right: float = 0.2,
    height: float = 3.0,
) -> tuple[Chart, list[Axes]]:
    """A figure with a panel for each of `names`, under the title and the legend.

    `left` and `right` are the inches beside each panel, and `height` is that of a lone panel.
    """
    count = len(names)
    columns = 2 if count == 4 else min(count, 3) if count <= 12 else 4 if count <= 32 else 8
    rows, width = math.ceil(count / columns), WIDTH * {4: 1.2, 8: 1.7}.get(columns, 1)
    tall = {1: height, 2: 1.9, 3: 1.55, 4: 1.2, 8: 0.8}[columns]
    right, below = right if columns == 1 else 0.1, 0.52
    cell = (width - 0.06) / columns
    heading = textwrap.wrap(short(title, 200), int((width - 0.3) / 0.095))
    labels = [short(label, 44) for _, label in key]
    across = _legend_columns(labels, width)
    under_title = 0.1 + _LINE * len(heading)
    top = under_title + _LINE * math.ceil(len(labels) / across) + (0.34 if any(names) else 0.16)
    full = top + rows * (tall + below) - 0.02
    chart = Chart(figsize=(width, full))
    chart.suptitle(
        "\n".join(heading), x=0.12 / width, y=1 - 0.09 / full, ha="left", size=10.5, weight="bold"
    )
    if key:
        corner = (0.12 / width, 1 - under_title / full)
        _legend(chart, [handle for handle, _ in key], labels, across, corner)
    for number, name in enumerate(names):
        row, column = divmod(number, columns)
        x, y = column * cell + left, full - top - row * (tall + below) - tall
        wide = cell - left - right
        ax = chart.add_axes((x / width, y / full, wide / width, tall / full))
        ax.set_title(short(name, int((wide + 0.4) / 0.082)))
        ax.set_xlabel(xlabel if number + columns >= count else "")
        _place_labels(ax, wide, tall, left)
    return chart, chart.axes


def _place_labels(ax: Axes, wide: float, tall: float, left: float) -> None:
    plain_axis(ax.xaxis, max(2, min(7, int(wide / 0.42))))
    plain_axis(ax.yaxis, max(3, min(5, int(tall / 0.38))))
    ax.xaxis.set_label_coords(0.5, -0.25 / tall)
    ax.yaxis.set_label_coords(-(left - 0.2) / wide, 0.5)


def _legend_columns(labels: Sequence[str], width: float) -> int:
    widths = [0.55 + LETTER * len(label) for label in labels]
    if sum(widths) <= width - 0.2:
        return max(len(labels), 1)
    return max(int((width - 0.2) / max(widths)), 1)


def _legend(
    chart: Chart, handles: list[Any], labels: list[str], across: int, corner: tuple[float, float]
) -> None:
    # The text is put in afterwards, as a legend drops labels that start with an underscore.
    legend = chart.legend(
        handles,
        ["-"] * len(labels),
        loc="upper left",
        bbox_to_anchor=corner,
        ncols=across,
        frameon=False,
        borderpad=0,
        borderaxespad=0.2,
        columnspacing=1.4,
        handlelength=2.4,
        handletextpad=0.6,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def band(ax: Axes, x: Any, low: Any, high: Any, colour: str, alpha: float = 0.2) -> None:
    """A shaded range. One of very many points is a bitmap even in a vector file."""
    x, low, high = (np.asarray(values, float) for values in (x, low, high))
    ax.fill_between(x, low, high, color=colour, alpha=alpha, lw=0, rasterized=len(x) > 5000)


def remark(ax: Axes, text: str) -> None:
    """Words in place of a panel that has nothing to show."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_yticks([])
