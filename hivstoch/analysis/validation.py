"""What `validate` returns, and its verdict in plain words."""

from typing import Any

import numpy as np
import pandas as pd

from hivstoch.ensemble.findings import Findings, Section, figure, moment
from hivstoch.model.scenario import Scenario


class Validation(Findings):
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
        return [
            self._verdict(),
            *_explained(self.scenario, self._facts["explanation"]),
            f"Seed {self._facts['seed']}.",
        ]

    def _verdict(self) -> str:
        first, last = self._facts["scales"][0], self._facts["scales"][-1]
        tolerance = _share(self._facts["tolerance"])
        gaps = (f"{_share(rung['gap'])} at scale {rung['scale']:,.10g}" for rung in (first, last))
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
                f"Failed: the means agree, but the spread is up to {_share(last['spread_gap'])} "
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
                _share(v) if np.isfinite(v) else "-" for v in self.scales[key]
            ]
        return [
            (
                "The largest gap to the ODE, by population size",
                table.assign(passed=self.scales["passed"]),
            )
        ]


def _share(value: float, sign: str = "") -> str:
    return f"{float(f'{100 * value:.2g}'):{sign},g}%"


def _explained(scenario: Scenario, parts: dict[str, Any]) -> list[str]:
    lines = [
        f"At scale {parts['scale']:g} the gap is largest for {parts['variable']} at "
        f"{moment(scenario, parts['time'])}: a mean of {figure(parts['mean'])} against the ODE's "
        f"{figure(parts['ode'])}, or {_share(parts['gap'], '+')}.",
        f"Sampling error accounts for up to ±{_share(parts['sampling_error'])}; more replicates "
        "shrink only this part.",
    ]
    if parts["died_out"] and parts["survivors"] is not None:
        part = _share(parts["die_out"], "+") if parts["die_out"] else "none of it"
        lines.append(
            f"Die-out accounts for {part}: transmission is over in {_share(parts['died_out'])} of "
            f"replicates, and the mean among the survivors is {figure(parts['survivors'])}"
            + ("." if parts["die_out"] else ", no closer to the ODE.")
        )
    elif parts["died_out"]:
        lines.append(
            "Transmission is over in every replicate by then, so die-out cannot be told from the "
            "rest."
        )
    else:
        lines.append("Die-out accounts for none of it.")
    leaping = "there is no leap bias, as every event is simulated"
    if parts["leap_bias_error"] is not None:
        bias = f"{_share(parts['leap_bias'], '+')} ± {_share(parts['leap_bias_error'])}"
        leaping = f"leap bias is {bias}, by {parts['leap_bias_from']}"
    return [
        *lines,
        f"Nonlinearity accounts for the remaining {_share(parts['nonlinearity'], '+')}; {leaping}.",
    ]
