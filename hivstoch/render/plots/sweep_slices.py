"""Slices through a sweep's grid, and the axis labels that its figures share."""

from collections.abc import Sequence

import numpy as np

from hivstoch.analysis.sweep.result import Sweep
from hivstoch.model.scenario import Scenario
from hivstoch.text.numbers import moment


class Slice:
    """The points of a grid along the varied `names`, in order.

    Every other name is fixed at the grid value nearest the scenario's own. `held` is a phrase that
    lists those values, for a caption.
    """

    def __init__(self, result: Sweep, names: Sequence[str]) -> None:
        points, columns = result.points, result.columns
        own, held = {**result.scenario.parameters, **result.scenario.initial}, []
        for key in (key for key in columns if key not in names):
            values = points[columns[key]]
            nearest = values[(values - own[result.scenario.layout.cells(key)[0]]).abs().idxmin()]
            points = points[values == nearest]
            held.append(f"{key} = {nearest:.6g}")
        self.result, self.names = result, names
        self.columns = [columns[key] for key in names]
        self.points = points.sort_values(self.columns)
        self.held = f", with {', '.join(held)}" if held else ""


def has(result: Sweep, column: str) -> bool:
    """Return True if any point has a value in this column."""
    return bool(result.points[column].notna().any())


def evenly(count: int, most: int) -> list[int]:
    """Return at most `most` evenly spaced indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def name_axis(scenario: Scenario, name: str) -> str:
    """Return the axis label for a varied parameter or start value."""
    cell = scenario.layout.cells(name)[0]
    if cell in scenario.initial:
        return f"{name} at the start (people)"
    meaning = scenario.meanings.get(cell, "")
    return f"{name}: {meaning}" if 0 < len(meaning) <= 44 - len(name) else name


def ended_label(scenario: Scenario) -> str:
    return f"Chance transmission has ended by {moment(scenario, scenario.settings.until)}"
