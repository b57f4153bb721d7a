"""The ODE by itself, as a result."""

from typing import Any

import pandas as pd

from hivstoch.engine.ode.solve import solve
from hivstoch.model.flatten import flatten
from hivstoch.model.scenario import Scenario
from hivstoch.storage.result_base import ResultBase, Section, as_json, figure, moment


class OdeResult(ResultBase):
    kind = "ode"

    @property
    def values(self) -> pd.DataFrame:
        table = self._tables["ode"]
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

    def _headline(self) -> list[str]:
        last = self.values.iloc[-1]
        state = ", ".join(f"{key} = {figure(last[key])}" for key in self.scenario.compartments[:8])
        return [f"At {moment(self.scenario, last['time'])}, the ODE has {state}."]

    def _sections(self) -> list[Section]:
        table = self.values
        some = table.iloc[sorted({*range(0, len(table), -(-len(table) // 12)), len(table) - 1})]
        if table.shape[1] > 9:
            ends = table.iloc[[0, -1], 1:].T
            some = pd.DataFrame(
                {
                    "variable": ends.index,
                    "at the start": ends.iloc[:, 0],
                    "at the end": ends.iloc[:, 1],
                }
            )
        return [("The solution", some)]


def baseline(scenario: Scenario) -> OdeResult:
    solution = solve(flatten(scenario), scenario.settings.times())
    solution.warn_of_limits()
    table = pd.DataFrame({"time": solution.times, **solution.values})
    notes = [
        f"An approximation: it uses only the mean of the wait in {name}."
        for name in solution.approximated
    ]
    return OdeResult(scenario, {"approximate": bool(notes)}, {"ode": table}, notes=tuple(notes))
