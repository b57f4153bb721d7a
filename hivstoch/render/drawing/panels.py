"""Laying out a grid of panels under a title and a legend.

Positions are computed in inches from the size of the text, because matplotlib's own layout passes
cost more than the drawing.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import Literal

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from hivstoch.render.drawing.style import Chart, short
from hivstoch.render.drawing.ticks import plain_axis, tick_labels

Key = Sequence[tuple[Artist, str]]  # a legend's entries: a handle and its label
PANEL = "panel"  # the label of the axes that `panels` makes
_WIDTH = 7.2  # inches, as are the lengths below; two columns of a journal
_LINE = 0.2  # the height of a line of the title or the legend
_TITLE_LINE = 0.16  # likewise, of a panel's title
_EDGE, _USUAL_MARGIN, _BELOW = 0.12, 0.5, 0.52
_DIGIT = 0.07  # the width of a digit in a tick label
_TITLE_POINTS = 10.5


def panels(
    title: str,
    names: Sequence[str],
    xlabel: str | list[str],
    key: Key = (),
    *,
    height: float | None = None,
    right: float = 0.14,
) -> tuple[Chart, list[Axes]]:
    """Return a figure and its axes, one for each of `names`. Call `fit_margins` after drawing.

    A single `xlabel` goes under each column; a list has one for each panel. `height` is that of a
    panel, and `right` the space left beside it, in inches.
    """
    count = len(names)
    columns = 2 if count == 4 else min(count, 3) if count <= 12 else 4 if count <= 32 else 8
    rows, width = math.ceil(count / columns), _WIDTH * {4: 1.15, 8: 1.55}.get(columns, 1)
    tall = height or {1: 3.0, 2: 1.9, 3: 1.55, 4: 1.15, 8: 0.7}[columns]
    cell = (width - 2 * _EDGE) / columns
    wide = cell - _USUAL_MARGIN - right
    heading, across = _wrapped(title, width - 2 * _EDGE), _legend_columns(key, width - 2 * _EDGE)
    under_title = 0.1 + _LINE * len(heading)
    top = under_title + _LINE * math.ceil(len(key) / across) + (0.32 if any(names) else 0.16)
    titles = [_panel_title(name, int((wide + 0.2) / 0.074)) for name in names]
    second_line = _TITLE_LINE * any("\n" in each for each in titles)
    top, pitch = top + second_line, tall + _BELOW + second_line
    full = top + rows * pitch - second_line
    chart = Chart(figsize=(width, full))
    place = {"x": _EDGE / width, "y": 1 - 0.09 / full, "ha": "left"}
    chart.suptitle("\n".join(heading), size=_TITLE_POINTS, weight="bold", **place)
    if key:
        _legend(chart, key, across, (_EDGE / width, 1 - under_title / full))
    for number, name in enumerate(titles):
        row, column = divmod(number, columns)
        x, y = _EDGE + column * cell + _USUAL_MARGIN, full - top - row * pitch - tall
        ax = chart.add_axes((x / width, y / full, wide / width, tall / full), label=PANEL)
        ax.set_title(name)
        under = xlabel[number] if isinstance(xlabel, list) else xlabel * (number + columns >= count)
        ax.set_xlabel(short(under, int(cell / 0.062)))
        ax.xaxis.set_label_coords(0.5, -0.24 / tall)
        plain_axis(ax.xaxis, max(2, min(8, round(wide / 0.42))))
        plain_axis(ax.yaxis, max(3, min(6, int(tall / 0.36))))
    return chart, chart.axes


def _panel_title(name: str, letters: int) -> str:
    """Return a title on one or two lines of at most so many letters."""
    if len(name) > letters and " " not in name:
        name = name.replace("[", " [", 1)  # a cell's levels go on the second line
    first, *rest = textwrap.wrap(short(name, 200), letters, break_long_words=False) or [""]
    return "\n".join(short(line, letters) for line in (first, " ".join(rest)) if line)


def fit_margins(chart: Chart) -> None:
    """Give each column of panels the room that its vertical axes' labels need."""
    width = chart.get_figwidth()
    columns: dict[float, list[Axes]] = {}
    previous = None
    for ax in (ax for ax in chart.axes if ax.get_label() == PANEL):
        columns.setdefault(ax.get_position().x0, []).append(ax)
        # A y label is hidden if it repeats that of the panel on its left.
        row_and_label = ax.get_position().y0, ax.get_ylabel()
        ax.yaxis.label.set_visible(row_and_label != previous)
        previous = row_and_label
    for x, column in columns.items():
        labels = max(map(_tick_inches, column)) + 0.13
        is_labelled = any(ax.get_ylabel() and ax.yaxis.label.get_visible() for ax in column)
        shift = (labels + 0.13 * is_labelled - _USUAL_MARGIN) / width
        shift = min(shift, 0.7 * column[0].get_position().width)
        for ax in column:
            box = ax.get_position()
            ax.set_position((x + shift, box.y0, box.width - shift, box.height))
            ax.yaxis.set_label_coords(-labels / width / (box.width - shift), 0.5)
    # Panels with one horizontal axis get the same ticks: those that fit the narrowest.
    every = [ax for column in columns.values() for ax in column]
    for ax in every:
        alike = (each for each in every if each.get_xlim() == ax.get_xlim())
        _thin_ticks(ax, width * min(each.get_position().width for each in alike))


def _thin_ticks(ax: Axes, wide: float) -> None:
    """Reduce the number of x ticks until their labels fit in `wide` inches."""
    span = abs(ax.get_xlim()[1] - ax.get_xlim()[0])
    for most in (6, 4, 3, 2):
        if not isinstance(ax.xaxis.get_major_locator(), MaxNLocator):
            return
        ticks = list(ax.get_xticks())
        needed = 0.1 + _DIGIT * max(map(len, tick_labels(ticks, may_be_years=True)))
        if needed <= wide * (ticks[1] - ticks[0]) / span:
            return
        plain_axis(ax.xaxis, most)


def _tick_inches(ax: Axes) -> float:
    """Return the width of the widest y tick label."""
    ticks, (low, high) = list(ax.get_yticks()), sorted(ax.get_ylim())
    labels = ax.yaxis.get_major_formatter().format_ticks(ticks)
    shown = [label for tick, label in zip(ticks, labels, strict=True) if low <= tick <= high]
    return max((_inches(label, 8) for label in sorted(shown, key=len)[-3:]), default=0)


def _inches(text: str, points: float, weight: Literal["normal", "bold"] = "normal") -> float:
    font = FontProperties(size=points, weight=weight)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def _wrapped(title: str, room: float) -> list[str]:
    """Break a title into lines at most `room` inches wide."""
    for letters in range(90, 10, -8):
        lines = textwrap.wrap(short(title, 200), letters)
        if all(_inches(line, _TITLE_POINTS, "bold") <= 0.98 * room for line in lines):
            break
    return lines


def _legend_columns(key: Key, room: float) -> int:
    widths = [0.53 + _inches(short(label, 48), 8.5) for _, label in key]
    if sum(widths) <= room:
        return max(len(key), 1)
    return max(int(room / max(widths)), 1)


def _legend(chart: Chart, key: Key, across: int, corner: tuple[float, float]) -> None:
    # The text is put in afterwards, as a legend drops labels that start with an underscore.
    legend = chart.legend(
        [handle for handle, _ in key],
        ["-"] * len(key),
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
    for text, (_, label) in zip(legend.get_texts(), key, strict=True):
        text.set_text(short(label, 48))
