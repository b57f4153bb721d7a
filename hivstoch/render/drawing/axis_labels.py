"""Headings, axis labels and limits for figures with a panel for each variable."""

from collections import defaultdict
from collections.abc import Sequence

from matplotlib.axes import Axes

from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.subscripts import bare
from hivstoch.render.drawing.style import time_label


def time_axis(scenario: Scenario) -> str:
    return time_label(scenario.time_unit, scenario.settings.start)


def meanings(scenario: Scenario) -> dict[str, str]:
    """Return the meaning of each name. A total has the meaning that all its cells share."""
    shared = defaultdict(set)
    for key in scenario.initial:
        shared[bare(key)].add(scenario.meanings.get(key, ""))
    totals = {key: min(texts) for key, texts in shared.items() if len(texts) == 1 and all(texts)}
    return totals | dict(scenario.meanings)


def headings(scenario: Scenario, variables: Sequence[str]) -> list[str]:
    """Return each variable's name, with its meaning if the panel has room."""
    room = 80 if len(variables) == 1 else 26 if len(variables) <= 12 else 0
    long = {key: f"{key}: {meaning}" for key, meaning in meanings(scenario).items()}
    return [long[key] if 0 < len(long.get(key, "")) <= room else key for key in variables]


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
