"""The result of `extinction`."""

from typing import Any

import pandas as pd

from hivstoch.errors import InputError
from hivstoch.storage.result_base import (
    ResultBase,
    Section,
    has_ended,
    moment,
    percent,
)

_RANGES = {"simulate": "95% interval", "splitting": "95% interval", "master": "bounds"}


class Extinction(ResultBase):
    """Tables: "estimates" (estimator, probability, low, high), and for a question with `by`,
    "curve" (estimator, time, probability, low, high; the interval is null but for simulate)."""

    kind = "extinction"

    @property
    def estimates(self) -> dict[str, dict[str, Any]]:
        """For each estimator, its `probability`, `low` and `high`, and what it did to get them."""
        return self._facts["estimates"]

    @property
    def probability(self) -> float:
        """That of the first estimator."""
        return next(iter(self.estimates.values()))["probability"]

    @property
    def curve(self) -> pd.DataFrame:
        """The probability over time, by estimator."""
        if "curve" not in self._tables:
            raise InputError("There is a curve over time only for a question asked with `by`.")
        return self._tables["curve"]

    def _headline(self) -> list[str]:
        facts, (estimator, first) = self._facts, next(iter(self.estimates.items()))
        event = f"reaches zero before {facts['before'] or 0:,} people are infected at once"
        if facts["by"] is not None:
            event = f"{has_ended(facts)} by {moment(self.scenario, facts['by'])}"
        how, low, high = estimator, percent(first["low"]), percent(first["high"])
        if low != high:
            how += f"; {_RANGES.get(estimator, 'range')} {low} to {high}"
        lines = [
            f"The chance that {facts['of']} {event} is {percent(first['probability'])} ({how})."
        ]
        if members := facts["compartments"]:
            listed = ", ".join(members[:8]) + (" and the rest" if len(members) > 8 else "")
            lines.append(f"{facts['of'].capitalize()} has ended when no one is left in {listed}.")
        for key, found in self.estimates.items():
            if "replicates" in found:
                each = f" at each of {found['levels']} levels" if "levels" in found else ""
                lines.append(
                    f"{key}: {found['replicates']:,} replicates{each} by the {found['method']} "
                    f"method, seed {facts['seed']}."
                )
        return lines

    def _sections(self) -> list[Section]:
        sections = [("Estimates", self._tables["estimates"])]
        if quantiles := self.estimates.get("simulate", {}).get("time_quantiles"):
            late = f"after {self._facts['by']:g}"
            cells = [[late if value is None else value for value in quantiles.values()]]
            table = pd.DataFrame(cells, columns=["2.5%", "25%", "median", "75%", "97.5%"])
            sections.append((f"Time at which {self._facts['of']} ends", table))
        return sections
