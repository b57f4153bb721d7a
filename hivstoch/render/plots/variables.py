"""What figures with a panel for each variable share."""

from matplotlib.axes import Axes

from hivstoch.model.scenario import Scenario
from hivstoch.render.canvas import time_label


def time_axis(scenario: Scenario) -> str:
    return time_label(scenario.time_unit, scenario.settings.start)


def unit(scenario: Scenario, variable: str) -> str:
    """What a variable counts. An output that is an expression may be anything."""
    if variable in scenario.initial:
        return "People"
    return "Events so far" if isinstance(scenario.outputs.get(variable, ()), tuple) else "Value"


def from_zero(ax: Axes) -> None:
    """Start the vertical axis at zero, unless that would flatten the curves or cut them off."""
    low, high = ax.dataLim.intervaly
    if low == high == 0:
        ax.set_ylim(-0.03, 1)
    elif -1e-6 * high <= low < 0.4 * high:
        ax.set_ylim(-0.03 * high, 1.05 * high)
