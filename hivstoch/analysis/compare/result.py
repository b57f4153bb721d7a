"""What `compare` returns."""

from typing import Any

import pandas as pd

from hivstoch.storage.result_base import (
    ResultBase,
    Section,
    as_json,
    figure,
    has_ended,
    moment,
    percent,
)


class Comparison(ResultBase):
    """Table: "summary" (scenario, time, variable, mean, low, high, sd, q025, q975, ode: all of the
    difference, other minus base, with a 95% interval for its mean; base, other, base_sd, other_sd).

    Facts: "scenarios", a list of (scenario, paired, method, infections_averted, ended, ...), and
    "infections", the name of the variable that counts them, or null.
    """

    kind = "compare"

    @property
    def summary(self) -> pd.DataFrame:
        """Each alternative minus the base, for every variable and time."""
        return self._tables["summary"]

    @property
    def differences(self) -> pd.DataFrame:
        """The rows of `summary` at the end time."""
        table = self.summary
        return (
            table[table["time"] == table["time"].iloc[-1]]
            .drop(columns="time")
            .reset_index(drop=True)
        )

    @property
    def scenarios(self) -> list[dict[str, Any]]:
        """For each alternative: whether it was `paired`, its `infections_averted`, and the change
        in the chance that transmission has `ended`."""
        return self._facts["scenarios"]

    def to_dict(self) -> dict[str, Any]:
        return as_json({"differences": self.differences.to_dict("records")}) | super().to_dict()

    def _headline(self) -> list[str]:
        settings, lines = self.scenario.settings, []
        end = moment(self.scenario, settings.until)
        for arm in self.scenarios:
            if averted := arm["infections_averted"]:
                sign = -1 if averted["mean"] < 0 else 1
                low, high = (
                    figure(sign * v) for v in sorted((averted["low"], averted["high"]))[::sign]
                )
                lines.append(
                    f"By {end}, {arm['scenario']} {'averts' if sign > 0 else 'adds'} "
                    f"{figure(sign * averted['mean'])} infections (95% interval {low} to {high}), "
                    f"against {figure(averted['base'])} in {self.scenario.name}."
                )
            if ended := arm["ended"]:
                points = [f"{100 * ended[key]:+.2g}" for key in ("mean", "low", "high")]
                lines.append(
                    f"The chance that transmission {has_ended(arm)} goes from "
                    f"{percent(ended['base'])} to {percent(ended['other'])} ({points[0]} points, "
                    f"95% interval {points[1]} to {points[2]})."
                )
            pairing = "paired event by event" if arm["paired"] else "run independently"
            lines.append(
                f"{arm['scenario']}: {settings.replicates:,} replicates by the {arm['method']} "
                f"method, {pairing}, seed {settings.seed}."
            )
        return lines

    def _sections(self) -> list[Section]:
        end, columns = (
            moment(self.scenario, self.scenario.settings.until),
            ["variable", "base", "other", "mean", "low", "high", "ode"],
        )
        labels = {"mean": "difference", "ode": "in the ODE"}
        groups = self.differences.groupby("scenario", sort=False)
        return [
            (f"{label} minus {self.scenario.name}, at {end}", rows[columns].rename(columns=labels))
            for label, rows in groups
        ]
