"""What `run` returns."""

from functools import cached_property

import pandas as pd

from hivstoch.ensemble import case_tables
from hivstoch.errors import InputError, suggest
from hivstoch.model.values import names
from hivstoch.storage.reader import Tables
from hivstoch.storage.result_base import (
    ResultBase,
    Section,
    counted,
    figure,
    has_ended,
    moment,
    percent,
)

_MOST_MOVES_READ = 500_000  # for the printed tables


class Result(ResultBase):
    """An ensemble beside its ODE. The large tables are built or read when first asked for."""

    kind = "run"
    _tables: Tables

    @property
    def summary(self) -> pd.DataFrame:
        """Each variable's mean, sd, quantiles and ODE value at each time, over all replicates."""
        return self._tables["summary"]

    @property
    def trajectories(self) -> pd.DataFrame:
        """A row for each kept replicate and time."""
        return self._tables["trajectories"]

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row for each replicate: its events, and when transmission and infection ended."""
        return self._tables["outcomes"]

    @property
    def people(self) -> pd.DataFrame:
        """A row for each move of each person in the kept replicates."""
        if "people" not in self._tables:
            raise InputError(
                "This run did not record people. Run it with people=True, or --people."
            )
        return self._tables["people"]

    @property
    def cases(self) -> pd.DataFrame:
        """A row for each case: its infector, generation time and number of secondary cases.

        `ended_at` is null for a case still infected at the end, whose count may be incomplete.
        """
        return case_tables.cases(self.people, self._infected)

    @property
    def infections_by_stage(self) -> pd.DataFrame:
        """The number and share of infections caused from each infected compartment."""
        return case_tables.by_stage(self.cases, self._infected)

    def time_to(self, *compartments: str) -> pd.DataFrame:
        """For each case, the time from infection to entering one of `compartments`, or with none
        given, to leaving the population.

        `outcome` is "reached", "left" (the case ended first) or "censored" (the run ended first).
        """
        compartments = tuple(key for given in compartments for key in names("time_to", given))
        for key in compartments:
            if key not in self.scenario.initial:
                raise InputError(
                    f"'{key}' is not a compartment.{suggest(str(key), self.scenario.initial)}"
                )
        return case_tables.time_to(
            self.people, self._infected, self.scenario.settings.until, compartments
        )

    @property
    def _infected(self) -> tuple[str, ...]:
        if not self.scenario.infected:
            raise InputError("Cases need the scenario to list its `infected` compartments.")
        return self.scenario.infected

    @cached_property
    def _case_sections(self) -> list[Section]:
        if "people" not in self._tables or not self.scenario.infected or not self._facts["kept"]:
            return []
        rows = (
            self._facts["events"]
            + sum(self.scenario.initial.values()) * self.scenario.settings.scale
        )
        some = self._tables.first("people", max(1, int(_MOST_MOVES_READ / (rows + 1))))
        return case_tables.sections(some, self.scenario.infected, self.scenario.settings.until)

    @property
    def seed(self) -> int:
        return self._facts["seed"]

    @property
    def method(self) -> str:
        """The method that was used, also when `auto` picked it."""
        return self._facts["method"]

    @property
    def replicates(self) -> int:
        return self._facts["replicates"]

    def _headline(self) -> list[str]:
        end, lines = moment(self.scenario, self.scenario.settings.until), []
        for watch, chance in self._facts["ended"].items():
            if watch not in self._facts["at_zero_from_start"]:
                lines.append(
                    f"The chance that {watch} {has_ended(self._facts)} by {end} is "
                    f"{percent(chance['probability'])} (95% interval {percent(chance['low'])} to "
                    f"{percent(chance['high'])})."
                )
        if not lines:
            key = next(iter(self.scenario.infected or self.scenario.compartments))
            last = self._facts["final"][key]
            lines.append(
                f"At {end}, {key} is {figure(last['mean'])} on average, and between "
                f"{figure(last['q025'])} and {figure(last['q975'])} in 95% of replicates."
            )
        how = f"{counted(self.replicates, 'replicate')} by the {self.method} method"
        picked = f" (picked by auto: {self._facts['why']})" if self._facts["why"] else ""
        return [*lines, f"{how}{picked}, seed {self.seed}."]

    def _sections(self) -> list[Section]:
        labels = {
            "ode": "ODE",
            "mean": "mean",
            "sd": "sd",
            "q025": "2.5%",
            "q50": "median",
            "q975": "97.5%",
        }
        last = self.summary.tail(len(self._facts["final"]))
        table = last[["variable", *labels]].rename(columns=labels)
        return [
            (f"At {moment(self.scenario, self.scenario.settings.until)}", table),
            *self._case_sections,
        ]
