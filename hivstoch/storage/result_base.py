"""What every result has in common: a record that can be stored, read back and printed."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hivstoch.model.scenario import Scenario

Section = tuple[str, pd.DataFrame]
_MOST_ROWS = 24


@dataclass(frozen=True, eq=False, repr=False)
class ResultBase:
    """A result. Subclasses add no fields, so these alone rebuild one from its folder.

    `scenario` carries the run settings that were used, and `arguments` the other keyword arguments
    that repeat the call. `_facts` holds JSON values, and `_tables` is stored as Parquet.
    """

    kind: ClassVar[str]  # the command that makes it
    scenario: Scenario
    _facts: Mapping[str, Any]
    _tables: Mapping[str, pd.DataFrame]
    arguments: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    out: Path | None = None

    def _headline(self) -> list[str]:
        """The answer in plain words, the most important sentence first."""
        raise NotImplementedError

    def _sections(self) -> list[Section]:
        """Titled tables for a reader, in the terminal and on the page."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json."""
        return as_json({**self._facts, "notes": self.notes, "out": self.out})

    def __repr__(self) -> str:
        tables = [f"{title}\n{shown(t).to_string(index=False)}" for title, t in self._sections()]
        notes = [f"Note: {note}" for note in self.notes]
        return "\n\n".join(["\n".join([self.scenario.title, *self._headline()]), *tables, *notes])

    def _repr_html_(self) -> str:
        parts = [f"<h4>{html.escape(self.scenario.title)}</h4>"]
        parts += [f"<p>{html.escape(line)}</p>" for line in [*self._headline(), *self.notes]]
        for title, table in self._sections():
            parts += [f"<h5>{html.escape(title)}</h5>", shown(table).to_html(index=False)]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def as_json(value: Any) -> Any:
    """`value` in JSON's own types. A number that is not finite becomes null."""
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [as_json(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def figure(value: Any, digits: int = 4) -> str:
    """A value for a reader: a few digits, thousands grouped, and a dash for none."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    if value is None or pd.isna(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0:.{digits}g}"


def percent(share: float) -> str:
    """A probability in words' company. Only exactly 0 and 1 read as 0% and 100%."""
    if 0 < share < 1e-6:
        return f"{share:.3g}"
    digits = (
        3 if share <= 0.99 or share == 1 else min(15, 2 - math.floor(math.log10(1 - share)) - 1)
    )
    return f"{100 * share:.{digits}g}%"


def moment(scenario: Scenario, time: float) -> str:
    """'day 30', 'year 2030', or 't = 30' where the scenario names no unit."""
    unit = scenario.time_unit.removesuffix("s") if len(scenario.time_unit) > 2 else ""
    return f"{unit} {time:.10g}" if unit else f"t = {time:.10g} {scenario.time_unit}".strip()


def has_ended(facts: Mapping[str, Any]) -> str:
    """The verb for a chance of extinction, which promises less where infection can come back."""
    if facts.get("seeded_later"):
        return "has come back to zero"
    return "has been at zero at least once" if facts["imports"] else "has ended"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def shown(table: pd.DataFrame, most: int = _MOST_ROWS) -> pd.DataFrame:
    """A table as text, with its end cut off if it is long."""
    rows = [[figure(cell) for cell in row] for row in table.head(most).itertuples(index=False)]
    if len(table) > most:
        rows.append([f"and {len(table) - most:,} more", *[""] * (table.shape[1] - 1)])
    return pd.DataFrame(rows, columns=table.columns)
