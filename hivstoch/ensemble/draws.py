"""Where each replicate's values come from: the priors, or the rows of a table."""

import hashlib
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hivstoch.engine.seeding import prior_shares
from hivstoch.errors import DrawError, InputError, few_values, suggest
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.lexer import plain
from hivstoch.expressions.tree import name, substitute
from hivstoch.model.distributions.priors import Prior
from hivstoch.model.files.run_record import DRAWS, PRIOR
from hivstoch.model.monitored_totals import monitored_totals
from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.subscripts import bare
from hivstoch.model.system import System, drawn_name
from hivstoch.model.tables.draws import read_draws
from hivstoch.model.uncertainty.binding import bound, one_draw
from hivstoch.model.uncertainty.history import History
from hivstoch.model.uncertainty.typical import drawn_system
from hivstoch.text.numbers import moment

_OWN_COLUMNS = ("events", "transmission_ended", "infection_ended", "r0")
_AT_START = "{} at the start"  # in a forecast's table, the heading of a fitted value of a state
_MOST_PATTERNS = 32  # of zeros and ones in a table, that are looked into


@dataclass(frozen=True)
class Drawn:
    """The draws of consecutive replicates, numbered from `first`."""

    inputs: Mapping[str, np.ndarray]
    first: int
    rows: int = 0  # of the table that they come from, if any
    is_point: bool = False  # if so, all the replicates have one draw, which is a point of a sweep

    @contextmanager
    def explaining(self, system: System) -> Iterator[None]:
        """Turn a DrawError in the block into an error that names the values and what to change."""
        try:
            yield
        except DrawError as error:
            draw = 0 if error.draws is None else int(np.argmax(error.draws))
            sources = system.dependence.sources(error.names) if system.dependence else set()
            own = {key: float(column[draw]) for key, column in self.inputs.items()}
            blamed = [key for key in own if drawn_name(key) in sources] or list(own)
            blamed = [key for key in blamed if own[key] < 0] or blamed
            values = few_values({key: own[key] for key in (*blamed, *own)})
            if self.is_point:
                raise InputError(f"With {values}: {error.written}") from None
            advice = (
                f"Correct or remove row {(self.first + draw) % self.rows + 1:,} of the draws."
                if self.rows
                else f"Truncate the prior of {' or '.join(blamed[:6])} with `low` or `high`."
            )
            raise InputError(
                f"Replicate {self.first + draw:,} has {values}. {error.written} {advice}"
            ) from None


@dataclass(frozen=True)
class Draws:
    """Either `priors`, or the columns of a `table`."""

    priors: Mapping[str, Prior] = field(default_factory=dict)
    table: Mapping[str, np.ndarray] = field(default_factory=dict)
    what: str = "the priors"
    history: History | None = None  # of a forecast, whose table also holds each draw's state
    # In a forecast, the fitted values whose names now stand for states. They are only reported.
    starts: Mapping[str, np.ndarray] = field(default_factory=dict)
    caveats: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [*self.priors, *self.table]

    @property
    def rows(self) -> int:
        return len(next(iter(self.table.values()), ()))

    @property
    def typical(self) -> dict[str, float]:
        """A middle value of each name; not 0 or 1, which may switch something off."""
        found = {key: float(prior.quantile(0.5)) for key, prior in self.priors.items()}
        for key, column in self.table.items():
            usable = column[(column != 0) & (column != 1)]
            found[key] = float(np.median(usable) if len(usable) else column.mean())
        return found

    def of(self, seed: int, first: int, count: int) -> Drawn:
        """Return the draws of replicates first, first + 1, ..."""
        inputs = {
            k: p.quantile(prior_shares(seed, k, first, count)) for k, p in self.priors.items()
        }
        rows = np.arange(first, first + count) % (self.rows or 1)
        return Drawn(
            inputs | {key: column[rows] for key, column in self.table.items()}, first, self.rows
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """What run.json records: "prior", or a digest of the table that the folder holds."""
        digest = hashlib.sha256(repr(self.names).encode())
        for column in self.table.values():
            digest.update(column.tobytes())
        found: dict[str, Any] = {
            "draws": f"table {digest.hexdigest()[:12]}" if self.table else PRIOR
        }
        return found | ({"forecast": self.history.as_argument()} if self.history else {})

    def shown(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the drawn values without a forecast's states."""
        return {k: v for k, v in inputs.items() if not self.history or k not in self.history.states}

    def starts_of(self, first: int, count: int) -> dict[str, np.ndarray]:
        """Return the `starts` of replicates first, first + 1, ..."""
        rows = np.arange(first, first + count) % (self.rows or 1)
        return {key: column[rows] for key, column in self.starts.items()}

    def varied(self, scenario: Scenario) -> list[str]:
        """Return the names whose draws the scenario uses, states aside."""
        return [
            k
            for k in self.shown(dict.fromkeys(self.names, np.empty(0)))
            if not is_fixed(scenario, k)
        ]

    def stored(self) -> dict[str, pd.DataFrame]:
        """The table that a result keeps, by its name, so that it can be repeated."""
        starts = {_AT_START.format(key): column for key, column in self.starts.items()}
        return {DRAWS: pd.DataFrame({**self.table, **starts})} if self.table else {}

    def facts(self, scenario: Scenario) -> dict[str, Any]:
        start = {"forecast_from": self.history.time} if self.history else {}
        return {"from": self.what, "names": [*self.varied(scenario), *self.starts], **start}

    def notes(self, scenario: Scenario) -> list[str]:
        states = self.history.states if self.history else ()
        fixed = [key for key in self.names if key not in states and is_fixed(scenario, key)]
        listed = ", ".join(fixed[:8]) + ", ..." * (len(fixed) > 8)
        notes = [*self.caveats, *[f"These were set, and so are not drawn: {listed}."] * bool(fixed)]
        if self.history:
            periods = ", also those over a period" * bool(scenario.periods)
            notes.append(
                "The forecast goes on from each draw's state at "
                f"{moment(scenario, self.history.time)}. Changes apply from then, and counts start "
                f"then{periods}."
            )
            adjusted = self.history.adjusting(scenario)
            if reset := [key for key in states if is_fixed(adjusted, key)]:
                listed = ", ".join(reset[:8]) + ", ..." * (len(reset) > 8)
                notes.append(f"These were set, and so start the forecast at that value: {listed}.")
        return notes


def system_of(
    scenario: Scenario, draws: Draws | None, without: Collection[str] = ()
) -> tuple[System, np.ndarray, tuple[str, ...]]:
    """Return the system that has these draws, its output times, and the notes on its reading."""
    typical = {k: v for k, v in draws.typical.items() if k not in without} if draws else {}
    if not (draws and (history := draws.history)):
        system, built = drawn_system(scenario, typical)
        return system, scenario.settings.times(), built.notes
    system, built = drawn_system(history.adjusting(scenario), typical, history.starting)
    return system, history.times(scenario.settings), built.notes


def is_fixed(scenario: Scenario, key: str) -> bool:
    """Whether a name has been given a value that takes the place of its draws."""
    cells = scenario.layout.cells(key)
    return all(c in scenario.schedules or scenario.adjustments.get(c, True) is None for c in cells)


def switched_off_notes(system: System, draws: Draws) -> list[str]:
    """Return a note if a 0 or a 1 in a table leaves some who count as transmitting unable to."""
    if not (draws.table and system.drawn and system.monitored):
        return []
    special = [(column == 0) + 2 * (column == 1) for column in draws.table.values()]
    patterns, rows = np.unique(special, axis=1, return_index=True)
    rows = rows[patterns.any(axis=0)][:_MOST_PATTERNS]
    if not len(rows):
        return []
    usual, unable = system.monitored["transmission"].members, dict[str, None]()
    with suppress(DrawError):  # it is reported if a replicate has that row
        every = bound(system, {key: column[rows] for key, column in draws.table.items()})
        for draw in range(len(rows)):
            members = monitored_totals(one_draw(every, draw))["transmission"].members
            unable |= {key: None for key in usual if key not in members}
    note = (
        f"In some draws, people in {', '.join(list(unable)[:8])} cannot infect. They count towards "
        "transmission in every draw, so it is taken to end later than it does in those."
    )
    return [note] * bool(unable)


def values_used(scenario: Scenario, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return each drawn name's value at the start, after any change that `set` made to it."""
    known: dict[str, Any] = {
        **scenario.parameters,
        **scenario.initial,
        "t": scenario.settings.start,
    }
    cells = {key: scenario.layout.cells(key) for key in inputs}
    known |= {
        cell: inputs[k] for k in inputs for cell in cells[k] if cell not in scenario.adjustments
    }
    expansions = {k: v for k, v in scenario.expansions.items() if np.ndim(known.get(k, 0)) == 0}
    found = {}
    for key, column in inputs.items():
        if scenario.adjustments.keys().isdisjoint(cells[key]):
            found[key] = column
            continue
        for cell in cells[key]:
            if tree := scenario.adjustments.get(cell, name(cell)):
                tree = substitute(substitute(tree, {cell: name(drawn_name(cell))}), expansions)
                known[cell] = evaluate(tree, known | {drawn_name(cell): column})
            found[cell] = known[cell] + 0 * column
    return found


def draws_for(source: Any, scenarios: Sequence[Scenario]) -> Draws | None:
    """Return what the argument `draws` stands for, checked against the scenarios that it is for."""
    if source is None:
        return None
    if isinstance(source, str) and source.lower() in (PRIOR, "priors"):
        draws = Draws(priors=_priors(scenarios))
    else:
        draws = Draws(table=_table(source, scenarios), what="the table")
    for key in draws.names:
        if key in _OWN_COLUMNS:
            raise InputError(
                f"'{key}' cannot be drawn, since a result has a column of that name. Rename it."
            )
        base = scenarios[0]
        for cell in base.layout.cells(key):
            changing = {"t", *base.schedules}.intersection(
                base.expansions.get(cell, name(cell)).names
            )
            if changing and cell not in {*base.adjustments, *base.set_cells}:
                raise InputError(
                    f"'{cell}' changes with time, so it cannot be drawn. Draw the parameters that "
                    "its formula or its schedule is made of."
                )
    return draws


def forecast_draws(source: Any, scenarios: Sequence[Scenario], history: History) -> Draws:
    """Return a forecast's draws, from a table as `Draws.stored` or `with_states` gives it."""
    for scenario in scenarios:
        history.check(scenario)
    label, columns = _columns(source, lambda _: True)
    table = dict(columns)
    starts = {
        key: _numbers(label, key, table.pop(heading))
        for key in history.states
        if (heading := _AT_START.format(key)) in table
    }
    draws = draws_for(table, scenarios)
    assert draws is not None
    return replace(draws, what="the posterior", history=history, starts=starts)


def with_states(posterior: pd.DataFrame, states: pd.DataFrame) -> pd.DataFrame:
    """Return a forecast's table. A fitted name that is also a state gets another heading."""
    headings = {key: _AT_START.format(key) for key in states}
    return pd.concat([posterior.rename(columns=headings), states], axis=1)


def _priors(scenarios: Sequence[Scenario]) -> dict[str, Prior]:
    found: dict[str, Prior] = {}
    for scenario in scenarios:
        for key, prior in scenario.priors.items():
            if found.setdefault(key, prior) != prior:
                raise InputError(
                    f"The scenarios have different priors for {key}, and a comparison gives them "
                    f"one draw. Give them the same prior, and set the difference, as in "
                    f'{key}="0.7*{key}".'
                )
    if not found:
        raise InputError(
            f"{scenarios[0].name} has no [priors] to draw from. Add some, or give a table."
        )
    return found


def _table(source: Any, scenarios: Sequence[Scenario]) -> dict[str, np.ndarray]:
    known = {key: None for each in scenarios for key in (*each.parameters, *each.initial)}

    def cells(key: str) -> list[str]:
        try:
            found = [cell for each in scenarios for cell in each.layout.cells(key)]
        except InputError:
            return []
        return [cell for cell in dict.fromkeys(found) if cell in known]

    label, columns = _columns(source, lambda key: bool(cells(key)))
    table, covered = {}, dict[str, str]()
    for key, column in columns:
        if not cells(key):
            hint = suggest(key, dict.fromkeys([*known, *map(bare, known)]))
            raise InputError(
                f"{label}: the column '{key[:80]}' names no parameter or compartment.{hint}"
            )
        for cell in cells(key):
            if cell in covered:
                raise InputError(f"{label} gives {cell} twice, in '{covered[cell]}' and '{key}'.")
            covered[cell] = key
        table[key] = _numbers(label, key, column)
    if not table or not len(column):
        raise InputError(
            f"{label} is empty. It needs a column for each name, and a row for each draw."
        )
    return table


def _columns(source: Any, is_name: Any) -> tuple[str, list[tuple[str, Any]]]:
    """Return what to call a table in an error, and its headings and columns."""
    label = "The table of draws"
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            hint = suggest(os.fspath(source), [PRIOR])
            raise InputError(
                f"--draws takes 'prior', a table or a fit, and there is no file "
                f"{os.fspath(source)[:200]!r}.{hint}"
            )
        if path.suffix.lower() != ".parquet":
            return path.name, read_draws(path, is_name)
        try:
            label, source = path.name, pq.read_table(path).to_pandas()
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{path} cannot be read as Parquet: {error}") from None
    if not isinstance(source, pd.DataFrame):
        if not isinstance(source, Collection) or isinstance(source, pd.Series | np.ndarray):
            raise InputError(
                f"draws takes 'prior', a DataFrame, a file or a fit, not {type(source).__name__}."
            )
        try:
            source = pd.DataFrame(source)
        except (TypeError, ValueError) as error:
            raise InputError(f"draws cannot be read as a table: {error}.") from None
    return label, [(plain(str(key), subscripts=True), column) for key, column in source.items()]


def _numbers(label: str, key: str, column: Any) -> np.ndarray:
    series = pd.Series(column)
    if series.dtype.kind not in "fiubO":
        raise InputError(f"{label}: the column '{key}' holds {series.dtype}, not numbers.")
    numbers = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(numbers).all():
        row = int(np.argmin(np.isfinite(numbers)))
        raise InputError(
            f"{label}: row {row + 1:,} of '{key}' is {str(series.iloc[row])[:40]}, "
            "not a finite number."
        )
    return np.array(numbers)
