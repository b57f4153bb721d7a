"""Headings, axis labels and limits for figures with a panel for each variable."""

import re
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes

from hivstoch.ensemble.levels import meanings
from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.subscripts import bare
from hivstoch.render.drawing.style import time_label


def time_axis(scenario: Scenario) -> str:
    return time_label(scenario.time_unit, scenario.settings.start)


def headings(scenario: Scenario, variables: Sequence[str]) -> list[str]:
    """Return each variable's name, with its meaning if the panel has room."""
    return with_meanings(meanings(scenario), variables)


def with_meanings(known: Mapping[str, str], variables: Sequence[str]) -> list[str]:
    """Add to each name its meaning, or as many clauses of that as fit in a panel's title."""
    room = 120 if len(variables) == 1 else 46 if len(variables) <= 12 else 0

    def heading(key: str) -> str:
        text = known.get(key, "").partition(": ")[0]
        ends = [len(text), *(match.start() for match in re.finditer("[;,] ", text))]
        end = max((end for end in ends if len(key) + 2 + end <= room), default=0)
        return f"{key}: {text[:end]}" if end else key

    return list(map(heading, variables))


def unit(scenario: Scenario, variable: str) -> str:
    """Return the label of a variable's vertical axis."""
    if variable in scenario.initial or variable in map(bare, scenario.initial):
        return "People"
    if variable in scenario.periods:
        return f"Events in the last {scenario.periods[variable]:g} {scenario.time_unit}".rstrip()
    return "Events so far" if isinstance(scenario.outputs.get(variable, ()), tuple) else "Value"


def from_zero(ax: Axes) -> None:
    """Start the vertical axis at zero, unless that would flatten the curves or cut them off."""
    low, high = ax.dataLim.intervaly
    if low == high == 0:
        ax.set_ylim(-0.03, 1)
    elif -1e-6 * high <= low < 0.4 * high:
        ax.set_ylim(-0.03 * high, 1.05 * high)
