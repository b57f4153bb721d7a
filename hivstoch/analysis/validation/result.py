"""The result of `validate`, and its verdict in words."""

from typing import Any

from hivstoch.analysis.validation.explanation import completed, in_words
from hivstoch.storage.result_base import ResultBase, stored_fact, stored_table
from hivstoch.text.numbers import rough_percent
from hivstoch.text.table import Table


class Validation(ResultBase):
    """A check that ensemble means converge to the ODE, as returned by `hivstoch.validate`.

    Attributes
    ----------
    passed : bool
        Whether the ensemble agrees with the ODE at the largest scale.
    scales : DataFrame
        A row for each population scale: `method`, `replicates`, the relative errors `gap`,
        `sampling_error` and `spread_gap`, and `means_agree`, `spread_agrees` and `passed`.
    means : DataFrame
        `ode`, `mean`, `error`, `sd` and `expected_sd` in people, by scale, time and variable. At
        the first scale, `survivors` is the mean of the replicates in which transmission goes on.
    scenario, notes, out
        The scenario with the settings used, any caveats, and the result folder or None.

    Examples
    --------
    >>> import hivstoch as hs
    >>> hs.validate("sicat", until=10, scales=[1, 16], replicates=100, seed=1).scales
    """

    kind = "validate"

    passed: bool = stored_fact(
        "passed", "Whether the ensemble agrees with the ODE at the largest scale."
    )
    scales = stored_table("scales", "A row for each population size that was run.")
    means = stored_table("means", "The ensemble and the ODE by scale, time and variable.")

    def headline(self) -> list[str]:
        first = self.facts["scales"][0]
        parts = completed(self.facts["explanation"], self.means, first["replicates"])
        return [
            self._verdict(),
            "A gap is a percentage of the ODE's value, or of a tenth of its peak if that is more.",
            *in_words(self.scenario, parts, first["method"]),
            f"Seed {self.facts['seed']}.",
        ]

    def _verdict(self) -> str:
        first, last = self.facts["scales"][0], self.facts["scales"][-1]
        tolerance = rough_percent(self.facts["tolerance"])
        gaps = (f"{rough_percent(s['gap'])} at scale {s['scale']:,.10g}" for s in (first, last))
        largest = f"The largest gap is {' and '.join(dict.fromkeys(gaps))}"
        allowed = f"the tolerance of {tolerance} plus sampling error"
        has_spread = last["spread_gap"] is not None
        if self.passed:
            also = ", and the spread agrees with the linear noise approximation" * has_spread
            return f"Passed: the means converge to the ODE. {largest}, within {allowed}{also}."
        if not last["means_agree"] and first is last:
            return f"Failed at this one scale. {largest}, beyond {allowed}. Try larger --scales."
        if not last["means_agree"]:
            return f"Failed: the means do not converge to the ODE. {largest}, beyond {allowed}."
        if self.facts["negative"]:
            return "Failed: the ODE goes below zero, where no simulation can follow it."
        if has_spread and not last["spread_agrees"]:
            return (
                "Failed: the means agree, but the spread is up to "
                f"{rough_percent(last['spread_gap'])} off the linear noise approximation."
            )
        return (
            f"Not shown: at scale {last['scale']:,.10g} there is still too much noise to see a "
            f"gap of {tolerance}. Try larger --scales, more --replicates or --method auto."
        )

    def _why_not(self, level: dict[str, Any]) -> str:
        """Return the first test that the ensemble at one scale fails, or ''."""
        if level["passed"]:
            return ""
        if not level["means_agree"]:
            return "at some times, the gap is beyond noise"
        if level["spread_gap"] is not None and not level["spread_agrees"]:
            return "the spread is off"
        if level["sampling_error"] > self.facts["tolerance"]:
            return f"sampling error is over {rough_percent(self.facts['tolerance'])}"
        return "too few people to check the spread"

    def sections(self) -> list[Table]:
        gaps = ["gap", "sampling error", "spread gap"]
        table = self.scales.rename(columns=lambda key: key.replace("_", " "))
        table = table[["scale", "method", "replicates", *gaps, "passed"]]
        table = table.assign(**{"why not": list(map(self._why_not, self.facts["scales"]))})
        title = "The largest gap to the ODE, by population size"
        return [Table.of(title, table, dict.fromkeys(gaps, rough_percent))]
