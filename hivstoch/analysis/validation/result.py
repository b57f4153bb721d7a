"""What `validate` returns, and its verdict in plain words."""

import numpy as np
import pandas as pd

from hivstoch.analysis.validation.explanation import completed, in_words, share
from hivstoch.storage.result_base import ResultBase, Section


class Validation(ResultBase):
    """Tables: "scales" (scale, method, replicates, gap, sampling_error, spread_gap, means_agree,
    spread_agrees, passed; gaps are shares), and "means" (scale, time, variable, ode, mean, error,
    sd, expected_sd, survivors; in people at that scale; survivors only at the first scale)."""

    kind = "validate"

    @property
    def passed(self) -> bool:
        return self._facts["passed"]

    @property
    def scales(self) -> pd.DataFrame:
        """A row for each population size that was run."""
        return self._tables["scales"]

    @property
    def means(self) -> pd.DataFrame:
        """The ensemble and the ODE by scale, time and variable."""
        return self._tables["means"]

    def _headline(self) -> list[str]:
        first = self._facts["scales"][0]
        parts = completed(self._facts["explanation"], self.means, first["replicates"])
        return [
            self._verdict(),
            "A gap is a percentage of the ODE's value, or of a tenth of its peak if that is more.",
            *in_words(self.scenario, parts, first["method"]),
            f"Seed {self._facts['seed']}.",
        ]

    def _verdict(self) -> str:
        first, last = self._facts["scales"][0], self._facts["scales"][-1]
        tolerance = share(self._facts["tolerance"])
        gaps = (f"{share(rung['gap'])} at scale {rung['scale']:,.10g}" for rung in (first, last))
        course = f"The largest gap is {' and '.join(dict.fromkeys(gaps))}"
        allowed = f"the tolerance of {tolerance} plus sampling error"
        has_spread = last["spread_gap"] is not None
        if self.passed:
            also = ", and the spread agrees with the linear noise approximation" * has_spread
            return f"Passed: the means converge to the ODE. {course}, within {allowed}{also}."
        if not last["means_agree"] and first is last:
            return f"Failed at this one scale. {course}, beyond {allowed}. Try larger --scales."
        if not last["means_agree"]:
            return f"Failed: the means do not converge to the ODE. {course}, beyond {allowed}."
        if self._facts["negative"]:
            return "Failed: the ODE goes below zero, where no simulation can follow it."
        if has_spread and not last["spread_agrees"]:
            return (
                f"Failed: the means agree, but the spread is up to {share(last['spread_gap'])} "
                "off the linear noise approximation."
            )
        return (
            f"Not shown: at scale {last['scale']:,.10g} there is still too much noise to see a "
            f"gap of {tolerance}. Try larger --scales, more --replicates or --method auto."
        )

    def _sections(self) -> list[Section]:
        table = self.scales[["scale", "method", "replicates"]].copy()
        for key in ("gap", "sampling_error", "spread_gap"):
            table[key.replace("_", " ")] = [
                share(v) if np.isfinite(v) else "-" for v in self.scales[key]
            ]
        return [
            (
                "The largest gap to the ODE, by population size",
                table.assign(passed=self.scales["passed"]),
            )
        ]
