"""Axis ticks with short labels in plain text, since matplotlib's mathtext is slow to load."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal

from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullLocator

from hivstoch.text.numbers import compact, needs_power, scientific

_STEPS = [1, 2, 5, 10]


def tick_labels(values: Sequence[float], may_be_years: bool = False) -> list[str]:
    """Format an axis's ticks alike, with the fewest digits that keep their spacing accurate."""
    gap = min((abs(b - a) for a, b in pairwise(values)), default=0)
    values = [0 if abs(value) < 1e-9 * gap else value for value in values]
    for digits in range(3, 16):
        if all(abs(float(f"{v:.{digits}g}") - v) <= 0.02 * (gap or abs(v)) for v in values):
            break
    if any(map(needs_power, values)):
        return [scientific(value, digits) if value else "0" for value in values]
    decimals = max((len(compact(value, digits).partition(".")[2]) for value in values), default=0)
    comma = "" if may_be_years and all(1000 <= value < 3000 for value in values) else ","
    return [f"{value + 0:{comma}.{decimals}f}".replace("-", "−") for value in values]


def value_labels(values: Any) -> list[str]:
    """Format ticks that are unevenly spaced: all written out, or all with a power of ten."""
    if any(map(needs_power, values)):
        return [scientific(value, 4) if value else "0" for value in values]
    if all(1900 <= value < 2200 for value in values):  # years
        return [f"{value:.6g}" for value in values]
    return [compact(value, 9 if value == round(value) else 4) for value in values]


class _PlainFormatter(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return compact(x, 6)

    def format_ticks(self, values: list[float]) -> list[str]:
        return tick_labels(values, may_be_years=isinstance(self.axis, XAxis))


class _LogFormatter(_PlainFormatter):
    def format_ticks(self, values: list[float]) -> list[str]:
        return value_labels(values)


class _LogLocator(Locator):
    """Places two to six ticks on a log axis, however short it is."""

    def __call__(self) -> Sequence[float]:
        assert self.axis
        low, high = sorted(self.axis.get_view_interval())
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for steps in ([1], [1, 3], [1, 2, 5]):
            found = [x for p in powers for step in steps if low <= (x := step * 10.0**p) <= high]
            if len(found) >= 3:
                return found[:: -math.ceil(len(found) / 6)][::-1]
        return [x for x in MaxNLocator(3, steps=_STEPS).tick_values(low, high) if x > 0]


def plain_axis(axis: Axis, most: int) -> None:
    """Give a linear axis at most `most` intervals between ticks, with plain labels."""
    axis.set_major_locator(MaxNLocator(most, steps=_STEPS, min_n_ticks=2))
    axis.set_major_formatter(_PlainFormatter())


def log_axis(ax: Axes, which: Literal["x", "y"]) -> None:
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(_LogLocator())
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(_LogFormatter())
