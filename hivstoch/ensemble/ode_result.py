"""The result of `ode`."""

import math
from typing import Any

import pandas as pd

from hivstoch.engine.ode.solve import solve
from hivstoch.model.flatten import flatten
from hivstoch.model.notes import counting_notes
from hivstoch.model.scenario import Scenario
from hivstoch.storage.result_base import ResultBase, as_json
from hivstoch.text.numbers import moment, rounded
from hivstoch.text.table import Table


class OdeResult(ResultBase):
    """The solution of the ODE, as the `ode` command prints and stores it.

    `hivstoch.ode` and `hivstoch.read` return its `values` alone.

    Attributes
    ----------
    values : DataFrame
        `time`, and a column for each compartment and output.
    scenario, notes, out
        The scenario with the settings used, any caveats, and the result folder or None.

    Examples
    --------
    >>> import hivstoch as hs
    >>> values = hs.ode("sicat", until=10)
    >>> values.set_index("time")["I"]
    """

    kind = "ode"

    @property
    def values(self) -> pd.DataFrame:
        """The solution, with the scenario's title, time unit and notes in its `attrs`."""
        table = self.tables["ode"]
        table.attrs = {
            "title": self.scenario.title,
            "time_unit": self.scenario.time_unit,
            "notes": list(self.notes),
            "compartments": list(self.scenario.compartments),
        }
        return table

    def to_dict(self) -> dict[str, Any]:
        columns = self.values.to_dict("list")
        return as_json({"time": columns.pop("time"), "values": columns}) | super().to_dict()

    def headline(self) -> list[str]:
        last = self.values.iloc[-1]
        state = ", ".join(f"{key} = {rounded(last[key])}" for key in self.scenario.compartments[:8])
        return [f"At {moment(self.scenario, last['time'])}, the ODE has {state}."]

    def sections(self) -> list[Table]:
        table = self.values
        if table.shape[1] > 9:  # too wide for a column per variable
            ends = [(key, *table[key].iloc[[0, -1]]) for key in table.columns[1:]]
            return [Table("The solution", ["variable", "at the start", "at the end"], ends)]
        step = math.ceil(len(table) / 12)
        rows = sorted({*range(0, len(table), step), len(table) - 1})
        return [Table.of("The solution", table.iloc[rows])]


def solve_scenario(scenario: Scenario) -> OdeResult:
    """Solve a scenario's ODE and return the solution as a result."""
    system = flatten(scenario)
    solution = solve(system, scenario.settings.times())
    solution.warn_of_limits()
    table = pd.DataFrame(
        {"time": solution.times, **{k: solution.values[k] for k in system.variables}}
    )
    notes = [
        f"An approximation: it uses only the mean of the wait in {name}."
        for name in solution.approximated
    ]
    facts = {"approximate": bool(notes)}
    return OdeResult(scenario, facts, {"ode": table}, notes=(*notes, *counting_notes(system)))
