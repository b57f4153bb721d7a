"""What the figures of a sweep share."""

from collections.abc import Sequence

import numpy as np

from hivstoch.model.scenario import Scenario
from hivstoch.storage.result_base import ResultBase, moment


class Slice:
    """The points of a grid along some `names`, in order.

    Every other name is held at the value nearest the scenario's own, and `held` says so.
    """

    def __init__(self, result: ResultBase, names: Sequence[str]) -> None:
        points, columns = result._tables["points"], result._facts["columns"]
        own, held = {**result.scenario.parameters, **result.scenario.initial}, []
        for key in (key for key in columns if key not in names):
            values = points[columns[key]]
            nearest = values[(values - own[key]).abs().idxmin()]
            points = points[values == nearest]
            held.append(f"{key} = {nearest:.6g}")
        self.result, self.names = result, names
        self.columns = [columns[key] for key in names]
        self.points = points.sort_values(self.columns)
        self.held = f", with {', '.join(held)}" if held else ""


def has(result: ResultBase, column: str) -> bool:
    return bool(result._tables["points"][column].notna().any())


def evenly(count: int, most: int) -> list[int]:
    """At most so many of `count` places, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def name_axis(scenario: Scenario, name: str) -> str:
    if name in scenario.initial:
        return f"{name} at the start (people)"
    meaning = scenario.meanings.get(name, "")
    return f"{name}: {meaning}" if 0 < len(meaning) <= 44 - len(name) else name


def ended_label(scenario: Scenario) -> str:
    return f"Chance transmission has ended by {moment(scenario, scenario.settings.until)}"
