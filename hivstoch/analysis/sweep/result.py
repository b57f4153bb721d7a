"""The result of `sweep`."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from hivstoch.analysis.sweep import design as design
from hivstoch.errors import InputError
from hivstoch.storage.result_base import (
    ResultBase,
    Section,
    as_json,
    counted,
    figure,
    has_ended,
    moment,
    percent,
)


class Sweep(ResultBase):
    """Tables: "summary" (point, a column for each varied name, time, variable, mean, sd, the
    quantiles, ode, r0, extinction, extinction_low, extinction_high, method); "points" (the columns
    that do not depend on time); for a sample, "correlations" (outcome, parameter, prcc, p_value).

    `extinction` is the chance that transmission has ended by the end. The fact "columns" gives each
    varied name's column, which is the name itself unless the table already has one so called.
    """

    kind = "sweep"

    @property
    def summary(self) -> pd.DataFrame:
        """Everything, in one tidy table with a row for each point, time and variable."""
        return self._tables["summary"]

    @property
    def points(self) -> pd.DataFrame:
        """A row for each point: its values, R0, and the chance that transmission has ended."""
        return self._tables["points"]

    @property
    def correlations(self) -> pd.DataFrame:
        """The partial rank correlation of each outcome with each varied name."""
        if "correlations" not in self._tables:
            raise InputError("Partial rank correlations need a sweep with `sample`.")
        return self._tables["correlations"]

    def to_dict(self) -> dict[str, Any]:
        tables = {
            k: self._tables[k].to_dict("records")
            for k in ("points", "correlations")
            if k in self._tables
        }
        return as_json(tables) | super().to_dict()

    def _headline(self) -> list[str]:
        table, settings, lines = self.points, self.scenario.settings, []
        over = f"Over {counted(len(table), 'point')} of {', '.join(self._facts['columns'])}"
        if table["extinction"].notna().any():
            ended = f"{has_ended(self._facts)} by {moment(self.scenario, settings.until)}"
            lines.append(
                f"{over}, the chance that transmission {ended} "
                f"{_span(table['extinction'], percent)}."
            )
        if table["r0"].notna().any():
            lines.append(f"R0 {_span(table['r0'], figure)}.")
        return [
            *lines,
            f"{'Each point has' if lines else over + ', each has'} {settings.replicates:,} "
            f"replicates, seed {settings.seed}.",
        ]

    def _sections(self) -> list[Section]:
        table = self.points.drop(columns="point").dropna(axis=1, how="all")
        table = table.rename(
            columns={"extinction": "ended", "extinction_low": "low", "extinction_high": "high"}
        )
        for key in self.scenario.compartments[:3] if "ended" not in table else ():
            table[f"final {key}"] = finals(self.summary)[key].to_numpy()
        sections = [("Points", table)]
        if "correlations" in self._tables:
            wide = self.correlations.pivot_table(
                "prcc", "outcome", "parameter", sort=False, dropna=False
            )
            sections.append(
                ("Partial rank correlations", wide.round(3).reset_index(allow_duplicates=True))
            )
        return sections


def _span(values: pd.Series, text: Callable[[float], str]) -> str:
    low, high = text(values.min()), text(values.max())
    return f"is {low} throughout" if low == high else f"runs from {low} to {high}"


def finals(summary: pd.DataFrame) -> pd.DataFrame:
    """The means at the end, point by variable."""
    last = summary[summary["time"] == summary["time"].iloc[-1]]
    return last.pivot(index="point", columns="variable", values="mean")[last["variable"].unique()]
