"""The result of `analyze`."""

import copy
from typing import Any, ClassVar

import pandas as pd

from hivstoch.expressions.tree import number_text
from hivstoch.storage.result_base import ResultBase, Section, figure

_VERDICTS = {True: "locally stable", False: "unstable", None: "of undecided stability"}


class Analysis(ResultBase):
    """R0, equilibria, sensitivity and the check of printed claims. Made by `hivstoch.analyze`.

    An equilibrium has `state` (name to value), `stable` (None if its eigenvalues cannot decide),
    `eigenvalues` (pairs of real and imaginary parts, leading first) and `leading_eigenvalue`.
    """

    kind: ClassVar[str] = "analyze"

    def _fact(self, key: str) -> Any:
        return copy.deepcopy(self._facts[key])

    @property
    def r0(self) -> float:
        """The spectral radius of the next-generation matrix."""
        return self._fact("r0")

    @property
    def shares(self) -> dict[str, float]:
        """The infections that a typical case causes while in each compartment. They sum to R0."""
        return self._fact("shares")

    @property
    def formula(self) -> str | None:
        """R0 in the syntax of a scenario, if the model is small enough."""
        return self._fact("formula")

    @property
    def sensitivity(self) -> dict[str, float | None]:
        """For each parameter p, (p/R0) dR0/dp; None where there is no such derivative."""
        return self._fact("sensitivity")

    @property
    def thresholds(self) -> dict[str, float | None]:
        """For each parameter, the nearest value at which R0 crosses 1, or None."""
        return self._fact("thresholds")

    @property
    def disease_free(self) -> dict[str, Any]:
        """The equilibrium with no one infected."""
        return self._fact("disease_free")

    @property
    def endemic(self) -> list[dict[str, Any]]:
        """The equilibria found with ongoing infection, the most infected first."""
        return self._fact("endemic")

    @property
    def population_bound(self) -> float | None:
        """A level that the ODE's total population ends at or below, if one can be shown."""
        return self._fact("population_bound")

    @property
    def printed(self) -> list[dict[str, Any]]:
        """For each claim in [printed]: `claim`, `printed`, `computed` and `agrees`."""
        return self._fact("printed")

    def _headline(self) -> list[str]:
        free, endemic = self.disease_free, self.endemic
        lines = [f"R0 = {self.r0:.7g}. The disease-free state is {_VERDICTS[free['stable']]}."]
        verdicts = ", ".join(_VERDICTS[point["stable"]] for point in endemic)
        if len(endemic) > 1:
            lines.append(f"There are {len(endemic)} endemic equilibria: {verdicts}.")
        elif endemic:
            lines.append(f"There is an endemic equilibrium, which is {verdicts}.")
        else:
            lines.append("No endemic equilibrium was found.")
        if self.formula:
            lines.append(f"R0 = {self.formula}")
        if self.population_bound is not None:
            lines.append(
                f"In the long run the population is at most {figure(self.population_bound)}."
            )
        if claims := self.printed:
            agreeing = sum(claim["agrees"] for claim in claims)
            lines.append(
                f"Printed claims that agree with these values: {agreeing} of {len(claims)}."
            )
        return lines

    def _sections(self) -> list[Section]:
        shares = [(key, part, f"{part / self.r0:.1%}") for key, part in self.shares.items() if part]
        ranked = self._tables["sensitivity"].sort_values(
            "index", key=abs, ascending=False, kind="stable"
        )
        claims = [
            (row["claim"], _in_full(row["printed"]), _in_full(row["computed"], 10), row["agrees"])
            for row in self.printed
        ]
        sections = [
            ("Where R0 arises", pd.DataFrame(shares, columns=["compartment", "part", "share"])),
            ("Equilibria", self._equilibria()),
            ("Sensitivity of R0", ranked.rename(columns={"threshold": "R0 = 1 at"})),
            (
                "Printed claims",
                pd.DataFrame(claims, columns=["claim", "printed", "computed", "agrees"]),
            ),
        ]
        return [(title, table) for title, table in sections if len(table)]

    def _equilibria(self) -> pd.DataFrame:
        keys, endemic = self.scenario.compartments, self.endemic
        points = {"disease-free": self.disease_free} | {
            f"endemic {number}" if len(endemic) > 1 else "endemic": point
            for number, point in enumerate(endemic, 1)
        }
        columns = {
            label: [point["stable"], point["leading_eigenvalue"], *map(point["state"].get, keys)]
            for label, point in points.items()
        }
        labels = ["locally stable", "leading eigenvalue", *keys]
        return pd.DataFrame({"quantity": labels, **columns}, dtype=object)


def _in_full(value: Any, digits: int | None = None) -> str:
    if isinstance(value, list):
        return " to ".join(map(number_text, value))
    if isinstance(value, bool | str | None):
        return figure(value)
    return f"{value:.{digits}g}" if digits else number_text(value)
