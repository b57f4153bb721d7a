"""Figures of a stratified result: which panels to draw, and totals broken down by a stratum."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.lines import Line2D

from hivstoch.ensemble.levels import totals_and_outputs
from hivstoch.errors import InputError, suggest
from hivstoch.model.strata.subscripts import bare, split
from hivstoch.render.drawing.axis_labels import from_zero
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import GREY, Chart, Plot, series, time_label
from hivstoch.render.plots.sweep_slices import evenly

_MOST_CELLS = 6  # of an output that has a panel for each; a larger one has lines
_MOST_PANELS, _MOST_IN_LEGEND, _MOST_COLOURS = 24, 12, 4
_ODE: dict[str, Any] = {"linestyle": ":", "lw": 1.1}

# A label, and tables of time by variable: the values, and the ODE's if they are not its own
Case = tuple[str, pd.DataFrame, pd.DataFrame | None]


def overview(compartments: Sequence[str], variables: Sequence[str]) -> list[str]:
    """Return the variables that have a panel by default: totals, and outputs with few cells."""
    shown = totals_and_outputs(compartments, variables)
    cells = Counter(bare(key) for key in shown if key != bare(key))
    return [key for key in shown if key == bare(key) or cells[bare(key)] <= _MOST_CELLS]


def case(label: str, summary: pd.DataFrame) -> Case:
    """Return the means in the rows of a summary, and their ODE."""
    wide = summary.pivot(index="time", columns="variable", values=["mean", "ode"])
    has_ode = summary["ode"].notna().any()
    return label, pd.DataFrame(wide["mean"]), pd.DataFrame(wide["ode"]) if has_ode else None


@dataclass(frozen=True)
class Breakdown:
    """Draws a line for each level of a stratum. `about` is as `ode_result.about` gives it.

    People and counts are added over the other strata. Other outputs need not add up, so they have
    a panel for each level of those.
    """

    about: Mapping[str, Any]
    variables: Sequence[str]
    cases: Callable[[], Sequence[Case]]
    unit: Callable[[str], str]
    what: str  # the start of the caption

    def __call__(self, stratum: str) -> Plot:
        strata = self.about.get("strata", {})
        if not strata:
            raise InputError(f"Cannot draw by '{stratum}': this result has no strata.")
        if stratum not in strata:
            hint = suggest(stratum, strata) or f" The strata are {', '.join(strata)}."
            raise InputError(f"Cannot draw by '{stratum}': there is no such stratum.{hint}")
        return self._plot(stratum, self.variables)

    def large_outputs(self) -> dict[str, Plot]:
        """Return figures of the outputs that have too many cells for a panel each."""
        if not self.about.get("strata"):
            return {}
        drawn = {*self.about["compartments"], *overview(self.about["compartments"], self.variables)}
        found = defaultdict(list)
        for key in (key for key in self.variables if key not in drawn):
            shape = self.about["shapes"][bare(key)]
            found[max(shape, key=lambda each: len(self.about["strata"][each]))].append(key)
        order = list(self.about["strata"])
        return {f"levels-{order.index(k) + 1}": self._plot(k, v) for k, v in found.items()}

    def _plot(self, stratum: str, variables: Sequence[str]) -> Plot:
        # The cells to add, by bare name, then panel, then level
        found: dict[str, dict[str, dict[str, list[str]]]] = {}
        held = Counter(bare(key) for key in variables if key != bare(key))
        for key in variables:
            word, levels = split(key)
            shape = self.about["shapes"].get(word, ())
            if levels and stratum in shape:
                at = shape.index(stratum)
                # Where cells were dropped from a table, the sum of the rest is not the total.
                adds_up = self.about["additive"].get(word) == held[word]
                others = [] if adds_up else [*levels[:at], *levels[at + 1 :]]
                lines = found.setdefault(word, {}).setdefault(", ".join([word, *others]), {})
                lines.setdefault(levels[at], []).append(key)
        if not found:
            raise InputError(f"Cannot draw by '{stratum}': no compartment or output has it.")
        caption = f"{self.what}, by {stratum}."
        return Plot(caption, partial(self._draw, stratum, found), list(found))

    def _draw(self, stratum: str, found: Mapping[str, Any], chosen: Sequence[str]) -> Chart:
        levels, cases = self.about["strata"][stratum], self.cases()
        looks = dict(zip(levels, _looks(len(levels)), strict=True))
        listed = [levels[k] for k in evenly(len(levels), _MOST_IN_LEGEND)]
        key = [(Line2D([], [], **looks[level]), level) for level in listed]
        if any(ode is not None for *_, ode in cases):
            key.append((Line2D([], [], color=GREY, **_ODE), "ODE"))
        drawn = [
            (f"{heading}: {label}" if label else heading, lines, tables)
            for word in chosen
            for heading, lines in found[word].items()
            for label, *tables in cases
        ]
        title = f"{self.about.get('title', '')} (by {stratum})"
        if len(drawn) > _MOST_PANELS * len(chosen):
            title += f": the first {_MOST_PANELS * len(chosen)} of {len(drawn):,} panels"
            drawn = drawn[: _MOST_PANELS * len(chosen)]
        times = cases[0][1].index.to_numpy()
        xlabel = time_label(self.about.get("time_unit", ""), times[0])
        chart, axes = panels(title, [heading for heading, *_ in drawn], xlabel, key)
        for ax, (_, lines, (values, ode)) in zip(axes, drawn, strict=True):
            for level, cells in lines.items():
                ax.plot(times, _added(values, cells), label=level, **looks[level])
                if ode is not None:
                    ax.plot(times, _added(ode, cells), label="ODE", **looks[level] | _ODE)
            ax.set_ylabel(self.unit(cells[0]))
            from_zero(ax)
        return chart


def _added(table: Any, cells: list[str]) -> np.ndarray:
    return table[cells].to_numpy(float).sum(axis=1)


def _looks(count: int) -> list[dict[str, Any]]:
    """Return a distinct colour for each of a few levels, or shades in order for many."""
    if count <= _MOST_COLOURS:
        return [{"color": series(number)["color"]} for number in range(count)]
    return [{"color": shade} for shade in colormaps["viridis"](np.linspace(0, 0.9, count))]
