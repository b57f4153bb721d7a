"""What all figures share: the style, the colours and the figure itself.

Nothing here imports pyplot, so no figure is registered with it or needs a display.
"""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivstoch.render.drawing import showing

# From Okabe and Ito's palette. Series also differ in dash or marker, for greyscale.
BLUE, RED, GREEN = "#0072b2", "#d55e00", "#009e73"
PINK, ORANGE, SKY = "#cc79a7", "#e69f00", "#56b4e9"
INK, GREY, PALE = "#1a1a1a", "#777777", "#d9d9d9"
OUTER, INNER = "#d6e7f4", "#9cc4e4"  # the bands that hold 95% and 50%
ODE: dict[str, Any] = {"color": RED, "linestyle": (0, (3, 2))}
_COLOURS = (BLUE, RED, GREEN, INK, PINK, ORANGE, SKY)
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = "osD^vP"

_GROUPS = ("axes", "figure", "font", "grid", "legend", "lines", "patch", "savefig", "text")
_STYLE: dict[Any, Any] = {
    key: mpl.rcParamsDefault[key]
    for key in mpl.rcParamsDefault
    if key.partition(".")[0] in (*_GROUPS, "xtick", "ytick")
} | {
    "font.size": 8.5,
    "axes.titlesize": 9.5,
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


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"(?s)Glyph \d+ .*missing from|Matplotlib currently does")
        yield


@contextmanager
def styled() -> Iterator[None]:
    """Apply hivstoch's matplotlib settings in place of the user's, within the block."""
    with mpl.rc_context(_STYLE), _quiet():
        yield


class Chart(Figure):
    """A figure that a notebook shows without pyplot, and that is silent about missing glyphs."""

    draw = styled()(Figure.draw)  # ticks are made only when it is drawn

    get_tightbbox = styled()(Figure.get_tightbbox)

    def savefig(self, *args: Any, **options: Any) -> None:
        with mpl.rc_context({"pdf.fonttype": _STYLE["pdf.fonttype"]}), _quiet():
            super().savefig(*args, **options)

    @styled()
    def encoded(self, format: str, dpi: float = 200) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format=format, dpi=dpi, **_SAVING[format])
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Show the figure in the notebook, or else in a window."""
        showing.show(self)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        showing.mark_shown(self)
        return {}  # IPython goes on to the user's choice of format, or to `_repr_png_`

    def _repr_png_(self) -> bytes:
        return self.encoded("png", dpi=110)


@dataclass(frozen=True)
class Plot:
    """A figure that is not yet drawn: its caption, and the function that draws it.

    If it has a panel for each of `variables`, `draw` takes the chosen ones; otherwise nothing.
    `by` gives the figure broken down by a stratum.
    """

    caption: str
    draw: Callable[..., Chart]
    variables: Sequence[str] = ()
    most: int = 96  # the most panels drawn by default
    usual: Sequence[str] = ()  # the variables drawn by default, if not all
    by: Callable[[str], "Plot"] | None = None
    is_blank: bool = False  # if so, the report leaves it out


def series(number: int, marked: bool = False) -> dict[str, Any]:
    """Return the colour, dashes and, if `marked`, the marker of the line with this number."""
    look = {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}
    return look | ({"marker": _MARKERS[number % len(_MARKERS)]} if marked else {})


def short(text: str, most: int) -> str:
    """Return one printable line of at most `most` characters, cutting out the middle if need be."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    kept = most - 1
    return line if len(line) <= most else f"{line[: kept - kept // 3]}…{line[-(kept // 3) :]}"


def time_label(unit: str, start: float = 0) -> str:
    if unit.lower().removesuffix("s") == "year" and start >= 1000:
        return "Year"
    is_singular = unit in ("second", "minute", "hour", "day", "week", "month", "year")
    return f"Time ({short(unit, 20)}{'s' * is_singular})" if unit else "Time"


def band(ax: Axes, x: Any, low: Any, high: Any, colour: str, alpha: float = 0.2) -> None:
    """Shade between two curves. A very long band is rasterised, to keep vector files small."""
    x, low, high = (np.asarray(values, float) for values in (x, low, high))
    ax.fill_between(x, low, high, color=colour, alpha=alpha, lw=0, rasterized=len(x) > 5000)


def remark(ax: Axes, text: str) -> None:
    """Write a message in a panel that has no data."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_yticks([])
